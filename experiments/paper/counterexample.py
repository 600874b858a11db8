"""Theorem 4.1: on N(0, I), RCD-U's error has a floor that grows as d^1.5 h."""

import math

import jax
import numpy as np
from matplotlib.figure import Figure

import rcadjax
from experiments import output
from experiments.output import Row
from rcadjax import theory

START = 1 / 8


def distance(d: int, h: float, num_steps: int | None) -> float:
    """A lower bound on W_2 in (x, v): what the means and standard deviations alone force."""
    m = theory.gaussian_moments("rcd_u", d, h, num_steps, initial_mean=START)
    variances = np.array([m.variance, m.velocity_second_moment - m.velocity_mean**2])
    return math.sqrt(d * (m.mean**2 + m.velocity_mean**2 + np.sum((np.sqrt(variances) - 1) ** 2)))


def exact_row(d: int, time: float) -> Row:
    h = 0.5 / (1440**2 * d)
    steps = round(time / h)
    bound = theory.rcd_u_lower_bound(d, h, steps)
    row = {"d": d, "step_size": h, "num_steps": steps, "exact": distance(d, h, steps)}
    return {**row, "bound": bound.value, "bound_applies": bound.applies}


def simulate(s: Row) -> Row:
    """The same distance from a simulation's variances, averaged over coordinates and time."""
    d, count = s["d"], s["particles"]
    sampler = rcadjax.rcd_u(rcadjax.targets.gaussian(d).logdensity, s["step_size"])
    positions = START + jax.random.normal(jax.random.key(s["seed"]), (count, d))
    ensemble, squares = rcadjax.init(s["seed"], sampler, positions), []
    for time in range(s["time"]):
        ensemble, _ = rcadjax.run(sampler, ensemble, round(1 / s["step_size"]))
        if time >= s["burn_in_time"]:
            squares.append(np.mean(np.array([ensemble.position, ensemble.velocity]) ** 2, axis=2))
    each = np.mean(squares, axis=0, dtype=np.float64)  # (x or v, particle)
    sd = np.sqrt(each.mean(1))
    found = math.sqrt(d * np.sum((sd - 1) ** 2))
    linearised = d * (sd - 1) / (2 * sd * found) @ each
    return {"simulated": found, "standard_error": float(linearised.std(ddof=1) / math.sqrt(count))}


def plot(in_time: list[Row], floors: list[Row], simulated: list[Row]) -> Figure:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    orange = output.colour("rcd")
    times = [r["step_size"] * r["num_steps"] for r in in_time]
    left.semilogy(
        times, [r["exact"] for r in in_time], color=orange, label="exact, from the moments"
    )
    left.semilogy(times, [r["bound"] for r in in_time], "k--", label="Theorem 4.1")
    title = f"d = {in_time[0]['d']}, h = {in_time[0]['step_size']:.1e}"
    left.set(xlabel="time $mh$", ylabel="lower bound on $W_2$", title=title)

    def scaled(rows: list[Row], key: str) -> tuple[list[int], list[float]]:
        return [r["d"] for r in rows], [r[key] / r["step_size"] for r in rows]

    legend = f"exact, $hd$ = 2.4e-7: slope {output.slope(*scaled(floors, 'exact')):.2f}"
    right.loglog(*scaled(floors, "exact"), color=orange, label=legend)
    right.loglog(*scaled(floors, "bound"), "k--", label="Theorem 4.1")
    right.loglog(*scaled(simulated, "exact"), ":", color=orange, label="exact, $hd$ = 0.2")
    legend = f"simulated, $hd$ = 0.2: slope {output.slope(*scaled(simulated, 'simulated')):.2f}"
    bars = scaled(simulated, "standard_error")[1]
    right.errorbar(*scaled(simulated, "simulated"), bars, fmt="o", ms=4, color=orange, label=legend)
    right.set(xlabel="dimension $d$", ylabel="floor / $h$", title="The floor")
    for panel in (left, right):
        panel.legend(fontsize=8)
        panel.grid(alpha=0.25)
    return figure


def main(arguments: list[str] | None = None) -> list[Row]:
    parser = output.parser(__doc__)
    parser.add_argument("--dimensions", type=int, nargs="+", default=[10, 30, 100, 300, 1000])
    options = parser.parse_args(arguments)
    in_time = [{"kind": "in time", **exact_row(2000, time)} for time in np.linspace(0, 30, 61)]
    floors = [{"kind": "floor", **exact_row(2000 * 2**k, 60)} for k in range(7)]
    simulated = []
    for d in options.dimensions:
        s = {"kind": "simulation", "d": d, "step_size": 0.2 / d, "particles": max(32, 20_000 // d)}
        s |= {"time": 40, "burn_in_time": 8, "seed": d}
        row = output.kept(options.output, s, lambda s=s: simulate(s))  # type: ignore[misc]
        row["exact"] = distance(d, 0.2 / d, None)
        print(
            f"d = {d:<5} floor {row['simulated']:.4f} +- {row['standard_error']:.4f}, "
            f"exact {row['exact']:.4f}"
        )
        simulated.append(row)
    rows = in_time + floors + simulated
    output.save(options.output, "counterexample", rows, plot(in_time, floors, simulated))
    return rows


if __name__ == "__main__":
    main()
