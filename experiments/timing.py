"""Time several loops in turns, so that a busy moment falls on all of them alike."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax


def race(
    loops: Mapping[str, Callable[[], Any]], rounds: int
) -> tuple[dict[str, float], dict[str, float]]:
    """The median seconds of each loop, and how much longer its first call took."""
    times: dict[str, list[float]] = {name: [] for name in loops}
    for _ in range(rounds + 1):
        time.sleep(0.2)  # NumPy's threads go on spinning for a while
        for name, loop in loops.items():
            started = time.perf_counter()
            jax.block_until_ready(loop())
            times[name].append(time.perf_counter() - started)
    medians = {name: statistics.median(found[1:]) for name, found in times.items()}
    return medians, {name: max(0, times[name][0] - medians[name]) for name in times}
