"""A plateau or a broad skirt as a mode of its own, though no valley parts it from a peak."""

import numpy as np

from rcadjax.density import axes as linear
from rcadjax.posterior.problem.problem import Problem, Unconverged
from rcadjax.posterior.search import ascent, effort, peaks
from rcadjax.posterior.search.state import Ascent, Peak, Search

_UNEXPLAINED = 10.0  # in the log-density above every Gaussian, where few proposals land
_STEP = 0.5  # on the way to a peak, in the logarithm of the distance to base 2
_WITHIN = 3.0  # sds of a plateau, from its centre to a peak that stands on it


def _is_unexplained(
    problem: Problem, search: Search, u: np.ndarray, values: np.ndarray
) -> np.ndarray:
    predicted = peaks.log_gaussians(search.peaks, peaks.folded(problem, search, u)).max(0)
    return values > predicted + _UNEXPLAINED


def may_hold(problem: Problem, search: Search, u: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Below a peak, yet far above every Gaussian. After the search, the frames judge that."""
    if search.finished or effort.takes_plateaus(problem, search):
        return np.zeros(len(u), bool)
    highest = max(peak.level for peak in search.peaks)
    between = (peaks.lowest_with_mass(problem, search.peaks) < values) & (values < highest)
    return between & _is_unexplained(problem, search, u, values)


def _has_shoulder(problem: Problem, search: Search, u: np.ndarray) -> bool:
    """On the way to the nearest peak, before any valley.

    Each step shrinks the distance by the same factor. Up a tail, however heavy, none gains more
    than the last. Across a plateau they gain little, and then much.
    """
    near, least = peaks.nearest(search.peaks, u), peaks.VALLEY + 5 * search.noise
    sds = np.linalg.norm(linear.shrink(u - near.centre, near.axes))
    way = near.centre + np.outer(2 ** -np.arange(0, np.log2(sds), _STEP), u - near.centre)
    profile = problem.evaluate(way).clip(peaks.FLOOR, near.height)
    unbroken = np.logical_and.accumulate(profile > np.maximum.accumulate(profile) - least)
    gains, apart = np.maximum(np.diff(profile), 0), may_hold(problem, search, way, profile)
    gentlest = np.minimum.accumulate(np.where(apart[:-1], gains, np.inf))
    return bool((unbroken[1:] & (gains > gentlest + least)).any())


def hold(problem: Problem, search: Search, u: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each point, whether it lies on one."""
    found, u = may_hold(problem, search, u, values), peaks.folded(problem, search, u)
    found[found] = [_has_shoulder(problem, search, one) for one in u[found]]
    return found


def explore(problem: Problem, search: Search, start: Ascent) -> Ascent | Peak:
    """If a climb starts on one that the nearest peak stands on, its Gaussian. Else where to go on.

    A plain climb would soon step on that peak, so this one has the peaks walled off. If it ends to
    one side, it has found another maximum, or only met the wall, as in the mouth of a funnel.
    """

    def walled(u: np.ndarray) -> np.ndarray:
        values = problem.evaluate(u)
        return np.where(_is_unexplained(problem, search, u, values), values, -np.inf)

    u, now = start.climb.centre, start
    if not hold(problem, search, u[None], np.array([start.climb.value]))[0]:
        return start
    try:
        while not isinstance(found := ascent.advance(problem, walled, now), Peak):
            now = found
    except Unconverged:  # which the plain climb will meet and report
        return start
    gap = peaks.nearest(search.peaks, u).centre - found.centre
    if np.linalg.norm(linear.shrink(gap, found.axes)) < _WITHIN:
        return found
    return start.replace(climb=ascent.begin(problem, found.top, found.height, found.axes))
