"""Targets with separate modes, whose weights and evidence are known."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rcadjax
from experiments.efficiency.shape import EXACT, Shape


def gaussians(weights: Any, centres: Any, sds: Any, start: np.ndarray, bounds: Any = None) -> Shape:
    """A normalised mixture. Its view adds, for each mode, whether a draw is nearest to it."""
    weights, centres, sds = (np.asarray(part, np.float64) for part in (weights, centres, sds))
    d, rng = centres.shape[1], np.random.default_rng(0)
    heights = np.log(weights) - d * np.log(sds * math.sqrt(2 * math.pi))

    def logdensity(x: Any) -> Any:
        return jax.nn.logsumexp(heights - jnp.sum((x[None] - centres) ** 2, 1) / sds**2 / 2)

    def view(x: np.ndarray) -> np.ndarray:
        scores = [
            ((x - centre) ** 2).sum(1) / sd**2 for centre, sd in zip(centres, sds, strict=True)
        ]
        labels = np.argmin(scores, axis=0)
        within = (x - centres[labels]) / sds[labels, None]
        return np.hstack([within, labels[:, None] == np.arange(len(weights))])

    labels = rng.choice(len(weights), EXACT // max(1, d // 10), p=weights)
    exact = centres[labels] + sds[labels, None] * rng.standard_normal((len(labels), d))
    return Shape(logdensity, start, exact, view, bounds, log_evidence=0.0)


def two() -> Shape:
    centres = np.outer([-3, 3], np.ones(12))
    return gaussians([0.25, 0.75], centres, [1, 1], np.ones(12), (-10, 10))


def sixteen() -> Shape:
    """At the corners of a cube in four dimensions, with weights from 1 to 4."""
    weights, corners = np.linspace(1, 4, 16), list(itertools.product([-4, 4], repeat=4))
    return gaussians(weights / weights.sum(), corners, [0.5] * 16, np.ones(4), (-10, 10))


def skewed() -> Shape:
    """Four modes in ten dimensions, each a product of logs of exponentials with long left tails."""
    rng, weights, centres = np.random.default_rng(0), np.arange(1, 5) / 10, np.zeros((4, 10))
    centres[:, :2] = list(itertools.product([10, -10], repeat=2))

    def logdensity(x: Any) -> Any:
        u = x[None] - centres
        return jax.nn.logsumexp(jnp.sum(u - jnp.exp(u), 1) + np.log(weights))

    exact = np.log(rng.exponential(size=(EXACT, 10))) + centres[rng.choice(4, EXACT, p=weights)]
    return Shape(logdensity, np.zeros(10), exact, bounds=(-30, 30), log_evidence=0.0)


def papers(d: int = 100) -> Shape:
    """The paper's Example 2, from inside one of its modes."""
    shape = gaussians([0.5, 0.5], np.outer([-2, 2], np.ones(d)), [1, 1], np.ones(d))
    log_evidence = math.log(2) + d * math.log(2 * math.pi) / 2
    logdensity = rcadjax.targets.mixture(d).logdensity
    return shape._replace(logdensity=logdensity, log_evidence=log_evidence)
