"""Targets with mass that lies far above or below a peak's Gaussian, with no valley between."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from experiments.efficiency import modes
from experiments.efficiency.shape import EXACT, Shape


def two_scales(d: int, sd: float) -> Shape:
    """A standard Gaussian, with 30% of the mass in one of another `sd` about the same centre."""

    def view(x: np.ndarray) -> np.ndarray:
        return np.column_stack([np.arcsinh(x), np.log((x**2).sum(1))])

    shape = modes.gaussians([0.7, 0.3], np.zeros((2, d)), [1, sd], np.full(d, 2.0), (-30, 30))
    return shape._replace(view=view)


def in_two_of(d: int, place: float = 3.0) -> Shape:
    """A narrow peak in two coordinates, with 15% of the mass flat over their box."""
    rng, sd, side = np.random.default_rng(0), 0.05, 5.0

    def logdensity(x: jnp.ndarray) -> jnp.ndarray:
        peak = np.log(0.85 / (2 * np.pi * sd**2)) - jnp.sum((x[:2] - place) ** 2) / (2 * sd**2)
        return jnp.logaddexp(peak, np.log(0.15 / (2 * side) ** 2)) - jnp.sum(x[2:] ** 2) / 2

    exact, flat = rng.standard_normal((EXACT, d)), rng.random((EXACT, 1)) < 0.15
    exact[:, :2] = np.where(flat, rng.uniform(-side, side, (EXACT, 2)), place + sd * exact[:, :2])
    limits, log_evidence = np.r_[side, side, np.full(d - 2, 10.0)], (d / 2 - 1) * np.log(2 * np.pi)
    start = np.full(d, place)
    return Shape(logdensity, start, exact, bounds=(-limits, limits), log_evidence=log_evidence)


def in_a_subspace(d: int, wide: int, sd: float) -> Shape:
    """A standard Gaussian, with 30% of the mass spread to `sd` along a few oblique directions."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((d, wide)))[0]

    def logdensity(x: jnp.ndarray) -> jnp.ndarray:
        excess = jnp.sum((x @ basis) ** 2) * (1 - sd**-2) / 2
        return jnp.logaddexp(np.log(0.7), np.log(0.3 / sd**wide) + excess) - x @ x / 2

    def view(x: np.ndarray) -> np.ndarray:
        return np.column_stack([np.arcsinh(x), np.log(((x @ basis) ** 2).sum(1))])

    exact, spread = rng.standard_normal((EXACT, d)), rng.random((EXACT, 1)) < 0.3
    exact += (sd - 1) * spread * exact @ basis @ basis.T
    return Shape(logdensity, np.ones(d), exact, view, log_evidence=d / 2 * np.log(2 * np.pi))


TARGETS: dict[str, Callable[[], Shape]] = {
    "skirt": lambda: two_scales(20, 4),
    "plateau": lambda: in_two_of(20),
    "centred-plateau": lambda: in_two_of(20, 0.0),
    "slab": lambda: in_a_subspace(20, 4, 6.0),
    "spike": lambda: two_scales(6, 0.02),
}
