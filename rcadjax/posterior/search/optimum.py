"""The best fit: the maximum of the user's own log-density.

The climbs that found the modes included the bounds' Jacobian, and stopped a little short.
"""

import numpy as np

from rcadjax.density import axes as linear
from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.search import ascent
from rcadjax.posterior.search.climb import LADDER
from rcadjax.posterior.search.state import Search
from rcadjax.results.outcome import Point, highest

_REACH, _SMALLEST_GAIN = 0.01, 0.1  # in sds, and in squared spans
# A density with no maximum would climb for ever. A climb gets at least so many rounds, and goes on
# to the most only while it costs under this share of the run.
_FEWEST_ROUNDS, _MOST_ROUNDS, _SHARE = 20, 100, 0.03
_MOST_CLIMBS = 4
_MARGIN = 2.0  # a mode that starts further below the best, and 1/2 more for each bound, is left


def find(problem: Problem, search: Search, drawn: Point | None) -> Point | None:
    """Climb from the highest modes, each from its top or from the best draw if that is higher."""

    def evaluate(u: np.ndarray) -> np.ndarray:
        values = problem.evaluate_raw(problem.positions(u))
        return np.where(np.isfinite(values), values, -np.inf)

    starts, best = np.array([peak.top for peak in search.peaks]), drawn
    affordable = _SHARE * problem.spent / (2 * problem.dimension + len(LADDER))
    rounds = int(np.clip(affordable, _FEWEST_ROUNDS, _MOST_ROUNDS))
    margin = _MARGIN + problem.bounds.limited.sum() / 2
    with problem.exploring("The climb to the best fit was trying points that no draw had reached."):
        values = evaluate(starts)
        if drawn is not None:
            u = problem.bounds.unconstrain(drawn.x.astype(np.float64), np)
            gaps = [np.linalg.norm(linear.shrink(u - p.centre, p.axes)) for p in search.peaks]
            if drawn.values[0] > values[home := np.argmin(gaps)]:
                starts[home], values[home] = u[0], evaluate(u)[0]
        for k in np.argsort(-values, kind="stable")[:_MOST_CLIMBS]:
            if values[k] > (-np.inf if best is None else best.values[0] - margin):
                climb = ascent.begin(problem, starts[k], values[k], search.peaks[k].axes)
                climb = climb.replace(reach=_REACH, noise=search.noise)
                end = ascent.summit(evaluate, climb, rounds, _SMALLEST_GAIN)
                best = highest(best, Point(problem.positions(end.centre[None]), np.r_[end.value]))
    return best
