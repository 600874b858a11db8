"""The second search as `sample` runs it, and the cover that it leaves for the proposals."""

import math

import numpy as np

from rcadjax.base import AnyArray
from rcadjax.density import axes as linear
from rcadjax.posterior.problem import priors
from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.proposal.cover import Cover, freedom, log_sum
from rcadjax.posterior.search import effort, inward, peaks, scouts
from rcadjax.posterior.search.inward import LEAST_SHARE, MOST_SHARE, Pool
from rcadjax.posterior.search.state import Search, Second, Way

_SCALES, _EACH_SCALE = 1.75 ** np.arange(1, 9), 16  # of the peak's shape in a leap, and draws
_GUESSES, _ODDS_POINTS = 64, 8192
_USUAL_SWEEPS = 8  # in which the frames should reach their share of the mass
_MOST_REFINING, GROWTH = 96, 32  # components: before the first sweep, and at each refit
MOST_COMPONENTS = 320


def _normals(problem: Problem, batches: int, count: int, step: int = 0) -> np.ndarray:
    d, rng = problem.dimension, problem.rng(step)
    return rng.standard_normal((batches, count, d + freedom(d)))


def _evaluate(problem: Problem, search: Search, u: np.ndarray) -> np.ndarray:
    values = np.full(len(u), -np.inf)
    rows = np.s_[:] if search.labels is None else search.labels.is_sorted(problem.positions(u))
    if len(u[rows]):
        values[rows] = problem.evaluate(u[rows])
    return values


def _drawn_from(problem: Problem, search: Search, pool: Pool, new: Cover, count: int) -> Pool:
    u = inward.draws(new, _normals(problem, len(new.centres), count, len(pool.values)))
    values = _evaluate(problem, search, u)
    return inward.with_points(inward.with_components(pool, new), u, values)


def _stepped(problem: Problem, search: Search, pool: Pool, count: int) -> Pool:
    new = inward.component(pool, len(pool.cover.centres), count)
    return _drawn_from(problem, search, pool, new, count)


def first_guesses(problem: Problem) -> np.ndarray:
    """Where the user gave no start: the middle of the prior or the box, and some draws from it."""
    (middle,), prior = problem.start, priors.spread(problem.bounds, problem.quantiles)
    centre, scale = inward.scales(problem.bounds, middle, middle, 0 * middle, prior)
    normals = problem.rng().standard_normal((_GUESSES - 1, problem.dimension))
    return np.vstack([middle, centre[0] + scale[0] * normals])


def begin(problem: Problem, search: Search) -> Search:
    """After the first climb. `max_evaluations` must leave room for a wave of scouts too."""
    count, (peak, *_) = effort.batch(problem), search.peaks
    if problem.num_starts == 1 or problem.dimension > effort.MOST_LEAPING:
        return search.replace(second=Second(begun=True))
    if effort.usual_steps(problem) * count + scouts.usual_wave(problem.dimension) > problem.spare:
        return search.replace(second=Second(begun=True, planned_for=int(problem.budget)))
    sd, prior = linear.spread(peak.axes), priors.spread(problem.bounds, problem.quantiles)
    first = inward.base(
        *inward.scales(problem.bounds, problem.start[0], peak.centre, sd, prior), count
    )
    normals = _normals(problem, sum(inward.BASE_BATCHES), count)
    pool = inward.begin(first, normals, lambda u: _evaluate(problem, search, u))
    cut = effort.is_cut_to_a_leap(problem)  # so a larger budget comes back here
    return search.replace(second=Second(True, pool, planned_for=int(problem.budget) if cut else 0))


def temper(problem: Problem, search: Search, now: Second, pool: Pool) -> Search:
    """One step. If beta does not reach 1 in time, the search gives no opinion of the evidence."""
    count, late = effort.batch(problem), len(pool.cover.centres) > 2 * effort.usual_steps(problem)
    if effort.leaps(problem) or late or not np.isfinite(pool.values).any():
        return search.replace(second=now.replace(pool=pool.replace(beta=np.float64(1))))
    pool = _stepped(problem, search, pool.replace(beta=inward.next_beta(pool, count)), count)
    value, error = map(float, pool.evidence()) if pool.beta == 1 else (math.nan, math.nan)
    return search.replace(second=now.replace(pool=pool, log_evidence=value, error=error))


def as_cover(parts: list[tuple[AnyArray, AnyArray]], count: int = 1) -> Cover:
    """From a centre and axes for each component."""
    centres, axes = (np.array(each, np.float64) for each in zip(*parts, strict=True))
    volumes = np.array([linear.log_volume(one) for one in axes])
    return Cover(centres, axes, np.linalg.inv(axes), volumes, 0 * volumes + math.log(count))


def unreached(pool: Pool, log_offered: np.ndarray, checked: float = 0) -> float:
    """The share of mass and variance that proposals of this density would be slow to reach.

    If so many have been `checked`, the pool speaks only for its part of the draws at each place.
    """
    weights, log_mass = pool.weights(), np.logaddexp.reduce(pool.log_weights())
    rates = np.exp(np.fmin(log_offered + log_mass - pool.values, 0))
    part = 1 / (1 + checked * np.exp(np.fmin(log_offered - pool.log_drawn, 50)))
    return float(part * weights * pool.importance(weights) @ (1 - rates) ** _USUAL_SWEEPS)


def _beyond_peaks(problem: Problem, search: Search, pool: Pool) -> float:
    kept = peaks.for_frames(problem, search)
    levels = [peak.level + linear.log_volume(peak.axes) for peak in kept]
    offsets = (np.log(peaks.shares(kept)) - levels)[:, None]
    return unreached(pool, log_sum(peaks.log_gaussians(kept, pool.columns.T) + offsets))


def _proposal(problem: Problem, pool: Pool) -> Cover:
    """From a random few of the points, which keep the same expected weights."""
    worth = (weights := pool.weights()) * pool.importance(weights)
    chances = np.fmin(_ODDS_POINTS * worth / worth.sum(), 1)
    rows = problem.rng().random(len(worth)) < chances
    columns, values, log_base, log_drawn = (array[..., rows] for array in pool.points)
    log_drawn = log_drawn + np.log(chances[rows])
    return inward.proposal(Pool(pool.cover, columns, values, log_base, log_drawn, pool.beta))


def prepare(problem: Problem, search: Search, now: Second, pool: Pool) -> Search:
    """A piece of the cover: each new peak's component, and then more for whatever those miss."""
    if now.peaks < len(search.peaks):
        kept, count = peaks.massive(search.peaks)[: peaks.MOST_MODES], effort.batch(problem)
        if new := [peak for peak in search.peaks[now.peaks :] if peak in kept]:
            parts = [(p.centre, p.axes) for p in new] + peaks.spikes(new)
            pool = _drawn_from(problem, search, pool, as_cover(parts, count), count)
        if not now.peaks and math.isnan(now.log_evidence):
            parts = [(kept[0].centre, scale * kept[0].axes) for scale in _SCALES]
            pool = _drawn_from(problem, search, pool, as_cover(parts, _EACH_SCALE), _EACH_SCALE)
        beyond = _beyond_peaks(problem, search, pool) / problem.tolerance
        if beyond < 1 and effort.leaps(problem):  # the frames' own tails then serve better
            return search.replace(second=now.replace(pool=None, cover=None, share=0.0))
        refined = beyond > 1 and effort.is_first_choice(problem) and search.way == Way.FIRST
        steps = min(round(4 * beyond), _MOST_REFINING) * refined
        share = MOST_SHARE if refined else 0.0 if beyond > 1 else LEAST_SHARE  # at 0 it sleeps
        now = now.replace(pool=pool, peaks=len(search.peaks), share=share, cover=None)
        if steps * effort.batch(problem, True) > max(problem.spare, 0):
            steps = int(problem.spare / 3 / effort.batch(problem, True))
            now = now.replace(planned_for=now.planned_for or int(problem.budget))
        now = now.replace(steps_left=steps)
    elif now.steps_left:
        pool = _stepped(problem, search, pool, effort.batch(problem, True))
        now = now.replace(pool=pool, steps_left=now.steps_left - 1)
    else:
        now = now.replace(cover=_proposal(problem, pool))
    return search.replace(second=now)


def grown(problem: Problem, search: Search, u: np.ndarray, values: np.ndarray) -> Second:
    """With more components. The particles that the cover serves worst show where it has holes."""
    if (now := search.second).cover is None or now.pool is None:
        return now
    rows = np.argsort(now.cover.log_density(u.T) - values)[:GROWTH]
    pool = inward.with_points(now.pool, u[rows], values[rows])
    with problem.exploring():
        for _ in range(GROWTH):
            pool = _stepped(problem, search, pool, effort.batch(problem, True))
    return now.replace(pool=pool, cover=_proposal(problem, pool))


def note(problem: Problem, search: Search) -> str:
    """For a result that has only the climbs to go on, unless the user asked for that."""
    if problem.num_starts == 1 or not math.isnan(search.second.log_evidence):
        return ""
    return (
        "a second search, from the box or prior, could not be afforded, so a plateau may be missed"
    )
