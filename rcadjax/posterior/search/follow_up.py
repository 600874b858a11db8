"""Follow up a point that lies far above what the frame predicts. It may lead to another mode."""

import numpy as np

from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.search import novelty, peaks, scouts
from rcadjax.posterior.search.state import Search

FAR_ABOVE = 5.0  # in the log-density
_SHARE = 0.05  # of all evaluations, which may be wasted on follow-ups before the verdict is due


def is_affordable(problem: Problem, search: Search) -> bool:
    return search.wasted <= _SHARE * (problem.spent - search.walked)


def follow(problem: Problem, search: Search, u: np.ndarray) -> Search:
    """If one of these points leads to a new mode with mass, the search is no longer `finished`."""
    if not len(u) or peaks.share_a_frame(problem, search):
        return search
    before, spent = search, problem.spent
    with problem.exploring():
        values = problem.evaluate(u)
        u, values = u[np.isfinite(values)], values[np.isfinite(values)]
        new = novelty.is_new(problem, search, u, values)
        for end in scouts.climb(problem, search, u[new], values[new])[:1]:
            search = novelty.admit(problem, search, end.u, end.value)
    if novelty.has_new_mode(before, search):
        return search.replace(finished=False, quiet=0)
    return search.replace(wasted=search.wasted + problem.spent - spent)
