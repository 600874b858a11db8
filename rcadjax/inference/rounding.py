"""Whether float32 has changed the answer, judged by evaluating some points in float64 too."""

import numpy as np

from rcadjax.base import USE_FLOAT64
from rcadjax.inference import diagnostics
from rcadjax.inference.problem import Problem

_FIRST_LOOK, _SECOND_LOOK = 32, 1024  # draws
_TOO_COARSE = 0.05  # an error of this size spoils differences, even if it moves no moment


def _in_float64(problem: Problem, u: np.ndarray) -> np.ndarray:
    assert problem.in_float64 is not None
    problem.require(len(u))
    problem.spent += len(u)
    x, log_jacobian = problem.bounds.constrain(u.astype(np.float64), np)
    return problem.in_float64(x) + log_jacobian


def lost_values(problem: Problem, u: np.ndarray, floor: float = -1e30) -> str:
    """Describe any of these points, not finite in float32, that lies above `floor` in float64."""
    if problem.in_float64 is None or not len(u):
        return ""
    values = _in_float64(problem, u)
    if not (np.isfinite(values) & (values > floor)).any():
        return ""
    return (
        f"the log-density is not finite in float32 at points where it is in float64. {USE_FLOAT64}"
    )


def changed_moments(problem: Problem, u: np.ndarray) -> str:
    """Describe how reweighting these draws to the float64 density would move them, if it would."""
    if problem.in_float64 is None:
        return ""
    for points in (u[:_FIRST_LOOK], u[:_SECOND_LOOK]):
        change = _in_float64(problem, points) - problem.evaluate(points)
        points, change = points[np.isfinite(change)], change[np.isfinite(change)]
        # No mean moves by more sds than the sd of the change.
        if len(change) < 2 or change.std() < problem.tolerance / 2:
            return ""
    z = (points - points.mean(0)) / points.std(0)
    shifts = np.hstack([z, (z * z - 1) / 2]) * (change - change.mean())[:, None]
    noise = diagnostics.significance(shifts.shape[1]) * shifts.std(0) / np.sqrt(len(z))
    shift = np.abs(shifts.mean(0))
    if change.std() < _TOO_COARSE and not (shift > np.maximum(noise, problem.tolerance)).any():
        return ""
    return (
        f"rounding to float32 changes the log-density by about {change.std():.2g} from draw to "
        f"draw, which moves {problem.name(shift.argmax() % problem.dimension)}. {USE_FLOAT64}"
    )
