"""The best fit: the maximum of the user's own log-density, by L-BFGS on central differences.

The climbs that found the modes included the bounds' Jacobian, and stopped a little short.
"""

import numpy as np

from rcadjax.frames import axes as linear
from rcadjax.inference.problem.problem import Problem
from rcadjax.inference.state import Run, Stage
from rcadjax.results.outcome import Point
from rcadjax.results.outputs import Outputs

_LADDER = np.array([16, 4, 2, 1, 1 / 2, 1 / 4, 1 / 16, 1 / 128])  # multiples of a step, to try
_LONGEST_STEP = 3.0  # in standard deviations, for each coordinate
_SMALLEST_GAIN = 1e-5
# A density with no maximum would climb for ever. A climb gets at least so many rounds, and goes on
# to the most only while it costs under this share of the run.
_FEWEST_ROUNDS, _MOST_ROUNDS, _SHARE = 20, 100, 0.03
_MOST_CLIMBS = 4
_MARGIN = 2.0  # a mode that starts further below the best, and 1/2 more for each bound, is left
_AXES_AT_ONCE = 512


def highest(*points: Point | None) -> Point | None:
    """The row with the highest finite value among all of these."""
    best = None
    for found in filter(None, points):
        values = np.where(np.isfinite(found.values), found.values, -np.inf)
        if values[row := values.argmax()] > (-np.inf if best is None else best.values[0]):
            best = Point(found.x[row : row + 1], found.values[row : row + 1])
    return best


def of_draws(draws: tuple[np.ndarray, ...], outputs: tuple[Outputs, ...]) -> Point | None:
    return highest(*(Point(x, one.values) for x, one in zip(draws, outputs, strict=True)))


def _values(problem: Problem, u: np.ndarray) -> np.ndarray:
    values = problem.evaluate_raw(problem.positions(u))
    return np.where(np.isfinite(values), values, -np.inf)


def _slopes(
    problem: Problem, u: np.ndarray, value: float, axes: np.ndarray, length: float
) -> np.ndarray:
    """Beside a wall the difference is one-sided, and counts only if it leads away."""
    groups = np.array_split(np.arange(len(u)), 1 + len(u) // _AXES_AT_ONCE)
    shifts = (length * linear.rows(axes, group) for group in groups)
    sides = [_values(problem, u + np.concatenate([s, -s])).reshape(2, -1) for s in shifts]
    ahead, behind = np.concatenate(sides, axis=1) - value
    away = np.maximum(ahead, 0) - np.maximum(behind, 0)
    return np.where(np.isfinite(ahead + behind), (ahead - behind) / 2, away) / length


def _direction(slopes: np.ndarray, pairs: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The two-loop recursion, over each earlier step and the slope that it lost."""
    direction, weights = slopes, []
    for step, lost in reversed(pairs):
        weights.append(step @ direction / (step @ lost))
        direction = direction - weights[-1] * lost
    for (step, lost), weight in zip(pairs, reversed(weights), strict=True):
        direction = direction + (weight - lost @ direction / (step @ lost)) * step
    return direction / max(1, np.linalg.norm(direction) / _LONGEST_STEP / len(slopes) ** 0.5)


def _climb(problem: Problem, run: Run, u: np.ndarray, value: float, axes: np.ndarray) -> Point:
    affordable = _SHARE * run.num_evaluations / (2 * len(u) + len(_LADDER))
    pairs: list[tuple[np.ndarray, np.ndarray]] = []
    step = before = np.zeros(len(u))
    stalled, reach = False, 1.0
    for _ in range(int(np.clip(affordable, _FEWEST_ROUNDS, _MOST_ROUNDS))):
        noise = problem.precision * (1 + abs(value)) + run.roughness
        spacing = np.spacing(np.abs(u).astype(problem.layout.dtype)) / linear.spread(axes)
        length = min(max((3 * noise) ** (1 / 3) * reach**0.5, 8 * spacing.max()), 1)
        slopes = _slopes(problem, u, value, axes, length)
        if step @ (before - slopes) > 0:
            pairs.append((step, before - slopes))
        steps = np.outer(reach * _LADDER, _direction(slopes, pairs))
        tried = u + linear.stretch(steps, axes)
        values = _values(problem, tried)
        gain, step, before = values[best := values.argmax()] - value, steps[best], slopes
        if gain > 0:
            u, value = tried[best], values[best]
        else:
            step, pairs = 0 * step, []
        # Where a wall or a sharp bend foils every step, shorter ones close in on it.
        blocked = not gain > 0 and np.abs(steps[-1] @ slopes) > _SMALLEST_GAIN
        reach = reach * _LADDER[-1] if blocked else min(4 * reach, 1)
        if stalled and gain < _SMALLEST_GAIN:
            break
        stalled = gain < _SMALLEST_GAIN and not blocked
    return Point(problem.positions(u[None]), np.array([value]))


def advance(problem: Problem, run: Run) -> Run:
    """Climb from the highest modes, each from its top or from a draw that is higher still."""
    starts, drawn = np.array([peak.top for peak in run.peaks]), of_draws(run.draws, run.kept)
    with problem.exploring("The climb to the best fit was trying points that no draw had reached."):
        values = _values(problem, starts)
        if drawn is not None:
            u = problem.bounds.unconstrain(drawn.x.astype(np.float64), np)
            gaps = [np.linalg.norm(linear.shrink(u - p.centre, p.axes)) for p in run.peaks]
            if drawn.values[0] > values[home := np.argmin(gaps)]:
                starts[home], values[home] = u[0], _values(problem, u)[0]
        best, margin = drawn, _MARGIN + problem.bounds.limited.sum() / 2
        for k in np.argsort(-values, kind="stable")[:_MOST_CLIMBS]:
            if values[k] > (-np.inf if best is None else best.values[0] - margin):
                best = highest(best, _climb(problem, run, starts[k], values[k], run.peaks[k].axes))
    return run.replace(best=best, stage=Stage.DRAW)
