"""What a run reports, with flat positions. It is in the lasting part of a checkpoint."""

import dataclasses
from typing import Any

import numpy as np

from rcadjax.base import Replaceable
from rcadjax.results.outputs import Outputs


@dataclasses.dataclass(frozen=True)
class Point:
    """Flat positions in the user's units, usually one, and the user's own log-density there."""

    x: np.ndarray
    values: np.ndarray

    def rows(self, chosen: Any) -> "Point":
        return Point(self.x[chosen], self.values[chosen])


def as_points(draws: tuple[np.ndarray, ...], kept: tuple[Outputs, ...]) -> list[Point]:
    return [Point(x, outputs.values) for x, outputs in zip(draws, kept, strict=False)]


def highest(*points: Point | None) -> Point | None:
    """The row with the highest finite value among all of these."""
    best = None
    for found in filter(None, points):
        values = np.where(np.isfinite(found.values), found.values, -np.inf)
        if values[row := values.argmax()] > (-np.inf if best is None else best.values[0]):
            best = found.rows([row])
    return best


@dataclasses.dataclass(frozen=True)
class Weighed:
    """The modes as they are reported."""

    weights: np.ndarray
    x: np.ndarray  # the median of each
    separation: np.ndarray  # in each coordinate, the range of the medians over the sd within a mode


@dataclasses.dataclass(frozen=True)
class Evidence:
    value: float = np.nan  # the log of the density's integral
    error: float = np.nan
    remark: str = ""  # why there is none, and whatever else is worth a word but no warning


@dataclasses.dataclass(frozen=True)
class Outcome(Replaceable):
    """What a call reports, with flat positions. `Result` describes the fields."""

    draws: tuple[np.ndarray, ...]
    obstacle: str
    remark: str
    bias: np.ndarray | None
    invalid_position: np.ndarray | None
    num_evaluations: int
    num_warmup_evaluations: int
    num_invalid: int
    num_divergences: int
    evidence: Evidence = Evidence()
    modes: Weighed | None = None
    periods: np.ndarray | None = None  # (2, d): the bounds of each periodic coordinate, or NaN
    kept: tuple[Outputs, ...] = ()  # for each draw; none in a file that predates them
    best: Point | None = None
    num_probes: int | None = None  # that the search drew from the prior, if the file says
    num_climbs: int | None = None  # likewise
