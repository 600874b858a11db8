"""Bounded parameters as smooth functions of unbounded ones."""

import dataclasses
import functools
from types import ModuleType
from typing import Any

import numpy as np

from rcadjax.base import AnyArray
from rcadjax.density import curve
from rcadjax.density.positions import Held, Layout

# Bounds this many times the start would cost it two digits, or leave u = O(1) of no use as a scale.
_COSTLY, _WIDE = 100, 1000


@dataclasses.dataclass(frozen=True)
class Bounds:
    """x = lower + exp(u), upper - exp(u), or a logistic curve between the two.

    Where wide bounds lie around zero, `through_zero` moves it to a `curve` that keeps all digits.
    """

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    periodic: tuple[int, ...] = ()  # coordinates whose two bounds are one point
    seams: tuple[float, ...] = ()  # where the logistic curve of each ends, as a share of its period
    held: Held = ()  # the coordinates whose bounds were equal, which the other fields leave out
    stretch: tuple[float, ...] = ()  # the `unit` of each coordinate, or 0 if it is not moved

    def without_fixed(self) -> "Bounds":
        """Move each coordinate whose bounds are equal to `held`."""
        free = [i for i, low in enumerate(self.lower) if low != self.upper[i]]
        return Bounds(
            tuple(self.lower[i] for i in free),
            tuple(self.upper[i] for i in free),
            tuple(free.index(i) for i in self.periodic if i in free),
            held=tuple((i, low) for i, low in enumerate(self.lower) if low == self.upper[i]),
        )

    def through_zero(self, start: np.ndarray) -> "Bounds":
        """Move the curves that would round the `start`. Between the widest, u is all but x."""
        lower, upper = np.array([self.lower, self.upper])
        moved = self.limited & (lower < 0) & (upper > 0)
        moved[list(self.periodic)] = False
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = 1 / (1 / upper - 1 / lower)
        moved &= slope > _COSTLY * np.where(np.abs(start) > 0, np.abs(start), 1)
        units = np.where(slope > _WIDE * np.fmax(np.abs(start), 1), slope, 1)
        stretch = np.where(moved, units, 0).tolist() if moved.any() else []
        return dataclasses.replace(self, stretch=tuple(stretch))

    @property
    def _moved(self) -> np.ndarray:
        return np.array(self.stretch or [0] * len(self.lower)) > 0

    @property
    def unit(self) -> np.ndarray:
        """The length in u of one unit of log or logit."""
        return np.maximum(self.stretch or [1.0] * len(self.lower), 1)

    @property
    def logarithmic(self) -> np.ndarray:
        """Where u is a log or a logit, and so has a scale of its own."""
        return self.limited & (self.unit == 1)

    def _curve(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The arguments of `curve`, with harmless ones for the coordinates that have none."""
        a, b = np.where(self._moved, np.abs([self.lower, self.upper]), 1)
        return a, b, self.unit

    def from_logit(self, logits: AnyArray) -> AnyArray:
        """The u of points at these log-odds across the box."""
        a, b, unit = self._curve()
        shift = np.log(np.where(self.boxed, b, 1)) - np.log(np.where(self.boxed, a, 1))
        return (logits + curve.row(logits, shift)) * curve.row(logits, unit)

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

    def gathered(self, x: np.ndarray) -> np.ndarray:
        """Rows of one mode, with each periodic coordinate moved by whole periods into one piece.

        A mode that lies across its bounds is put at the lower one.
        """
        x = x.copy()
        for i in self.periodic:
            period = self.upper[i] - self.lower[i]
            turns = (x[:, i] - self.lower[i]) / period
            middle = np.angle(np.exp(2j * np.pi * turns).mean()) / (2 * np.pi) % 1
            laps = np.round(turns - middle)
            x[:, i] -= period * (laps + (np.mean(laps < 0) > 0.25))
        return x

    def constrain(self, u: AnyArray, xp: ModuleType) -> tuple[AnyArray, AnyArray]:
        """Return x, strictly inside the bounds even after rounding, and log |dx/du|."""
        lower, upper, below, above = self._sides()
        one_sided, boxed = (below ^ above) & ~self._moved, below & above & ~self._moved
        row = functools.partial(curve.row, u)
        x, log_slope = u, xp.zeros_like(u)
        if one_sided.any():
            # Where x stops short of overflow its Jacobian must stop too, or it would make mass.
            power = xp.minimum(u, float(np.log(np.finfo(u.dtype).max)) - 1)
            edge, direction = np.where(below, lower, upper), np.where(below, 1.0, -1.0)
            x = xp.where(row(one_sided), row(edge) + row(direction) * xp.exp(power), x)
            log_slope = xp.where(row(one_sided), power, log_slope)
        if boxed.any():
            width = curve.cast(np.where(boxed, upper, 1) - lower * boxed, u.dtype).astype(float)
            odds = xp.exp(-xp.abs(u))
            gap = row(width) * odds / (1 + odds)
            x = xp.where(row(boxed), xp.where(u < 0, row(lower) + gap, row(upper) - gap), x)
            logistic = row(np.log(width)) - xp.abs(u) - 2 * xp.log1p(odds)
            log_slope = xp.where(row(boxed), logistic, log_slope)
        if self._moved.any():
            moved, moved_slope = curve.forward(u, *self._curve(), xp)
            x = xp.where(row(self._moved), moved, x)
            log_slope = xp.where(row(self._moved), moved_slope, log_slope)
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
        u = xp.where(below | above, xp.where(below, from_lower - from_upper, from_upper), x)
        if not self.stretch:
            return u
        moved = curve.row(x, self._moved)
        return xp.where(moved, curve.inverse(xp.where(moved, x, 0), *self._curve(), xp), u)

    def _sides(self, dtype: Any = np.float64) -> tuple[np.ndarray, ...]:
        """The bounds with zero for a missing one, and where each is present."""
        lower, upper = curve.cast(self.lower, dtype), curve.cast(self.upper, dtype)
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        return np.where(below, lower, 0), np.where(above, upper, 0), below, above

    def interior(self, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        """The nearest numbers of `dtype` strictly inside the bounds."""
        lower, upper = curve.cast(self.lower, dtype), curve.cast(self.upper, dtype)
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
