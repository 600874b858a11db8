"""Targets whose mass a sampler may miss, each with its truth."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from experiments.efficiency import modes, plateaus, shapes
from experiments.efficiency.shape import Shape
from experiments.small_fits import grid

COUNT = 100_000
PLACES = np.linspace(0, 10, 60)
# With this noise, a quarter of the mass lies on the plateau of no line.
FLUX = np.random.default_rng(9).normal(2.25 * np.exp(-(((PLACES - 4) / 0.2) ** 2) / 2))
LINE_BOX = np.array([[-10, 0], [2, 10.0]])


def line(x, xp=np):
    fitted = 10 ** x[..., :1] * xp.exp(-(((PLACES - x[..., 1:]) / 0.2) ** 2) / 2)
    return -((FLUX - fitted) ** 2).sum(-1) / 2


@functools.cache
def line_beside(others):
    """A weak line, and so many well-measured parameters."""
    exact, log_evidence = grid.truth(line, *LINE_BOX, COUNT)
    rest = np.random.default_rng(0).standard_normal((COUNT, others))
    return Shape(
        lambda x: line(x[:2], jnp) - x[2:] @ x[2:] / 2,
        np.r_[0, 4, np.ones(others)],
        np.hstack([exact, rest]),
        lambda x: np.column_stack([x, x[:, 0] < -1]),
        tuple(np.hstack([LINE_BOX, np.tile([[-10], [10]], others)])),
        log_evidence + others * np.log(2 * np.pi) / 2,
    )


def narrow_in_two_of_thirteen():
    rng, centres, sds = np.random.default_rng(0), np.full((2, 13), -3.0), np.ones((2, 13))
    centres[1, :2], sds[1, :2] = 3, 0.3

    def logdensity(x):
        return jnp.logaddexp(*(-(((x[None] - centres) / sds) ** 2) / 2 - np.log(sds)).sum(1))

    which = rng.integers(2, size=COUNT)
    exact, log_evidence = rng.normal(centres[which], sds[which]), np.log(2 * (2 * np.pi) ** 6.5)
    return Shape(logdensity, centres[0] + 1, exact, np.asarray, (-10, 10), log_evidence)


def far_and_narrow():
    centres = [[0, 0, 0, 0], [5, -4, 6, 3]]
    return modes.gaussians([0.5, 0.5], centres, [1, 0.1], np.ones(4), (-10, 10))


def bump_on_a_plateau():
    """A peak, a broad part, and a lower maximum within one sd of that part's centre."""
    centres = [[6, 0, 0, 0], [0, 0, 0, 0], [-1, 1, 0, 0]]
    return modes.gaussians([0.5, 0.4, 0.1], centres, [0.3, 3, 0.8], np.r_[5.0, 1, 1, 1], (-20, 20))


def shrunk_to_zero():
    """Twenty means, each seen as 1.9 with an error of 1, under a narrow Student-t prior."""
    rng, variances = np.random.default_rng(0), np.geomspace(1e-6, 1e3, 4000)[:, None]
    logs = stats.invgamma.logpdf(variances, 2, scale=2 * 0.02**2) + np.log(variances)
    logs += 20 * stats.norm.logpdf(1.9, 0, np.sqrt(1 + variances))
    drawn = variances[rng.choice(4000, COUNT, p=special.softmax(logs[:, 0]))]
    share = drawn / (1 + drawn)
    return Shape(
        lambda x: -12 * jnp.log1p(x @ x / (4 * 0.02**2)) - jnp.sum((x - 1.9) ** 2) / 2,
        np.zeros(20),
        rng.normal(1.9 * share, np.sqrt(share), (COUNT, 20)),
        lambda x: np.column_stack([np.log((x**2).sum(1)), x.mean(1) > 0.5]),
    )


def boxed(shape, lower, upper):
    inside = ((shape.reference > lower) & (shape.reference < upper)).all(1)
    log_evidence = shape.log_evidence + np.log(inside.mean())
    bounds = np.array(lower, float), np.array(upper, float)
    return shape._replace(
        reference=shape.reference[inside], bounds=bounds, log_evidence=log_evidence
    )


def aliased(seed=0):
    """A wave of frequency 1.37, seen on 40 nights of a thousand."""
    rng = np.random.default_rng(seed)
    t = rng.uniform(0, 1000, 40)
    y = 1.5 * np.sin(2 * np.pi * 1.37 * t + 1) + 0.5 * rng.standard_normal(40)

    def logdensity(x):
        phase = 2 * np.pi * x[2] * t
        misfit = y - x[0] * jnp.sin(phase) - x[1] * jnp.cos(phase)
        return -2 * misfit @ misfit - x[:2] @ x[:2] / 8

    bounds = [(None, None), (None, None), (0.01, 5)]
    return Shape(logdensity, np.array([0, 0, 1.0]), None, bounds=bounds)


TARGETS = {
    "line-in-10": lambda: line_beside(8),
    "line-in-13": lambda: line_beside(11),
    "narrow-in-13": narrow_in_two_of_thirteen,
    "far-and-narrow": far_and_narrow,
    "bump": bump_on_a_plateau,
    "shrunk": shrunk_to_zero,
    "low-skirt": lambda: plateaus.in_a_subspace(20, 4, 3.0),
    "banana-in-a-box": lambda: boxed(shapes.banana(), [-60, -360, *[-10] * 6], [60, 20, *[10] * 6]),
    "funnel-in-a-box": lambda: boxed(shapes.funnel(), [-15, *[-30] * 9], [15, *[30] * 9]),
}
