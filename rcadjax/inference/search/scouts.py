"""Cheap climbs side by side, which only need to tell which maximum a point leads to.

They are L-BFGS on forward differences along the heaviest peak's axes. Each stops as soon as it has
reached the bulk of a known peak.
"""

from typing import NamedTuple

import numpy as np

from rcadjax.frames import axes as linear
from rcadjax.inference.problem.problem import Problem
from rcadjax.inference.search import peaks as known
from rcadjax.inference.state import Peak

_MOST_STEPS, _HISTORY = 30, 10
_LADDER = np.array([0.03, 0.25, 1, 3])  # multiples of the quasi-Newton step
_AT_REST = 0.05  # the gain in log-density that is still expected at a maximum
_CULLS = {7: 8, 13: 4, 19: 2}  # after these steps, only so many of the highest climbs go on
_AXES_AT_ONCE = 512

History = list[tuple[np.ndarray, np.ndarray]]  # steps, and the gradient lost over each


class Ends(NamedTuple):
    """Of the climbs that reached no known peak, highest first."""

    u: np.ndarray
    values: np.ndarray
    at_rest: np.ndarray  # at a maximum, rather than stalled or out of steps


def least_cost(d: int) -> int:
    """Of one climb: three steps, each with a gradient, a line search and a look for a valley."""
    return 3 * (d + len(_LADDER) + 9)


def _gradients(
    problem: Problem, axes: np.ndarray, u: np.ndarray, values: np.ndarray, noise: float
) -> np.ndarray:
    d = problem.dimension
    lengths = np.maximum(0.01, 4 * np.sqrt(problem.precision * np.abs(values) + noise))[:, None]
    ahead = []
    for group in np.array_split(np.arange(d), 1 + d // _AXES_AT_ONCE):
        points = u[:, None] + lengths[..., None] * linear.rows(axes, group)
        ahead.append(problem.evaluate(points.reshape(-1, d)).reshape(len(u), -1))
    slopes = (np.hstack(ahead) - values[:, None]) / lengths
    return np.where(np.isfinite(slopes), slopes, 0)


def _direction(gradient: np.ndarray, history: History, scale: float) -> np.ndarray:
    """The two-loop recursion of Nocedal (1980)."""
    q, factors = gradient, []
    for step, lost in reversed(history):
        factors.append(step @ q / (step @ lost))
        q = q - factors[-1] * lost
    q = scale * q
    for (step, lost), factor in zip(history, reversed(factors), strict=True):
        q = q + (factor - lost @ q / (step @ lost)) * step
    return q


class _Scout:
    """One climb, in whitened coordinates."""

    def __init__(self, reach: float) -> None:
        self.reach, self.scale, self.failures, self.expected = reach, 1.0, 0, np.inf
        self.history: History = []
        self.last: tuple[np.ndarray, np.ndarray] | None = None  # a step, and the gradient before it

    def plan(self, gradient: np.ndarray) -> np.ndarray:
        if self.last is not None:
            step, lost = self.last[0], self.last[1] - gradient
            if step @ lost > 1e-12 * np.linalg.norm(step) * np.linalg.norm(lost):
                self.history = [*self.history[1 - _HISTORY :], (step, lost)]
                self.scale = step @ lost / (lost @ lost)
            else:  # the slope has not eased, so go further
                self.history, self.scale = [], 4 * self.scale
        direction = _direction(gradient, self.history, self.scale)
        self.expected, length = gradient @ direction / 2, np.linalg.norm(direction) + 1e-300
        shortest = 0 if self.history or self.failures else 1
        return direction * np.clip(length, shortest, self.reach) / length

    def settle(self, gradient: np.ndarray, step: np.ndarray | None) -> None:
        self.last = None if step is None else (step, gradient)
        self.failures = self.failures + 1 if step is None else 0
        if step is None:
            longest = self.reach / (np.linalg.norm(gradient) + 1e-300)
            self.history, self.scale = [], min(self.scale, longest) * _LADDER[0] ** 1.5


def climb(
    problem: Problem, peaks: tuple[Peak, ...], u: np.ndarray, values: np.ndarray, noise: float
) -> Ends:
    best, d, u, values = known.heaviest(peaks), problem.dimension, u.copy(), values.copy()
    distances = np.linalg.norm(linear.shrink(u - best.centre, best.axes), axis=1)
    scouts = [_Scout(distance + 10) for distance in distances]
    moving, away, at_rest = np.ones(len(u), bool), np.ones(len(u), bool), np.zeros(len(u), bool)
    levels, tested = np.array([peak.level for peak in peaks]), np.full(len(u), -np.inf)
    for number in range(_MOST_STEPS):
        if not len(rows := np.flatnonzero(moving)):
            break
        gradients = _gradients(problem, best.axes, u[rows], values[rows], noise)
        plans = np.array([scouts[i].plan(g) for i, g in zip(rows, gradients, strict=True)])
        steps = _LADDER[:, None] * plans[:, None]
        points = u[rows, None] + linear.stretch(steps, best.axes)
        found = problem.evaluate(points.reshape(-1, d)).reshape(len(rows), -1)
        # Stop at the first maximum along the line, so as to stay in one basin.
        falls = np.column_stack([found[:, 1:] < found[:, :-1], np.ones(len(rows), bool)])
        first = (falls & (found > values[rows, None])).argmax(1)
        for n, (i, rung) in enumerate(zip(rows, first, strict=True)):
            scout, gain = scouts[i], found[n, rung] - values[i]
            scout.settle(gradients[n], steps[n, rung] if gain > 0 else None)
            if gain > 0:
                u[i], values[i] = points[n, rung], found[n, rung]
            limit = _AT_REST + 3 * noise + 10 * problem.precision * abs(values[i])
            at_rest[i] = number > 0 and scout.failures < 2 and max(scout.expected, gain) < limit
            moving[i] = not at_rest[i] and scout.failures < 3

        nearest = known.log_gaussians(peaks, u[rows]).argmax(0)
        close = (values[rows] > levels[nearest] - d / 2 - 3) & (values[rows] > tested[rows] + 1)
        rows = rows[close | ~moving[rows] | (number == _MOST_STEPS - 1)]
        tested[rows] = values[rows]
        away[rows] = known.homes(problem, peaks, u[rows], values[rows], noise) < 0
        moving &= away
        if number in _CULLS:
            rows = np.flatnonzero(moving)
            slow = rows[np.argsort(-values[rows])][_CULLS[number] :]
            moving[slow] = away[slow] = False
    order = np.flatnonzero(away)[np.argsort(-values[away])]
    return Ends(u[order], values[order], at_rest[order])
