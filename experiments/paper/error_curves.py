"""The paper's Figures 1 and 2: the error in E x_1^2 against the step size."""

import math
import pathlib
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from tqdm import tqdm

import rcadjax
from experiments import output
from experiments.output import Row
from experiments.paper import published
from rcadjax import theory

# 1 / h at d = 1000, across each curve's published range. Other d keep the same h d.
INVERSE_STEPS = {
    "rcd_o": (5000, 8000, 12000, 20000, 30000),
    "rcad_o": (4000, 5000, 6000, 8000, 10000),
    "svrg_o": (3000, 4000, 5000, 6000, 8000),
    "rcd_u": (2500, 4000, 6000, 10000, 15000),
    "rcad_u": (1500, 2000, 2500, 3000, 4000),
    "svrg_u": (1000, 1250, 1500, 1750, 2000),
}
# Particles, and the error bar to aim for. Figure 1 is held to the paper's own 0.002.
LAPTOP = {"gaussian": (64, 0.0014), "mixture": (32, 0.002)}
START = 0.5
MODE = {"gaussian": 0.0, "mixture": 2.0}  # every particle falls into the mixture's positive mode


def burn_in(target: str, sampler: str, d: int, h: float) -> int:
    """Steps after which the start moves the exact E x^2 by less than 1e-4."""
    offset = START - MODE[target]

    def remembered(steps: int) -> float:
        now, later = (
            theory.gaussian_moments(sampler, d, h, n, initial_mean=offset)
            for n in (steps, steps + d * math.ceil(100 / (h * d)))
        )
        return abs(now.second_moment - later.second_moment) + abs(2 * MODE[target] * now.mean)

    stride = math.ceil(0.5 / h)
    return next(n for n in range(8 * stride, 1000 * stride, stride) if remembered(n) < 1e-4)


def settings_for(
    target: str, sampler: str, d: int, h: float, scale: str, particles: int, precision: float
) -> Row:
    """Everything that decides a point, which is also the key under which it is kept."""
    steps = burn_in(target, sampler, d, h)
    row = {"target": target, "sampler": sampler, "d": d, "step_size": h, "scale": scale}
    row |= {"dtype": jax.numpy.zeros(()).dtype.name, "particles": particles, "burn_in": steps}
    row["seed"] = round(1 / h) * 16 + list(INVERSE_STEPS).index(sampler) * 2 + (target == "mixture")
    if scale == "paper":
        return {**row, "stride": 0, "num_steps": steps}
    # Var x^2 is 2, and its autocorrelation time is 1 (overdamped) or 2.5 (underdamped).
    goal = min(precision, (theory.stationary_variance(sampler, d, h) - 1) * precision / 0.014)
    duration = 2 * (2.5 if sampler.endswith("u") else 1) / (particles * d * goal**2)
    stride = max(d // 2 - 1, 7)  # out of step with SVRG's epoch
    return {**row, "stride": stride, "num_steps": steps + stride * math.ceil(duration / h / stride)}


def _parts(s: Row) -> tuple[rcadjax.Sampler, Callable[[Any], Any]]:
    target = getattr(rcadjax.targets, s["target"])(s["d"])
    sampler = getattr(rcadjax, s["sampler"])(target.logdensity, s["step_size"])
    return sampler, lambda key: START + jax.random.normal(key, (s["d"],))


def _first_squared(x: Any) -> Any:
    return x[0] ** 2


def paper_point(s: Row, checkpoint: pathlib.Path) -> Row:
    """The paper's protocol: the first coordinate alone, at the last step."""
    sizes = s["particles"], s["num_steps"]
    found = rcadjax.estimate(s["seed"], *_parts(s), _first_squared, *sizes, checkpoint=checkpoint)
    error = float(found.mean) - 1 - MODE[s["target"]] ** 2
    return {"error": error, "standard_error": float(found.standard_error)}


def averaged_point(s: Row, bar: tqdm) -> Row:
    """Average over coordinates and time within each particle; particles are independent.

    For the mixture this averages x^2 - 2m (x - m), for the nearer mode m. x - m is the gradient
    of f, whose mean is zero under every sampler, and that term carries most of the noise.
    """
    sampler, draw = _parts(s)
    keys = jax.random.split(jax.random.key(s["seed"]), s["particles"])
    ensemble = rcadjax.init(s["seed"], sampler, jax.vmap(draw)(keys))
    squares = []
    for step in range(0, s["num_steps"], s["stride"]):
        ensemble, _ = rcadjax.run(sampler, ensemble, s["stride"])
        if step + s["stride"] >= s["burn_in"]:
            x = np.asarray(ensemble.position, np.float64)
            nearer = MODE[s["target"]] * np.sign(x.sum(1, keepdims=True))
            squares.append(np.mean((x - nearer) ** 2, axis=1))
        bar.update(min(s["stride"], s["num_steps"] - step))
    each = np.mean(squares, axis=0)
    return {"error": each.mean() - 1, "standard_error": each.std(ddof=1) / math.sqrt(len(each))}


def print_time_estimate(pending: list[Row]) -> None:
    seconds = 0.0
    for name in dict.fromkeys(s["sampler"] for s in pending):
        points = [s for s in pending if s["sampler"] == name]
        sampler, _ = _parts(points[0])
        count = min(points[0]["particles"], 256 if jax.default_backend() == "cpu" else 32768)
        ensemble = rcadjax.init(0, sampler, np.ones((count, points[0]["d"])))
        for _ in range(2):
            ensemble, started = jax.block_until_ready(ensemble), time.perf_counter()
            ensemble = jax.block_until_ready(rcadjax.run(sampler, ensemble, 1000)[0])
        each = (time.perf_counter() - started) / (1000 * count)
        seconds += each * sum(s["particles"] * s["num_steps"] for s in points)
    print(
        f"{len(pending)} points to go: about {seconds / 3600:,.1f} hours on this device.",
        flush=True,
    )


def simulate(points: list[Row], folder: pathlib.Path) -> list[Row]:
    pending = [s for s in points if not output.is_kept(folder, s)]
    if pending and pending[0]["scale"] == "paper":
        print_time_estimate(pending)
    rows = []
    with tqdm(
        total=sum(s["num_steps"] for s in pending), unit=" steps", unit_scale=True, disable=None
    ) as bar:
        for s in points:

            def compute(s: Row = s) -> Row:
                if s["scale"] != "paper":
                    return averaged_point(s, bar)
                found = paper_point(s, output.checkpoint(folder, s))
                bar.update(s["num_steps"])
                return found

            row = output.kept(folder, s, compute)
            row["exact"] = exact_error(s)
            bar.write(
                f"{output.label(s['sampler']):7} 1/h = {1 / s['step_size']:<6.0f} error "
                f"{row['error']:.4f} +- {row['standard_error']:.4f}, exact {row['exact']:.4f}"
            )
            rows.append(row)
    return rows


def exact_error(s: Row) -> float:
    """On the mixture, this is the value within one mode."""
    steps = s["num_steps"] if s["scale"] == "paper" else None
    offset = START - MODE[s["target"]]
    moments = theory.gaussian_moments(
        s["sampler"], s["d"], s["step_size"], steps, initial_mean=offset
    )
    return float(moments.second_moment - 1)


def plot(rows: list[Row]) -> Figure:
    target, d = rows[0]["target"], rows[0]["d"]
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    panels = dict(zip("ou", figure.subplots(1, 2, sharey=True), strict=True))
    with_published = target == "gaussian" and d == 1000
    for name in dict.fromkeys(row["sampler"] for row in rows):
        curve, panel, colour = (
            [r for r in rows if r["sampler"] == name],
            panels[name[-1]],
            output.colour(name),
        )
        h, error, bars = (
            [r[key] for r in curve] for key in ("step_size", "error", "standard_error")
        )
        fitted = output.slope(h, error, bars)
        for row in curve:
            row["fitted_slope"] = fitted
        print(f"{output.label(name):7} slope {fitted:.2f}")
        legend = f"{output.label(name)}, slope {fitted:.2f}"
        panel.errorbar(h, np.abs(error), bars, fmt="o", ms=4, capsize=2, color=colour, label=legend)
        grid = np.geomspace(min(h) / 1.05, max(h) * 1.05, 20)
        panel.plot(
            grid, [theory.stationary_variance(name, d, x) - 1 for x in grid], color=colour, lw=1
        )
        if with_published:
            points = published.FIGURE_1[name]
            panel.plot([1 / n for n in points], list(points.values()), "x", color=colour, alpha=0.6)
    for panel, title in zip(panels.values(), ("Overdamped", "Underdamped"), strict=True):
        panel.plot(
            [], [], "k", lw=1, label="exact" if target == "gaussian" else "exact, in one mode"
        )
        if with_published:
            panel.plot([], [], "kx", alpha=0.6, label="Ding and Li, JMLR 2021")
        panel.set(xscale="log", yscale="log", xlabel="step size $h$", title=title)
        panel.xaxis.set_minor_formatter(NullFormatter())
        low, high = panel.get_xlim()
        ticks = [m * 10.0**e for e in range(-6, 1) for m in (1, 2, 5) if low <= m * 10.0**e <= high]
        panel.set_xticks(ticks, [f"{tick:.0e}".replace("e-0", "e-") for tick in ticks])
        panel.grid(alpha=0.25, which="both")
        panel.legend(fontsize=8, loc="upper left")
    panels["o"].set_ylabel("error in $E\\,x_1^2$")
    panels["o"].set_ylim(top=0.3)
    figure.suptitle(
        f"{'Gaussian' if target == 'gaussian' else 'Mixture of two Gaussians'}, d = {d}"
    )
    return figure


def main(arguments: list[str] | None = None) -> list[Row]:
    parser = output.parser(__doc__)
    parser.add_argument("figure", type=int, choices=(1, 2))
    parser.add_argument("--scale", choices=("laptop", "paper"), default="laptop")
    parser.add_argument("--d", type=int, default=1000)
    parser.add_argument("--particles", type=int)
    parser.add_argument("--precision", type=float, help="widest error bar to aim for")
    options = parser.parse_args(arguments)
    target, d = "gaussian" if options.figure == 1 else "mixture", options.d
    particles, precision = LAPTOP[target]
    particles = options.particles or (
        published.PARTICLES if options.scale == "paper" else particles
    )
    precision = options.precision or precision
    points = [
        settings_for(target, name, d, 1000 / (inverse * d), options.scale, particles, precision)
        for name, inverses in INVERSE_STEPS.items()
        if target == "gaussian" or not name.startswith("svrg")
        for inverse in inverses
    ]
    rows = simulate(points, options.output)
    suffix = "_paper" if options.scale == "paper" else ""
    output.save(options.output, f"figure{options.figure}{suffix}", rows, plot(rows))
    return rows


if __name__ == "__main__":
    main()
