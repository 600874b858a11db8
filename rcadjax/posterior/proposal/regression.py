"""How far a frame's log-density q is from the target's known values: a robust loss.

A value says far more about a density than a draw does. Li, Huggins, Mikkola and Acerbi (AABI 2025)
fit flows by regression in this way.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rcadjax.base import Array
from rcadjax.posterior.proposal.memory import Memory

_DEPTH = 10.0  # values this far below every particle's only cap the fit from above
WILD = 30.0  # a residual this large says that a point is beyond a wall, or beyond the fit's reach
_SMALLEST_SCALE = 0.2  # of the loss: errors in the log-density below it count as least squares
_OUTLIER = 5.0  # times the median residual


class Data(NamedTuple):
    """Evaluations of the target. The particles' come last."""

    columns: Array
    values: Array
    used: Array
    num_particles: int
    by_likelihood: Array | bool = False  # whether to fit the particles alone, and ignore values
    worth: Array | float = 1.0  # of each particle as a draw: less, if some are copies or stand-ins

    @classmethod
    def of(cls, memory: Memory, y: Array, values: Array) -> "Data":
        used = jnp.concatenate([memory.ages() < memory.count, jnp.ones(len(y), bool)])
        columns = jnp.concatenate([memory.points, y]).T
        return cls(columns, jnp.concatenate([memory.values, values]), used, len(y))


def _influence(standard: Array) -> Array:
    """The slope of the loss. Too little q strands particles, so that side is Huber's.

    Too much q only wastes proposals, and at a wall it cannot be helped, so that side fades.
    """
    return jnp.where(standard > 0, jnp.minimum(standard, 8), standard / (1 + (standard / 6) ** 2))


def _loss(standard: Array) -> Array:
    capped = jnp.minimum(standard, 8)
    return jnp.where(
        standard > 0, capped * (standard - capped / 2), 18 * jnp.log1p((standard / 6) ** 2)
    )


def _median(terms: Array) -> Array:
    return jnp.sort(terms)[len(terms) // 2]


class Regression:
    """Reweighted least squares around the present fit, with its normalising constant left free.

    Each point has a `pull`, the slope of its loss; a `firmness`, its weight in the least squares;
    and a `likelihood_weight`, with which its own log q counts too, if it is a particle.
    """

    def __init__(self, data: Data, z: Array, log_slope: Array) -> None:
        (d, count), distance = z.shape, (z * z).sum(0)
        is_particle = np.arange(count) >= count - data.num_particles
        self.fitted = log_slope - distance / 2
        self.values = values = data.values - data.values[is_particle].max()
        finite = data.used & jnp.isfinite(values)
        self.floor = values.min(where=finite & is_particle, initial=jnp.inf) - _DEPTH
        self.counted = finite & jnp.isfinite(self.fitted)
        # A point far out in z has a huge gradient, which should not decide the step.
        weight = jnp.where(self.counted, 1 / (1 + distance / (4 * d + 20)), 0)
        own = jnp.where(is_particle, weight, 0)
        self.location = _median(jnp.where(self.counted, values - self.fitted, 0)[is_particle])
        residual = self._residuals(self.fitted)
        # At first some particles lie far out in the tails, and must not set the scale.
        most = _OUTLIER * jnp.maximum(_median(jnp.abs(residual[is_particle])), 1)
        self.typical = (own * jnp.minimum(jnp.abs(residual), most)).sum() / (1e-9 + own.sum())
        self.scale = scale = jnp.maximum(1.3 * self.typical, _SMALLEST_SCALE)
        # Values say nothing of a wall, so the particles' likelihood counts where there is one.
        walls, cliffs = data.used & ~finite, finite & (residual < -WILD * scale)
        beyond = 0.2 / scale**2 * walls.sum(dtype=z.dtype) + 2 * cliffs.sum(dtype=z.dtype)
        trust = beyond / data.num_particles + data.worth * jnp.minimum(self.typical, 1)
        self.likelihood_weight = jnp.where(data.by_likelihood, 1, trust) * own
        too_little = jnp.clip(residual / jnp.maximum(1, scale), 0, 3)
        self.weight = jnp.where(data.by_likelihood, 1e-6, 1 + too_little**2) * weight
        self.pull = self.weight * _influence(residual / scale) / scale
        at_zero = jnp.where(values < self.floor, 0, self.weight) / scale**2
        self.firmness = jnp.where(residual == 0, at_zero, self.pull / residual)
        self.total = 1e-9 + self.firmness.sum()

    def _residuals(self, fitted: Array) -> Array:
        raw = jnp.maximum(self.values, self.floor) - fitted - self.location
        raw = jnp.where(self.values < self.floor, jnp.minimum(raw, 0), raw)
        return jnp.where(self.counted, raw, 0)

    def slope(self, dot: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Downhill on the loss, and the mean of the Jacobian, which `dot` multiplies by."""
        centre = dot(self.firmness) / self.total
        return dot(self.pull + self.likelihood_weight) - self.pull.sum() * centre, centre

    def loss(self, fitted: Array, shift: Array) -> Array:
        misfit = (self.weight * _loss(self._residuals(fitted + shift) / self.scale)).sum()
        weight = self.likelihood_weight
        return misfit - jnp.where(weight > 0, weight * fitted, 0).sum()
