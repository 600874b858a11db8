"""Short climbs side by side, which only need to tell which maximum a point leads to.

They take forward differences along the heaviest peak's axes. Each stops as soon as it has reached
the bulk of a known peak.
"""

import numpy as np

from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.search import climb as climbs
from rcadjax.posterior.search import novelty, peaks, plateaus
from rcadjax.posterior.search.climb import Climb
from rcadjax.posterior.search.state import End, Search

_MOST_ROUNDS = 30
_LADDER = np.array([1, 1 / 4, 1 / 16, 1 / 128])
_REACH = 0.01
_AT_REST = 0.05  # the gain in log-density that is still expected at a maximum
_CULLS = {7: 8, 13: 4, 19: 2}  # after these rounds, only so many of the highest climbs go on


def least_cost(d: int) -> int:
    """Of one scout: three rounds, each with a gradient, a line search and a look for a valley."""
    return 3 * (d + len(_LADDER) + 10)


def usual_wave(d: int) -> int:
    """The evaluations in a first wave that finds nothing, with its scattered points."""
    return 512 + 16 * least_cost(d)


def _begin(problem: Problem, search: Search, u: np.ndarray, value: np.float64) -> Climb:
    climb, axes = (
        climbs.begin(u, value, problem.precision, u[:0]),
        peaks.heaviest(search.peaks).axes,
    )
    return climb.replace(axes=axes, noise=search.noise, reach=_REACH)


def _is_at_rest(climb: Climb) -> bool:
    limit = _AT_REST + 3 * climb.noise + 10 * climb.precision * abs(climb.value)
    return bool(max(climb.gradient @ climb.gradient / 2, climb.gain) < limit)


def climb(problem: Problem, search: Search, u: np.ndarray, values: np.ndarray) -> list[End]:
    """The ends of those that reach no known peak, and where some cross a plateau. Highest first."""
    scouts = [_begin(problem, search, *start) for start in zip(u, values, strict=True)]
    levels, tested = np.array([peak.level for peak in search.peaks]), np.full(len(u), -np.inf)
    failures, ends = np.zeros(len(u), int), []
    crossed: list[End] = []
    for number in range(_MOST_ROUNDS):
        if not scouts:
            break
        scouts = climbs.survey(problem.evaluate, scouts, central=False)
        scouts = climbs.line_search(problem.evaluate, scouts, _LADDER)
        u, values, gains = map(
            np.array, zip(*((s.centre, s.value, s.gain) for s in scouts), strict=True)
        )
        failures = np.where(gains > 0, 0, failures + 1)
        at_rest = np.array(list(map(_is_at_rest, scouts))) & (failures < 2) & (number > 0)
        ended = at_rest | (failures > 2) | (number == _MOST_ROUNDS - 1)

        bulk = levels[peaks.log_gaussians(search.peaks, u).argmax(0)] - problem.dimension / 2 - 3
        high = values > np.maximum(bulk, tested + 1)
        aloof = high & plateaus.may_hold(problem, search, u, values)
        if not crossed:  # they go on, since a plateau may have other peaks on it
            rows = np.flatnonzero(aloof)[plateaus.hold(problem, search, u[aloof], values[aloof])]
            crossed = [End(u[i], float(values[i]), False) for i in rows]
        due, new = ended | (high & ~aloof), np.ones(len(u), bool)
        tested[due], new[due] = values[due], novelty.is_new(problem, search, u[due], values[due])
        ends += [End(u[i], float(values[i]), bool(at_rest[i])) for i in np.flatnonzero(ended & new)]
        rows = np.flatnonzero(new & ~ended)
        rows = rows[np.argsort(-values[rows])][: _CULLS.get(number)]
        scouts = [scouts[i] for i in rows]
        tested, failures = tested[rows], failures[rows]
    return sorted(ends + crossed, key=lambda end: -end.value)
