"""Targets with known moments: the paper's two, and a skewed one."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, polygamma
from jax.tree_util import Partial

from rcadjax.base import AnyArray, Array, LogDensity, check_count, check_positive


class Target(NamedTuple):
    """A log-density of a vector, with the mean and variance of each coordinate."""

    logdensity: LogDensity
    mean: np.ndarray
    variance: np.ndarray

    @property
    def second_moment(self) -> np.ndarray:
        return self.variance + self.mean**2


def _gaussian(precision: AnyArray, x: Array) -> Array:
    if jnp.ndim(precision) == 0:
        return -0.5 * jnp.asarray(precision, x.dtype) * jnp.sum(x * x)
    return -0.5 * jnp.sum(jnp.asarray(precision, x.dtype) * x * x)


def gaussian(d: int, precision: AnyArray = 1.0) -> Target:
    """f(x) = sum of precision_i x_i^2 / 2. With the default precision, the paper's Example 1."""
    d, precision = check_count("d", d), np.asarray(precision, np.float64)
    if precision.shape not in ((), (d,)) or not np.all((precision > 0) & np.isfinite(precision)):
        raise ValueError(
            f"`precision` must be one positive number or {d} of them, not {precision}."
        )
    return Target(Partial(_gaussian, precision), np.zeros(d), np.ones(d) / precision)


def _mixture(offset: float, x: Array) -> Array:
    # Measured from the nearer mode, f stays of size d / 2 and no exponential overflows.
    total = jnp.sum(x)
    nearer = jnp.where(total < 0, -offset, offset)
    return -0.5 * jnp.sum((x - nearer) ** 2) + jnp.log1p(jnp.exp(-2 * offset * jnp.abs(total)))


def mixture(d: int, offset: float = 2.0) -> Target:
    """Equal parts of N(offset, I) and N(-offset, I). With the default, the paper's Example 2."""
    d, offset = check_count("d", d), check_positive("offset", offset)
    return Target(Partial(_mixture, offset), np.zeros(d), np.full(d, 1 + offset**2))


def _skewed(shape: float, correlation: float, x: Array) -> Array:
    u = jnp.concatenate([x[:1], (x[1:] - correlation * x[:-1]) / (1 - correlation**2) ** 0.5])
    return jnp.sum(shape * u - shape * jnp.expm1(u))


def skewed(d: int, shape: float = 2.0, correlation: float = 0.5) -> Target:
    """A first-order autoregression, x_i = r x_(i-1) + sqrt(1 - r^2) u_i, with x_1 = u_1.

    Each exp(u_i) is Gamma(shape) with mean 1, so u_i has a long left tail and a stiff right one.
    """
    d, shape = check_count("d", d), check_positive("shape", shape)
    if not -1 < correlation < 1:
        raise ValueError(f"`correlation` must lie strictly between -1 and 1, not {correlation}.")
    with jax.enable_x64(True):
        centre, variance = float(digamma(shape)) - math.log(shape), float(polygamma(1, shape))
    mean = np.full(d, centre)
    for i in range(1, d):
        mean[i] = correlation * mean[i - 1] + math.sqrt(1 - correlation**2) * centre
    return Target(Partial(_skewed, shape, float(correlation)), mean, np.full(d, variance))
