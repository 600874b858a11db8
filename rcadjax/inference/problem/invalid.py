"""Points at which the log-density is not finite: keep one, and describe it."""

import numpy as np

from rcadjax.inference.problem.problem import Problem
from rcadjax.inference.state import Run
from rcadjax.results.outcome import Point

_MOST_NAMES = 20


def is_fault(point: Point | None) -> bool:
    """NaN or +inf. A -inf is the user's own way to say that a point is impossible."""
    return point is not None and not point.values[0] < 0


def note(run: Run, count: int, x: np.ndarray, value: np.ndarray) -> Run:
    """Count so many invalid values, one of them at `x`. The first fault is the one kept."""
    point = Point(x[None], value[None])
    if count and (run.invalid is None or (is_fault(point) and not is_fault(run.invalid))):
        run = run.replace(invalid=point)
    return run.replace(num_invalid=run.num_invalid + count)


def describe(problem: Problem, run: Run) -> str:
    message = f"the log-density gave no usable value in {run.num_invalid:,} particle steps"
    if run.invalid is None:
        return message
    pairs = zip(problem.layout.names(), run.invalid.x[0], strict=True)
    shown = [f"{name} = {x:.6g}" for name, x in pairs]
    more = ", ..." if len(shown) > _MOST_NAMES else ""
    return f"{message}, such as {run.invalid.values[0]} at {', '.join(shown[:_MOST_NAMES])}{more}"
