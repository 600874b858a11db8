"""Test the float32 normals that drive a run: their moments, their tails and their independence."""

import argparse
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from experiments import output
from rcadjax.base import Array
from rcadjax.kernels.random import Purpose, StagedStream, derive_keys, key_words

PARTICLES, PAIRS = 1000, 500  # a million normals a step
LIMIT = 4.0  # standard errors, which chance exceeds in one of these tests once in 600 runs
_EDGES = range(1, 6)


def _terms(x: Array, before: Array) -> dict[str, tuple[Array, float, float]]:
    """For each test: uncorrelated terms, with the mean and variance that normals would give."""
    moment = stats.norm.moment
    terms = {f"moment {n}": (x**n, moment(n), moment(2 * n) - moment(n) ** 2) for n in range(1, 7)}
    for edge in _EDGES:
        share = stats.norm.sf(edge)
        terms[f"above {edge}"] = x > edge, share, share * (1 - share)
        terms[f"below -{edge}"] = x < -edge, share, share * (1 - share)
    neighbours = {
        "within a pair": (x[:, 0], x[:, 1]),
        "between the words of a counter": (x[..., : PAIRS // 2], x[..., PAIRS // 2 :]),
        "across counters": (x[..., 1:], x[..., :-1]),
        "across steps": (x, before),
        "across particles": (x[1:], x[:-1]),
    }
    for name, (a, b) in neighbours.items():
        terms[name] = a * b, 0, 1
        terms[f"{name}, squared"] = (a**2 - 1) * (b**2 - 1), 0, 4
    return terms


def scores(steps: int, spoil: Callable[[Array], Array] = lambda x: x) -> dict[str, float]:
    """How far each test's mean lies from its expectation, in standard errors."""
    keys = derive_keys(key_words(0), jnp.arange(PARTICLES), Purpose.PARTICLE)

    @jax.jit
    def draw(step: Array) -> Array:
        stream = StagedStream(keys, step)
        return spoil(stream.normal_pairs(Purpose.NOISE, PAIRS, np.dtype(np.float32)))

    @jax.jit
    def of_particles(x: Array, before: Array) -> dict[str, Array]:
        """Sums of no more than a thousand terms, which float32 holds."""
        return {
            name: (term - mean).reshape(len(term), -1).sum(1) / (variance * term.size) ** 0.5
            for name, (term, mean, variance) in _terms(x, before).items()
        }

    totals: dict[str, float] = {}
    before = draw(np.int32(0))
    for step in range(1, steps + 1):
        x = draw(np.int32(step))
        for name, sums in of_particles(x, before).items():
            totals[name] = totals.get(name, 0) + np.sum(np.asarray(sums, float)) / steps**0.5
        before = x
    return totals


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, default=1000)
    found = scores(parser.parse_args().millions)
    output.print_row("test", "standard errors", header=True)
    for name, score in found.items():
        output.print_row(name, f"{score:+.1f}")
    raise SystemExit(bool(max(map(abs, found.values())) > LIMIT))
