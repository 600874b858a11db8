"""Time rcadjax beside its peers, in turns, on whatever device is present."""

import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

import rcadjax
from experiments import million, output
from experiments.bench import contenders
from experiments.bench.contenders import Case, Loop
from experiments.output import Row


def race(loops: dict[str, Loop], rounds: int) -> tuple[dict[str, float], dict[str, float]]:
    """The median seconds of each loop, and how much longer its first call took."""
    times: dict[str, list[float]] = {name: [] for name in loops}
    for _ in range(rounds + 1):
        for name, loop in loops.items():
            started = time.perf_counter()
            loop()
            times[name].append(time.perf_counter() - started)
    medians = {name: statistics.median(found[1:]) for name, found in times.items()}
    return medians, {name: max(0, times[name][0] - medians[name]) for name in times}


def measure(case: Case, steps: int, rounds: int) -> Row:
    """Millions of coordinate updates a second. Faster loops take more steps, for a like time."""
    entries: dict[str, tuple[Callable[[Case, int], Loop], int]] = {
        "gaussian": (contenders.ours, 4 * steps),
        "binary": (lambda c, n: contenders.ours(c, n, "binary"), 8 * steps),
        "in_jit": (lambda c, n: contenders.ours(c, n, jit=True), 2 * steps),
        "limit": (lambda c, n: contenders.ours(c, n, "none"), 8 * steps),
        "textbook": (contenders.textbook, steps),
        "sgld": (contenders.sgld, steps),
        "numpy": (contenders.numpy_loop, max(1, steps // 4)),
    }
    seconds, compiling = race(
        {name: build(case, n) for name, (build, n) in entries.items()}, rounds
    )
    rates = {
        name: case.particles * case.d * n / seconds[name] / 1e6 for name, (_, n) in entries.items()
    }
    return {
        **case._asdict(),
        **rates,
        **{f"compile_{k}": compiling[k] for k in ("gaussian", "textbook")},
    }


def throughput(cases: list[tuple[Case, int]], rounds: int) -> list[Row]:
    names = ("gaussian", "binary", "in_jit", "limit", "textbook", "sgld", "numpy")
    print("\nMillions of coordinate updates a second, float32. Ratios are gaussian, binary.")
    output.print_row(
        "target",
        "sampler",
        "d",
        "particles",
        *names,
        "x textbook",
        "x SGLD",
        "compile s: ours, textbook",
        header=True,
    )
    rows = []
    for case, steps in cases:
        rows.append(row := measure(case, steps, rounds))
        output.print_row(
            case.target,
            "rcad_u" if case.underdamped else "rcad_o",
            case.d,
            case.particles,
            *(f"{row[name]:.{0 if row[name] >= 10 else 1}f}" for name in names),
            *(
                f"{row['gaussian'] / row[peer]:.1f}, {row['binary'] / row[peer]:.1f}"
                for peer in ("textbook", "sgld")
            ),
            f"{row['compile_gaussian']:.1f}, {row['compile_textbook']:.1f}",
        )
    return rows


def _draw(key: Any) -> Any:
    return jax.random.normal(key, (100,))


def _timed_estimate(particles: int, steps: int, rounds: int) -> tuple[float, int]:
    sampler = rcadjax.rcad_o(rcadjax.targets.gaussian(100).logdensity, 0.002)

    def loop() -> Any:
        return rcadjax.estimate(
            0, sampler, _draw, million.first_squared, particles, steps, progress=False
        )

    return race({"estimate": loop}, rounds)[0]["estimate"], million.peak_bytes()


def scaling(particles: int, steps: int, rounds: int) -> list[Row]:
    output.print_row("particles", "steps", "estimate, s", "peak MB", "run, s", header=True)
    rows = []
    for count, length in ((particles, steps), (10 * particles, steps), (particles, 10 * steps)):
        # A process each, since a peak never falls.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, peak = pool.submit(_timed_estimate, count, length, rounds).result()
        loop = contenders.ours(Case("quadratic", False, 100, count), length)
        in_run = race({"run": loop}, rounds)[0]["run"]
        output.print_row(count, length, f"{seconds:.2f}", f"{peak / 1e6:.0f}", f"{in_run:.2f}")
        rows.append(
            {"particles": count, "steps": length, "estimate": seconds, "peak": peak, "run": in_run}
        )
    return rows


def host_overhead(particles: int, steps: int, rounds: int) -> list[Row]:
    """A model that keeps a core busy for 1 ms."""
    inside = [0.0]

    def model(x: np.ndarray) -> float:
        started, until = time.perf_counter(), time.thread_time() + 1e-3
        while time.thread_time() < until:
            pass
        inside[0] += time.perf_counter() - started
        return -0.5 * float(x @ x)

    def loop(density: Any) -> Loop:
        sampler = rcadjax.rcad_u(density, 0.05)
        ensemble = rcadjax.init(0, sampler, np.zeros((particles, 3)))

        def run() -> None:
            inside[0], started = 0.0, time.perf_counter()
            rcadjax.run(sampler, ensemble, steps)
            shares.append(inside[0] / (time.perf_counter() - started))

        return run

    shares: list[float] = []
    with rcadjax.host(model, workers=2) as pooled:
        seconds, _ = race({"serial": loop(rcadjax.host(model)), "pooled": loop(pooled)}, rounds)
    row = {
        "in_model": statistics.median(shares[2::2]),
        "speed_up": seconds["serial"] / seconds["pooled"],
    }
    print(
        f"\nHost model of 1 ms, {particles} particles: {row['in_model']:.1%} of a serial run is in "
        f"the model, and two workers are {row['speed_up']:.2f} times as fast."
    )
    return [row]


def main(arguments: list[str] | None = None) -> dict[str, list[Row]]:
    parser = output.parser(__doc__)
    sections = ("quadratic", "logistic", "few", "scaling", "host")
    parser.add_argument("--sections", nargs="+", choices=sections, default=sections)
    parser.add_argument("--dimensions", type=int, nargs="+", default=[10, 100, 1000, 10_000])
    parser.add_argument("--size", type=float, default=1.0, help="multiplies the particle counts")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args(arguments)
    print(f"JAX {jax.__version__} on {jax.device_count()} x {jax.devices()[0].device_kind}")
    size, rounds = options.size, options.rounds
    grid = [(kind, d) for kind in (False, True) for d in options.dimensions]

    def count(elements: float) -> int:
        return max(2, round(elements * size))

    work: dict[str, Callable[[], list[Row]]] = {
        "quadratic": lambda: throughput(
            [(Case("quadratic", u, d, count(5e5 / d)), 50) for u, d in grid], rounds
        ),
        "logistic": lambda: throughput(
            [(Case("logistic", u, d, count(min(2000, 5e5 / d))), 20) for u, d in grid], rounds
        ),
        "few": lambda: throughput(
            [
                (Case("quadratic", u, d, n), 2000 // n)
                for u in (False, True)
                for d in (10, 1000)
                for n in (1, 16)
            ],
            rounds,
        ),
        "scaling": lambda: scaling(count(80_000), 50, rounds),
        "host": lambda: host_overhead(count(200), 5, rounds),
    }
    results = {name: work[name]() for name in options.sections}
    rows = [{"section": name, **row} for name, found in results.items() for row in found]
    output.save(options.output, "bench", rows)
    return results


if __name__ == "__main__":
    main()
