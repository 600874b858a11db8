"""Whether the dtype has changed the answer. Some points are evaluated in float64 too."""

import numpy as np

from rcadjax.base import USE_FLOAT64, AnyArray, namespace
from rcadjax.density.device import IMPOSSIBLE
from rcadjax.frames.bounds import Bounds
from rcadjax.inference.checks import mixing as checks
from rcadjax.inference.problem.problem import Problem

_FIRST_LOOK, _SECOND_LOOK = 32, 1024  # draws
# An error in the log-density that is too large, whether or not a moment is seen to move. Without a
# Metropolis test it spoils the differences much sooner.
TOO_COARSE, _TOO_COARSE_TO_DIFFERENCE = 0.25, 0.05


def _in_float64(problem: Problem, x: np.ndarray) -> np.ndarray:
    assert problem.in_float64 is not None
    problem.require(len(x))
    problem.spent += len(x)
    return problem.in_float64(x)


def lost_values(problem: Problem, x: np.ndarray, floor: float = IMPOSSIBLE) -> str:
    """Say so if any of these points, not finite in float32, lies above `floor` in float64."""
    if problem.in_float64 is None:
        return ""
    values = _in_float64(problem, x)
    if not (np.isfinite(values) & (values > floor)).any():
        return ""
    return (
        f"the log-density is not finite in float32 at points where it is in float64. {USE_FLOAT64}"
    )


def changed_moments(problem: Problem, draws: np.ndarray) -> str:
    """Say how reweighting these draws to the float64 density would move them, if it would."""
    if problem.in_float64 is None:
        return ""
    for x in (draws[:_FIRST_LOOK], draws[:_SECOND_LOOK]):
        change = _in_float64(problem, x) - problem.evaluate_raw(x)
        x, change = x[np.isfinite(change)].astype(np.float64), change[np.isfinite(change)]
        # No mean moves by more sds than the sd of the change.
        if len(change) < 2 or change.std() < problem.tolerance / 2:
            return ""
    scores = (x - x.mean(0)) / np.maximum(x.std(0), 1e-300)
    shifts = np.hstack([scores, (scores**2 - 1) / 2]) * (change - change.mean())[:, None]
    shift = np.abs(shifts.mean(0))
    moved = (checks.excess(shifts) > 0) & (shift > problem.tolerance / 2)
    limit = TOO_COARSE if problem.method == "auto" else _TOO_COARSE_TO_DIFFERENCE
    if change.std() < limit and not moved.any():
        return ""
    return (
        f"rounding to float32 changes the log-density by about {change.std():.2g} from draw to "
        f"draw, which moves {problem.name(shift.argmax() % problem.dimension)}. {USE_FLOAT64}"
    )


def piles(bounds: Bounds, x: AnyArray) -> tuple[AnyArray, AnyArray]:
    """For each coordinate, whether the draws pile up on a bound, and whether on a few values."""
    xp, (lower, upper) = namespace(x), bounds.interior(x.dtype)
    distinct = 1 + (xp.diff(xp.sort(x, axis=0), axis=0) != 0).sum(0)
    at_bound = ((x <= lower[None]) | (x >= upper[None])).sum(0)
    return at_bound > len(x) // 50, distinct < min(len(x) // 2, 16)


def piled_up(problem: Problem, x: np.ndarray) -> str:
    """Describe draws that the dtype cannot tell apart, from each other or from a bound."""
    at_bound, alike = piles(problem.bounds, x)
    if at_bound.any():
        return (
            f"the draws of {problem.name(at_bound.argmax())} pile up on a bound. Check the sign of "
            "`logdensity` and that it is proper there; if so, use float64"
        )
    if alike.any():
        count = len(np.unique(x[:, alike.argmax()]))
        return (
            f"the draws of {problem.name(alike.argmax())} take only {count} values in "
            f"{problem.layout.dtype}. Centre and rescale that parameter, or use float64"
        )
    return ""
