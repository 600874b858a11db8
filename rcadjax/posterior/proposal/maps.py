"""Invertible maps.

`forward` goes from the latent side towards the target, and `inverse` comes back. Both take vectors
along the last axis, and also return the logarithm of their own Jacobian determinant.
"""

from typing import Protocol

import jax.numpy as jnp

from rcadjax.base import AnyArray, Array, node

Mapped = tuple[Array, Array]
_KNOTS = (-0.8, 0.8)
_SMALL = 1e-2  # below which two terms of a series are exact to 1e-11
_LARGEST_EXPONENT = 30.0  # keeps squares finite in float32; points beyond it are never accepted


class Map(Protocol):
    def forward(self, z: Array) -> Mapped: ...

    def inverse(self, y: Array) -> Mapped: ...


@node
class Identity:
    def forward(self, z: Array) -> Mapped:
        return z, jnp.zeros_like(z[..., 0])

    def inverse(self, y: Array) -> Mapped:
        return self.forward(y)


def log_density(warp: Map, y: Array) -> Array:
    """Of y when z is N(0, I), less the constant. It also takes columns, if the map does."""
    z, log_slope = warp.inverse(y)
    return log_slope - (z * z).sum(0) / 2


def _sinh(s: Array) -> tuple[Array, Array]:
    """sinh and its slope."""
    growth = jnp.exp(jnp.clip(s, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    return (growth - 1 / growth) / 2, (growth + 1 / growth) / 2


def _arcsinh(t: Array) -> tuple[Array, Array]:
    root = jnp.sqrt(1 + t * t)
    side = jnp.where(t < 0, -1, 1).astype(t.dtype)
    return side * jnp.log(side * t + root), 1 / root


def _bend(s: AnyArray, angle: Array) -> tuple[Array, Array]:
    """sinh(arcsinh(s) + angle): a hyperbola with slopes e^-angle and e^angle. -angle undoes it."""
    root, (sinh, cosh) = jnp.sqrt(1 + s * s), _sinh(angle)
    return cosh * s + sinh * root, cosh + sinh * s / root


def _log_mean_exp(t: Array) -> Array:
    """log((e^t - 1) / t), for t >= 0."""
    far = jnp.maximum(t, _SMALL)
    return jnp.where(t < _SMALL, t / 2 + t * t / 24, far + jnp.log(-jnp.expm1(-far) / far))


@node
class Radial:
    """|y|^2 grows as expm1(k |z|^2), which gives tails like a Student-t's with 1 / k degrees.

    The typical radius, sqrt(d), stays where it is. It takes one point, or columns.
    """

    spread: AnyArray  # k sqrt(2 d): about the sd that it adds to log |y|^2. Below 0 it counts as 0

    def _k(self, d: int) -> Array:
        return jnp.where(self.spread < 0, 0, self.spread) / (2 * d) ** 0.5

    def _logs(self, t: Array, d: int) -> Mapped:
        """Of |y| / |z|, and of the Jacobian, where t = k |z|^2."""
        own, typical = _log_mean_exp(t) / 2, _log_mean_exp(self._k(d) * d) / 2
        return own - typical, (d - 2) * own + t - d * typical

    def forward(self, z: Array) -> Mapped:
        log_ratio, log_slope = self._logs(self._k(len(z)) * (z * z).sum(0), len(z))
        return z * jnp.exp(jnp.minimum(log_ratio, _LARGEST_EXPONENT))[None], log_slope

    def inverse(self, y: Array) -> Mapped:
        d, k = len(y), self._k(len(y))
        log_ratio, log_slope = self._logs(jnp.log1p(jnp.expm1(k * d) * (y * y).mean(0)), d)
        return y * jnp.exp(-log_ratio)[None], -log_slope


@node
class Marginals:
    """A monotone map of each coordinate, for skew and for light or heavy tails on either side.

    It is the sinh-arcsinh map of Jones and Pewsey, with two bends between the arcsinh and the sinh.
    """

    bends: AnyArray  # (knots, d)
    log_tail: AnyArray  # negative for tails heavier than a Gaussian's
    skew: AnyArray
    log_scale: AnyArray

    def inverse(self, y: Array) -> Mapped:
        z, log_slopes = self.inverse_by_entry(y)
        return z, log_slopes.sum(-1)

    def inverse_by_entry(self, y: Array) -> Mapped:
        s, slope = _arcsinh(y)
        for knot, angle in zip(_KNOTS, self.bends, strict=True):
            bent, factor = _bend(s - knot, angle)
            s, slope = bent - _bend(-knot, angle)[0], slope * factor
        z, factor = _sinh(jnp.exp(self.log_tail - self.log_scale) * s + self.skew)
        log_slope = jnp.log(slope * factor) + self.log_tail
        return jnp.exp(self.log_scale) * z, log_slope

    def forward(self, z: Array) -> Mapped:
        s, slope = _arcsinh(jnp.exp(-self.log_scale) * z)
        s = (s - self.skew) * jnp.exp(self.log_scale - self.log_tail)
        for knot, angle in zip(_KNOTS[::-1], self.bends[::-1], strict=True):
            s, factor = _bend(s + _bend(-knot, angle)[0], -angle)
            s, slope = s + knot, slope * factor
        y, factor = _sinh(s)
        return y, (jnp.log(slope * factor) - self.log_tail).sum(-1)
