"""The scales of a log-density around one point, from its values alone."""

from typing import NamedTuple

import numpy as np

from rcadjax.inference.problem import Problem
from rcadjax.inference.whitening import axis_rows, spectral

_ROWS = 256  # axes probed at once
_MOST_GROWTH = 1e12


class Scales(NamedTuple):
    factor: np.ndarray  # of each axis, so that f bends by about 1 over its length
    bend: np.ndarray  # the signed second difference of f that was found
    unbent: np.ndarray  # no bend however far out: flat, or a straight slope
    blocked: np.ndarray  # not finite on one side, however close in


def reach(problem: Problem, value: float) -> float:
    """How many standard deviations a probe must span for its bend to stand clear of rounding."""
    return max(1.0, 300 * problem.precision * abs(value)) ** 0.5


def both_sides(
    problem: Problem, centre: np.ndarray, axes: np.ndarray, indices: np.ndarray, length: np.ndarray
) -> np.ndarray:
    """The log-density at centre + and - length * axis, shaped (2, len(indices))."""
    values = []
    for start in range(0, len(indices), _ROWS):
        part = slice(start, start + _ROWS)
        shifts = length[part, None] * axis_rows(axes, indices[part])
        values.append(problem.evaluate(centre + np.concatenate([shifts, -shifts])).reshape(2, -1))
    return np.concatenate(values, axis=1)


def find_scales(problem: Problem, centre: np.ndarray, axes: np.ndarray, value: float) -> Scales:
    """Search each axis for the length over which f bends by about 1.

    Differences this wide see through rounding, solver noise and a curvature of zero at the centre.
    """
    d, span = problem.dimension, reach(problem, value)
    length, bend = np.full(d, span), np.zeros(d)
    short, long = np.zeros(d), np.full(d, np.inf)
    active = np.arange(d)
    for _ in range(40):
        sides = both_sides(problem, centre, axes, active, length[active])
        bend[active] = (2 * value - sides.sum(0)) / span**2
        size = np.where(np.isfinite(bend), np.abs(bend), np.inf)
        # Far along a straight slope, a bend below the rounding of the two ends is no bend.
        size[active] *= ~(size[active] * span**2 < 10 * problem.precision * np.abs(sides).sum(0))
        short, long = np.where(size < 0.3, length, short), np.where(size > 3, length, long)
        searching = ((size < 0.3) | (size > 3)) & (long > 1.3 * short) & (short < _MOST_GROWTH)
        active = np.flatnonzero(searching)
        if not len(active):
            break
        guess = length / np.sqrt(np.clip(size, 1 / 64, 64))
        bracketed = (short > 0) & np.isfinite(long)
        middle = np.sqrt(short * np.where(bracketed, long, 0))
        length = np.where(searching, np.where(bracketed, middle, guess), length)
    unbent = short >= _MOST_GROWTH
    settled = (size >= 0.3) & (size <= 3)
    # Up against a wall, the probe shrinks to nothing, or into the rounding of the centre.
    lost = short[:, None] * np.abs(axes) if axes.ndim == 2 else (short * np.abs(axes))[:, None]
    grain = problem.precision * np.abs(centre[None] if axes.ndim == 2 else centre[:, None])
    blocked = ~settled & np.isfinite(long) & (lost <= 2 * grain).all(1)
    factor = np.where(settled, length / np.sqrt(np.clip(size, 0.3, 3)), short) / span
    factor = np.where(unbent | blocked | (factor == 0), 1.0, factor)
    return Scales(factor, np.where(settled, bend, 0), unbent, blocked)


def decorrelation(
    problem: Problem, centre: np.ndarray, axes: np.ndarray, value: float
) -> np.ndarray:
    """H^(-1/2), for a finite-difference Hessian H along axes that have been scaled already."""
    d, length = problem.dimension, reach(problem, value) / 2
    single = 2 * value - both_sides(problem, centre, axes, np.arange(d), np.full(d, length)).sum(0)
    hessian = np.diag(single)
    first, second = np.triu_indices(d, 1)
    for start in range(0, len(first), 16 * _ROWS):
        i, j = first[start : start + 16 * _ROWS], second[start : start + 16 * _ROWS]
        shifts = length * (axes[i] + axes[j])
        values = problem.evaluate(centre + np.concatenate([shifts, -shifts])).reshape(2, -1)
        with np.errstate(invalid="ignore"):
            hessian[i, j] = hessian[j, i] = (2 * value - values.sum(0) - single[i] - single[j]) / 2
    hessian = np.where(np.isfinite(hessian), hessian / length**2, np.eye(d))
    # The floor lets one round lengthen an axis a hundredfold. The next round measures it afresh.
    return spectral(hessian, lambda values: np.clip(np.abs(values), 1e-4, 1e4) ** -0.5)
