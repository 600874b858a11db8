"""What the callback and the pool cost a host model."""

import statistics
import time
from typing import Any

import numpy as np

import rcadjax
from experiments.bench.contenders import Loop
from experiments.output import Row
from experiments.timing import race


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
