"""The reference: a heavy-tailed relative of N(0, I), from which independent proposals come.

It is a mixture of Gaussians: N(0, I), a wider one, and d that are wide along one coordinate each.
The wide ones probe past the edge of the frame, where a fit that is too narrow would otherwise never
be found out.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax.base import AnyArray, Array

_SHARES = (0.77, 0.05, 0.18)  # of N(0, I), of the wider one, and of the other d together
_ONE_COORDINATE_SD = 3.5


def _wider_sd(d: int) -> float:
    """This moves the typical radius out by about three of its own standard deviations."""
    return 1 + 2 / math.sqrt(d)


def log_shares(d: int, dtype: np.dtype) -> AnyArray:
    return np.log([*_SHARES[:2], *[_SHARES[2] / d] * d]).astype(dtype)


def log_components(z: Array) -> Array:
    """The log-density of each component, with its share, over that of N(0, I)."""
    d, square = len(z), z * z

    def widened(square: Array, sd: float, count: int) -> Array:
        return square * (1 - sd**-2) / 2 - count * math.log(sd)

    whole = widened(square.sum(keepdims=True), _wider_sd(d), d)
    ratios = jnp.concatenate([jnp.zeros_like(whole), whole, widened(square, _ONE_COORDINATE_SD, 1)])
    return ratios + log_shares(d, z.dtype)


def log_reference(z: Array) -> Array:
    return jax.nn.logsumexp(log_components(z)) - (z * z).sum() / 2


def choose(log_odds: AnyArray, uniform: Array) -> Array:
    """An index, drawn with probabilities in proportion to exp(log_odds)."""
    odds = jnp.cumsum(jnp.exp(log_odds - log_odds.max()))
    return (odds[:-1] < uniform * odds[-1]).sum(dtype=jnp.int32)


def from_component(log_odds: AnyArray, normals: Array, uniform: Array) -> Array:
    """A draw from one component, chosen with these odds."""
    d, component = len(normals), choose(log_odds, uniform)
    sd = jnp.where(jnp.arange(d, dtype=jnp.int32) == component - 2, _ONE_COORDINATE_SD, 1)
    return normals * jnp.where(component == 1, _wider_sd(d), sd).astype(normals.dtype)
