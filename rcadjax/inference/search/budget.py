"""A plan for a `max_evaluations` that is too small for the whole run.

The checks come first, and the search for modes gets what they leave. The run keeps its state from
before the first economy, so that a larger budget goes on to the draws of an unbroken run.
"""

import math

from rcadjax.inference.checks import mixing as checks
from rcadjax.inference.problem import roughness
from rcadjax.inference.problem.problem import Problem
from rcadjax.inference.state import Run

_WITH_CHECKS = 1.015  # evaluations for each particle in a sweep, with audits and follow-ups
_RENEWING = 4  # sweeps that renew the particles in a Gaussian's tails, unless it fits exactly


def for_sweeps(problem: Problem, run: Run) -> int:
    """The fewest evaluations with which this run could pass, or else as many sweeps as fit."""
    count, fixed = problem.num_learners, roughness.NUM_LINES * roughness.POINTS
    exact = len(run.peaks) == 1 and run.peaks[0].margin < problem.tolerance
    fewest = max(math.ceil(checks.PROPOSALS / problem.tolerance / count), _RENEWING * (not exact))
    each = round(count * _WITH_CHECKS)
    affordable = (problem.budget - problem.spent - fixed) / each
    # A run that is cut short anyway keeps a sweep in hand, if half of one is left for the search.
    fewest += run.unplanned is not None and affordable > fewest + 1.5
    sweeps = int(min(fewest, affordable))
    return fixed + sweeps * each if sweeps > 0 else 0


def economising(problem: Problem, run: Run) -> Run:
    """Mark this as the point to which a larger budget goes back, and plan again."""
    if run.unplanned is None:
        run = run.replace(unplanned=run, planned_for=int(problem.budget))
    problem.reserved = for_sweeps(problem, run)
    return run
