"""How much the second search does, by the number of coordinates and the model's cost."""

import math

from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.search import inward
from rcadjax.posterior.search.state import Search

# The most coordinates, for a costly model and a cheap one: at which the search adds under half to a
# run on a Gaussian, and at which a cover is likely to pass sooner than fitted frames.
_AFFORDABLE, _FIRST = (8, inward.MOST), (4, 8)
# Beyond those it leaps: a few batches from the base, then draws from the peak at each wider scale.
_LEAP, MOST_LEAPING = 128, 64  # draws in a batch, and coordinates
_CHEAP = 1e-5  # seconds for an evaluation, at which the whole search takes under a second
_STEPS, _STEPS_EACH = 12, 4  # that beta usually takes to reach 1: at least, and for each coordinate


def is_cheap(problem: Problem) -> bool:
    return max(problem.evaluation_time, problem.scarcity) < _CHEAP


def is_first_choice(problem: Problem) -> bool:
    """Whether the cover is tried before fitted frames."""
    return problem.method == "auto" and problem.dimension <= _FIRST[is_cheap(problem)]


def takes_plateaus(problem: Problem, search: Search) -> bool:
    """Whether they are left to the cover. Beside fitted frames, one of their own is far quicker."""
    tempered = not math.isnan(search.second.log_evidence)
    return tempered and (problem.method != "auto" or is_first_choice(problem))


def leaps(problem: Problem) -> bool:
    return problem.dimension > _AFFORDABLE[is_cheap(problem)]


def is_cut_to_a_leap(problem: Problem) -> bool:
    """Whether it leaps only because of `max_evaluations`."""
    return leaps(problem) and problem.dimension <= _AFFORDABLE[problem.evaluation_time < _CHEAP]


def depends_on_cost(problem: Problem, search: Search) -> bool:
    return search.second.begun and _FIRST[0] < problem.dimension <= inward.MOST


def batch(problem: Problem, refining: bool = False) -> int:
    if refining:
        return 2 * inward.batch(problem.dimension)
    return _LEAP if leaps(problem) else inward.batch(problem.dimension)


def usual_steps(problem: Problem) -> int:
    return _STEPS if leaps(problem) else _STEPS + _STEPS_EACH * problem.dimension
