"""Whether the dtype has changed the answer. Some points are evaluated in float64 too."""

import numpy as np

from rcadjax.base import USE_FLOAT64
from rcadjax.density.device import IMPOSSIBLE
from rcadjax.inference.problem import errors
from rcadjax.inference.problem.problem import Problem

_FIRST_LOOK, _SECOND_LOOK = 32, 1024  # draws
# An error in the log-density that is too large, whether or not a moment is seen to move. Without a
# Metropolis test it spoils the differences much sooner.
TOO_COARSE, _TOO_COARSE_TO_DIFFERENCE = 0.25, 0.05


def _in_float64(problem: Problem, x: np.ndarray) -> np.ndarray | None:
    if problem.in_float64 is None:
        return None
    problem.require(len(x))
    problem.spent += len(x)
    return problem.in_float64(x)


def lost_values(problem: Problem, x: np.ndarray, floor: float = IMPOSSIBLE) -> str:
    """Say so if any of these points, not finite in float32, lies above `floor` in float64."""
    values = _in_float64(problem, x)
    if values is None or not (np.isfinite(values) & (values > floor)).any():
        return ""
    return (
        f"the log-density is not finite in float32 at points where it is in float64. {USE_FLOAT64}"
    )


def changed_moments(problem: Problem, draws: np.ndarray) -> str:
    """Say how reweighting these draws to the float64 density would move them, if it would."""
    for x in (draws[:_FIRST_LOOK], draws[:_SECOND_LOOK]):
        if (exact := _in_float64(problem, x)) is None:
            return ""
        change = exact - problem.evaluate_raw(x)
        x, change = x[np.isfinite(change)].astype(np.float64), change[np.isfinite(change)]
        # No mean moves by more sds than the sd of the change.
        if len(change) < 2 or change.std() < problem.tolerance / 2:
            return ""
    scores = (x - x.mean(0)) / np.maximum(x.std(0), 1e-300)
    shifts = np.hstack([scores, (scores**2 - 1) / 2]) * (change - change.mean())[:, None]
    shift = np.abs(shifts.mean(0))
    moved = (errors.excess(shifts) > 0) & (shift > problem.tolerance / 2)
    limit = TOO_COARSE if problem.method == "auto" else _TOO_COARSE_TO_DIFFERENCE
    if change.std() < limit and not moved.any():
        return ""
    return (
        f"rounding to float32 changes the log-density by about {change.std():.2g} from draw to "
        f"draw, which moves {problem.name(shift.argmax() % problem.dimension)}. {USE_FLOAT64}"
    )
