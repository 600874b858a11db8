"""Curves, their priors, and data simulated from them in unit noise."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from experiments.efficiency.shape import EXACT
from experiments.small_fits import grid

TIMES = (np.arange(32) / 32).astype(np.float32)  # on the edges of the grid's cells
_STRENGTHS = (0, 2, 3, 4, 5, 6, 8, 12, 25)  # the length of the signal, less its mean


class Range(NamedTuple):
    low: float
    high: float
    scale: bool = False  # whether it may have a log-uniform prior


class Kind(NamedTuple):
    curve: Callable[..., Any]  # of an array module, the times and each parameter
    ranges: tuple[Range, ...]  # the first is the signal's size


_SIZE, _RATE = Range(1e-4, 100, True), Range(1e-2, 300, True)
_PLACE, _LEVEL = Range(0, 1), Range(-20, 20)


def _bump(xp: Any, gap: Any) -> Any:
    return xp.exp(-((gap / 0.04) ** 2) / 2)


TUNING = {
    "line": Kind(lambda xp, t, a, at: a * _bump(xp, t - at), (_SIZE, _PLACE)),
    "line on a level": Kind(
        lambda xp, t, a, at, width, level: level + a * xp.exp(-(((t - at) / width) ** 2) / 2),
        (_SIZE, _PLACE, Range(0.02, 0.3, True), _LEVEL),
    ),
    "decay": Kind(lambda xp, t, a, k, level: level + a * xp.exp(-k * t), (_SIZE, _RATE, _LEVEL)),
    "saturation": Kind(lambda xp, t, a, k: -a * xp.expm1(-k * t), (_SIZE, _RATE)),
    "dose response": Kind(
        lambda xp, t, a, half, slope: a / (1 + (half / 10 ** (4 * t - 2)) ** slope),
        (_SIZE, Range(1e-4, 1e4, True), Range(0.3, 4)),
    ),
    "step": Kind(lambda xp, t, a, at, level: level + a * (t > at), (_SIZE, _PLACE, _LEVEL)),
    "period": Kind(
        lambda xp, t, a, cycles, phase: a * xp.sin(2 * np.pi * (cycles * t + phase)),
        (_SIZE, Range(0.5, 12, True), _PLACE),
    ),
    "dip": Kind(
        lambda xp, t, a, at, width: -a / (1 + ((t - at) / width) ** 2),
        (_SIZE, _PLACE, Range(0.01, 1, True)),
    ),
    "flare": Kind(
        lambda xp, t, a, at, k: a * (t > at) * xp.exp(-k * abs(t - at)),
        (_SIZE, _PLACE, Range(0.5, 100, True)),
    ),
    "enzyme": Kind(lambda xp, t, a, half: a * t / (half + t), (_SIZE, Range(1e-3, 1e2, True))),
    "power law": Kind(
        lambda xp, t, a, power, level: level + a * (t + 0.1) ** power, (_SIZE, Range(-2, 3), _LEVEL)
    ),
    "logistic growth": Kind(
        lambda xp, t, a, at, k, level: level + a * (1 + xp.tanh(k * (t - at))) / 2,
        (_SIZE, _PLACE, Range(1, 100, True), _LEVEL),
    ),
    "hinge": Kind(lambda xp, t, a, at: a * xp.maximum(t - at, 0), (_SIZE, _PLACE)),
    "ringing": Kind(
        lambda xp, t, a, cycles, k: a * xp.exp(-k * t) * xp.cos(2 * np.pi * cycles * t),
        (_SIZE, Range(0.5, 12, True), Range(0.1, 30, True)),
    ),
    "absorption": Kind(
        lambda xp, t, a, rise, fall: -a * xp.expm1(-rise * t) * xp.exp(-fall * t),
        (_SIZE, _RATE, Range(0.1, 30, True)),
    ),
}
# These were written once the search had been tuned on those, and have not changed it.
UNSEEN = {
    "doublet": Kind(
        lambda xp, t, a, at, ratio: a * (_bump(xp, t - at) + ratio * _bump(xp, t - at - 0.2)),
        (_SIZE, _PLACE, Range(0, 2)),
    ),
    "transit": Kind(
        lambda xp, t, a, at, half, level: level - a / (1 + ((t - at) / half) ** 4),
        (_SIZE, _PLACE, Range(0.03, 0.3, True), _LEVEL),
    ),
    "stretched decay": Kind(
        lambda xp, t, a, k, power: a * xp.exp(-((k * (t + 0.01)) ** power)),
        (_SIZE, _RATE, Range(0.3, 2)),
    ),
    "inhibition": Kind(
        lambda xp, t, a, half, level: level + a * half / (half + t),
        (_SIZE, Range(1e-3, 1e2, True), _LEVEL),
    ),
    "Gompertz": Kind(
        lambda xp, t, a, lag, k: a * xp.exp(-lag * xp.exp(-k * t)),
        (_SIZE, Range(0.1, 100, True), Range(0.1, 100, True)),
    ),
    "logarithm": Kind(lambda xp, t, a, k: a * xp.log1p(k * t), (_SIZE, _RATE)),
    "threshold": Kind(
        lambda xp, t, a, at, slope: a * (t > at) * (1 + slope * (t - at)),
        (_SIZE, _PLACE, Range(-2, 2)),
    ),
    "beat": Kind(
        lambda xp, t, a, cycles: a * xp.sin(np.pi * cycles * t) ** 2, (_SIZE, Range(0.2, 12, True))
    ),
}
KINDS = TUNING | UNSEEN


@dataclasses.dataclass(frozen=True)
class Model:
    """A kind of curve under one form of prior. A parameter with a log-uniform one is its log."""

    name: str
    logarithmic: bool

    @property
    def _logs(self) -> list[bool]:
        return [self.logarithmic and one.scale for one in KINDS[self.name].ranges]

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        pairs = zip(KINDS[self.name].ranges, self._logs, strict=True)
        low, high = np.array([np.log(one[:2]) if log else one[:2] for one, log in pairs]).T
        return low, high

    def curve(self, x: Any, xp: Any = jnp) -> Any:
        """Of one position, or of rows."""
        own = (x[..., i : i + 1] for i in range(x.shape[-1]))
        values = (xp.exp(v) if log else v for v, log in zip(own, self._logs, strict=True))
        return KINDS[self.name].curve(xp, TIMES, *values)

    def logdensity(self, x: Any, data: Any, xp: Any = jnp) -> Any:
        return -((data - self.curve(x, xp)) ** 2).sum(-1) / 2

    def truth(self, data: np.ndarray) -> tuple[np.ndarray, float]:
        """Exact draws, and the log evidence. The grid is in the log of every scale."""
        in_logs = Model(self.name, True)
        plain = np.array(in_logs._logs) & (not self.logarithmic)
        at = functools.partial(_on_rows, in_logs, data=data)
        x, log_evidence = grid.truth(
            lambda x: np.asarray(at(x)) + x @ plain, *in_logs.bounds, EXACT
        )
        return np.where(plain, np.exp(x), x), log_evidence

    def is_flat(self, x: np.ndarray) -> np.ndarray:
        """Whether each row lies on the plateau, where the noise hides any shape."""
        return self.curve(x, np).var(-1) * len(TIMES) < 1


_on_rows = jax.jit(Model.logdensity, static_argnums=0)


class Task(NamedTuple):
    model: Model
    data: np.ndarray
    start: np.ndarray


def draw(number: int, names: list[str]) -> Task:
    """The truth has a shape that these times can show. The start is anywhere in the box."""
    rng = np.random.default_rng(number)
    model = Model(names[number % len(names)], number // len(names) % 3 > 0)
    logs, (low, high) = Model(model.name, True), model.bounds
    truths = rng.uniform(*logs.bounds, (20, len(low)))
    truths[:, 0] = 0  # a size of 1
    unit = logs.curve(truths, np)
    best = np.argsort(unit.std(1))[rng.integers(12, 20)]
    size = max(rng.choice(_STRENGTHS), 1e-3) / (unit[best].std() * len(TIMES) ** 0.5)
    truths[best, 0] = np.log(min(size, _SIZE.high / 2))
    data = rng.normal(logs.curve(truths[best], np)).astype(np.float32)
    return Task(model, data, low + (high - low) * rng.uniform(0.05, 0.95, len(low)))
