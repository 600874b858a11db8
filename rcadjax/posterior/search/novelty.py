"""Whether a point leads to a new maximum, and the climb that adds it to the peaks."""

import numpy as np

from rcadjax.density import axes as linear
from rcadjax.posterior.problem.problem import Problem, Unconverged
from rcadjax.posterior.search import ascent, plateaus
from rcadjax.posterior.search.peaks import (
    FLOOR,
    NEGLIGIBLE,
    VALLEY,
    folded,
    heaviest,
    in_order,
    log_gaussians,
    massive,
    nearest,
)
from rcadjax.posterior.search.state import Ascent, Peak, Search

_STATIONS = np.array([0.02, 0.08, 0.2, 0.35, 0.5, 0.75, 1])  # on the way from a point to a peak
_NEAREST = 8.0  # sds from a peak, within which the last station lies however far the point is
# The reach is in sds, and short, since a long probe leaves a curved ridge. The gain is in squared
# spans.
_SUMMIT_ROUNDS, _SUMMIT_REACH, _SUMMIT_GAIN = 100, 0.02, 1.0


def dips(
    problem: Problem, a: np.ndarray, at_a: np.ndarray, b: np.ndarray, axes: list[np.ndarray]
) -> np.ndarray:
    """The deepest valley on the line from each row of `a` to that of `b`, with those axes."""
    sds = [np.linalg.norm(linear.shrink(way, own)) for way, own in zip(b - a, axes, strict=True)]
    # Seen from far away, the valley around a narrow peak is all in the last stretch.
    far = np.maximum(sds, 1)[:, None]
    late = 1 - np.minimum(far ** np.array([2 / 3, 1 / 3]), [np.inf, _NEAREST]) / far
    shares = np.sort(np.hstack([np.tile(_STATIONS, (len(a), 1)), late]), axis=1)
    stations = a[:, None] + shares[..., None] * (b - a)[:, None]
    values = problem.evaluate(stations.reshape(-1, a.shape[1])).reshape(len(a), -1)
    profile = np.maximum(np.column_stack([at_a, values]), FLOOR)
    behind = np.maximum.accumulate(profile, axis=1)
    ahead = np.maximum.accumulate(profile[:, ::-1], axis=1)[:, ::-1]
    rounding = 30 * problem.precision * np.abs(np.minimum(behind, ahead))
    return (np.minimum(behind, ahead) - profile - rounding).max(1)


def is_new(problem: Problem, search: Search, u: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each point, whether it is on a plateau, or a valley parts it from the nearest peak."""
    if not len(u):
        return np.zeros(0, bool)
    u, peaks, deepest = folded(problem, search, u), search.peaks, VALLEY + 5 * search.noise
    # A point cannot belong to a peak below it, such as a plateau or the end of a stalled climb.
    heights, highest = np.array([p.height for p in peaks]), max(p.height for p in massive(peaks))
    below = heights[:, None] + 1 < np.minimum(values, highest)
    homes = [peaks[i] for i in np.where(below, -np.inf, log_gaussians(peaks, u)).argmax(0)]
    flat, parted = plateaus.hold(problem, search, u, values), np.ones(len(u), bool)
    # The top may lie apart from the bulk, as in the neck of a funnel.
    apart = [np.abs(linear.shrink(home.top - home.centre, home.axes)) for home in homes]
    for end, worthwhile in (("centre", True), ("top", np.max(apart, axis=1) > 1)):
        if len(rows := np.flatnonzero(parted & ~flat & worthwhile)):
            ends = np.array([getattr(homes[i], end) for i in rows])
            axes = [homes[i].axes for i in rows]
            parted[rows] = dips(problem, u[rows], values[rows], ends, axes) > deepest
    return parted


def with_minor(search: Search, u: np.ndarray, height: float) -> Search:
    """Add a maximum of no mass, so that the search knows it again."""
    peak = Peak(u, linear.spread(heaviest(search.peaks).axes), height, u, height, -np.inf, 0.0)
    return search.replace(peaks=(*search.peaks, peak))


def _at_summit(problem: Problem, peak: Peak) -> Peak:
    """A climb ends once its Gaussian stops improving, which may be partway along a curved ridge."""
    climb = ascent.begin(problem, peak.top, peak.height, peak.axes).replace(reach=_SUMMIT_REACH)
    climb = ascent.summit(problem.evaluate, climb, _SUMMIT_ROUNDS, _SUMMIT_GAIN)
    return peak.replace(top=climb.centre, height=float(climb.value))


def _is_known(problem: Problem, search: Search, peak: Peak) -> bool:
    ends, values = np.array([peak.top, peak.centre]), np.array([peak.height, peak.level])
    return not is_new(problem, search, ends, values).all()


def admit(problem: Problem, search: Search, u: np.ndarray, value: float) -> Search:
    """Climb from a point to its mode, and add that to the peaks if it is new."""
    kept, (u,) = massive(search.peaks), folded(problem, search, u[None])
    start = Ascent(ascent.begin(problem, u, value, nearest(kept, u).axes), kept[0].height)
    if isinstance(now := plateaus.explore(problem, search, start), Peak):
        return search.replace(peaks=(*search.peaks, in_order(problem, search, now)))
    try:
        while not isinstance(peak := ascent.advance(problem, problem.evaluate, now), Peak):
            now = peak
    except Unconverged as fault:
        spike = -np.inf < now.climb.best_score < kept[0].log_mass - NEGLIGIBLE  # high, but too thin
        if now.climb.value > max(one.height for one in search.peaks) and not spike:
            search = search.replace(
                objection=f"far from the draws, {fault}. If the model does not hold out there, "
                "give `bounds`, or turn the search off with `num_starts=1`"
            )
        return with_minor(search, u, value)
    if _is_known(problem, search, peak := in_order(problem, search, peak)):
        return search
    if peak in massive((*search.peaks, peak)):
        peak = _at_summit(problem, peak)
        if len(kept) == 1:  # the first peak had no rival until now
            raised = (_at_summit(problem, one) if one in kept else one for one in search.peaks)
            search = search.replace(peaks=tuple(raised))
        if _is_known(problem, search, peak):
            return search
    return search.replace(peaks=(*search.peaks, peak))


def has_new_mode(before: Search, after: Search) -> bool:
    return len(after.peaks) > len(before.peaks) and after.peaks[-1] in massive(after.peaks)
