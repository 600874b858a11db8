"""A plan for a small `max_evaluations`: the checks come first, and the search gets the rest."""

import math

from rcadjax.posterior.checks import audit, mixing
from rcadjax.posterior.problem import roughness
from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.search.state import Search

_WITH_CHECKS = 1.015  # evaluations for each particle in a sweep, with audits and follow-ups
_FIXED = roughness.COST + audit.FIRST_COST
_RENEWING = 4  # sweeps that renew the particles in a Gaussian's tails, unless it fits exactly


def for_sweeps(problem: Problem, search: Search) -> int:
    """The fewest evaluations with which this run could pass, or else as many sweeps as fit."""
    count, each = problem.num_learners, round(problem.num_learners * _WITH_CHECKS)
    exact = len(search.peaks) == 1 and search.peaks[0].margin < problem.tolerance
    fewest = max(math.ceil(mixing.proposals(problem.tolerance) / count), _RENEWING * (not exact))
    affordable = (problem.budget - problem.spent - _FIXED) / each
    # A run that is cut short anyway keeps a sweep in hand, if half of one is left for the search.
    fewest += search.planned_for > 0 and affordable > fewest + 1.5
    sweeps = int(min(fewest, affordable))
    return _FIXED + sweeps * each if sweeps > 0 else 0


def economising(problem: Problem, search: Search) -> Search:
    """Note that this budget has changed the run's course, and plan again."""
    search = search.replace(planned_for=search.planned_for or int(problem.budget))
    problem.reserved = for_sweeps(problem, search)
    return search
