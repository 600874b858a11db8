"""Time and memory at ten times the particles, and at ten times the steps."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax

import rcadjax
from experiments import million, output
from experiments.bench import contenders
from experiments.bench.contenders import Case
from experiments.output import Row
from experiments.timing import race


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
