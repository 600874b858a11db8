"""Targets that cost under a microsecond, each in a box, so that a nested sampler can race them."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln, ndtr
from scipy.stats import ortho_group, truncnorm

from experiments.efficiency import modes, shapes
from experiments.efficiency.shape import EXACT, Shape


def _axes(d: int, decades: float) -> np.ndarray:
    return np.logspace(-decades, 0, d)[:, None] * ortho_group.rvs(d, random_state=0)


def correlated(d: int = 20) -> Shape:
    axes = _axes(d, 1.5)
    back, exact = np.linalg.inv(axes), np.random.default_rng(0).standard_normal((EXACT, d)) @ axes
    log_evidence = np.linalg.slogdet(axes)[1] + d * math.log(2 * math.pi) / 2

    def logdensity(x: Any) -> Any:
        return -jnp.sum((x @ back) ** 2) / 2

    return Shape(logdensity, np.full(d, 3.0), exact, bounds=(-10, 10), log_evidence=log_evidence)


def piled(d: int = 10) -> Shape:
    """A Gaussian whose centre lies outside the box, by up to three standard deviations."""
    depth, rng = np.linspace(0, 3, d), np.random.default_rng(0)
    exact = truncnorm.rvs(depth, np.inf, -depth, size=(EXACT, d), random_state=rng)
    log_evidence = np.log(math.sqrt(2 * math.pi) * ndtr(-depth)).sum()

    def logdensity(x: Any) -> Any:
        return -jnp.sum((x + depth) ** 2) / 2

    return Shape(logdensity, np.full(d, 5.0), exact, bounds=(0, 10), log_evidence=log_evidence)


def rosenbrock(d: int = 8) -> Shape:
    """Over 20, as Goodman and Weare (2010) scale it. It is a Markov chain, so a grid is exact."""
    rng, width = np.random.default_rng(0), 10 / 1000
    grid = np.arange(-5 + width / 2, 5, width)

    def link(x: Any, onward: Any) -> Any:
        return -(100 * (onward - x**2) ** 2 + (1 - x) ** 2) / 20

    links, masses = np.exp(link(grid[:, None], grid)), [np.ones_like(grid)]
    for _ in range(d - 1):
        masses.insert(0, links @ masses[0])
    cells, odds = [np.zeros(EXACT, int)], np.ones((1, len(grid)))
    for mass in masses:
        totals = np.cumsum(odds * mass + 1e-300, axis=1)
        ladder = (totals / totals[:, -1:] + np.arange(len(odds))[:, None]).ravel()
        cells.append(np.searchsorted(ladder, cells[-1] + rng.random(EXACT)) % len(grid))
        odds = links
    exact, log_evidence = grid[np.transpose(cells[1:])], math.log(masses[0].sum() * width**d)
    return Shape(
        lambda x: link(x[:-1], x[1:]).sum(), np.zeros(d), exact, np.asarray, (-5, 5), log_evidence
    )


def student(d: int = 10, freedom: int = 4) -> Shape:
    """Correlated, with one scale for all its coordinates, so that it is not a product."""
    rng, axes = np.random.default_rng(0), np.linalg.cholesky(0.5 + 0.5 * np.eye(d)).T
    back = np.linalg.inv(axes)
    x = (
        rng.standard_normal((EXACT, d))
        @ axes
        / rng.gamma(freedom / 2, 2 / freedom, (EXACT, 1)) ** 0.5
    )
    log_evidence = gammaln(freedom / 2) - gammaln((freedom + d) / 2) + np.linalg.slogdet(axes)[1]
    log_evidence += d * math.log(freedom * math.pi) / 2

    def logdensity(x: Any) -> Any:
        return -(freedom + d) / 2 * jnp.log1p(jnp.sum((x @ back) ** 2) / freedom)

    def view(x: np.ndarray) -> np.ndarray:
        return np.column_stack([np.arcsinh(x), np.log(np.sum((x @ back) ** 2, 1))])

    inside = np.abs(x).max(1) < 50
    return Shape(logdensity, np.full(d, 10.0), x[inside], view, (-50, 50), log_evidence)


def log_gammas(d: int = 12) -> Shape:
    """Logs of exponentials, which have a skewness of -1.14, turned and stretched."""
    axes = _axes(d, 0.5)
    back, exact = np.linalg.inv(axes), np.log(np.random.default_rng(0).exponential(size=(EXACT, d)))

    def logdensity(x: Any) -> Any:
        return jnp.sum(x @ back - jnp.exp(x @ back))

    log_evidence = np.linalg.slogdet(axes)[1]
    return Shape(logdensity, np.ones(d), exact @ axes, np.asarray, (-20, 20), log_evidence)


def _boxed(shape: Shape, half_widths: list[float]) -> Shape:
    """In a box that holds all but a negligible share of its mass."""
    return shape._replace(bounds=(-np.array(half_widths), np.array(half_widths)))


TARGETS: dict[str, Callable[[], Shape]] = {
    "correlated": correlated,
    "piled": piled,
    "boxed-banana": lambda: _boxed(shapes.banana(), [60, 400, *[10] * 6]),
    "rosenbrock": rosenbrock,
    "boxed-funnel": lambda: _boxed(shapes.funnel(), [15, *[1000] * 9]),
    "student": student,
    "log-gammas": log_gammas,
    "two-modes": modes.two,
}
