"""Bounded parameters as smooth functions of unbounded ones."""

import dataclasses
from types import ModuleType
from typing import Any

import numpy as np

from rcadjax.base import AnyArray
from rcadjax.density.positions import Held, Layout


@dataclasses.dataclass(frozen=True)
class Bounds:
    """x = lower + exp(u), upper - exp(u), or a logistic curve between the two."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    periodic: tuple[int, ...] = ()  # coordinates whose two bounds are one point
    seams: tuple[float, ...] = ()  # where the logistic curve of each ends, as a share of its period
    held: Held = ()  # the coordinates whose bounds were equal, which the other fields leave out

    def without_fixed(self) -> "Bounds":
        """Move each coordinate whose bounds are equal to `held`."""
        free = [i for i, low in enumerate(self.lower) if low != self.upper[i]]
        return Bounds(
            tuple(self.lower[i] for i in free),
            tuple(self.upper[i] for i in free),
            tuple(free.index(i) for i in self.periodic if i in free),
            held=tuple((i, low) for i, low in enumerate(self.lower) if low == self.upper[i]),
        )

    @property
    def boxed(self) -> np.ndarray:
        return np.isfinite(self.lower) & np.isfinite(self.upper)

    @property
    def limited(self) -> np.ndarray:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def _turned(self, x: AnyArray, turns: AnyArray, xp: ModuleType) -> AnyArray:
        """Move each periodic coordinate on by a share of its period, and wrap it into bounds."""
        lower, upper, _, _ = self._sides()
        cyclic, shift = np.isin(np.arange(len(lower)), self.periodic), np.zeros(len(lower))
        shift[cyclic], period = turns, np.where(cyclic, upper - lower, 1)
        lower, period, shift, low, high = (
            np.broadcast_to(row.astype(x.dtype), x.shape)
            for row in (lower, period, shift * period, *self.interior(x.dtype))
        )
        gap = np.finfo(x.dtype).eps * period  # so that a point on the seam has a finite logit
        wrapped = xp.clip(lower + xp.maximum((x - lower + shift) % period, gap), low, high)
        return xp.where(np.broadcast_to(cyclic, x.shape), wrapped, x)

    def wrapped(self, x: np.ndarray) -> np.ndarray:
        return self._turned(x, 0, np) if self.periodic else x

    def constrain(self, u: AnyArray, xp: ModuleType) -> tuple[AnyArray, AnyArray]:
        """Return x, strictly inside the bounds even after rounding, and log |dx/du|."""
        lower, upper, below, above = self._sides()
        one_sided, boxed = below ^ above, below & above

        def row(values: np.ndarray) -> np.ndarray:
            values = values if values.dtype == bool else values.astype(u.dtype)
            return values.reshape((1,) * (u.ndim - 1) + (-1,))

        x, log_slope = u, xp.zeros_like(u)
        if one_sided.any():
            # Where x stops short of overflow its Jacobian must stop too, or it would make mass.
            power = xp.minimum(u, float(np.log(np.finfo(u.dtype).max)) - 1)
            edge, direction = np.where(below, lower, upper), np.where(below, 1.0, -1.0)
            x = xp.where(row(one_sided), row(edge) + row(direction) * xp.exp(power), x)
            log_slope = xp.where(row(one_sided), power, log_slope)
        if boxed.any():
            width = np.where(boxed, upper - lower, 1.0)
            odds = xp.exp(-xp.abs(u))
            gap = row(width) * odds / (1 + odds)
            x = xp.where(row(boxed), xp.where(u < 0, row(lower) + gap, row(upper) - gap), x)
            logistic = row(np.log(width)) - xp.abs(u) - 2 * xp.log1p(odds)
            log_slope = xp.where(row(boxed), logistic, log_slope)
        if any(self.seams):
            x = self._turned(x, self.seams, xp)
        if below.any() or above.any():
            x = xp.clip(x, *map(row, self.interior(u.dtype)))
        return x, log_slope.sum(-1)

    def unconstrain(self, x: AnyArray, xp: ModuleType) -> AnyArray:
        if any(self.seams):
            x = self._turned(x, np.negative(self.seams), xp)
        lower, upper, below, above = (
            np.broadcast_to(side, x.shape) for side in self._sides(x.dtype)
        )
        from_lower = xp.log(xp.where(below, x - lower, 1))
        from_upper = xp.log(xp.where(above, upper - x, 1))
        return xp.where(below | above, xp.where(below, from_lower - from_upper, from_upper), x)

    def _sides(self, dtype: Any = np.float64) -> tuple[np.ndarray, ...]:
        """The bounds with zero for a missing one, and where each is present."""
        lower, upper = np.array(self.lower, dtype), np.array(self.upper, dtype)
        below, above = np.isfinite(lower), np.isfinite(upper)
        return np.where(below, lower, 0), np.where(above, upper, 0), below, above

    def interior(self, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        """The nearest numbers of `dtype` strictly inside the bounds."""
        lower, upper = np.array(self.lower, dtype), np.array(self.upper, dtype)
        tiny = np.finfo(dtype).tiny  # devices flush anything smaller to zero
        return (
            np.where(lower == 0, tiny, np.nextafter(lower, upper)),
            np.where(upper == 0, -tiny, np.nextafter(upper, lower)),
        )

    def check_inside(self, x: np.ndarray, layout: Layout, name: str) -> None:
        x = np.atleast_2d(x)
        outside = (x <= np.array(self.lower)) | (x >= np.array(self.upper))
        if outside.any():
            particle, i = np.argwhere(outside)[0]
            raise ValueError(
                f"`{name}` has {layout.names()[i]} = {x[particle, i]:g}, which is not strictly "
                f"inside its `bounds` ({self.lower[i]:g}, {self.upper[i]:g}). Move the start."
            )
