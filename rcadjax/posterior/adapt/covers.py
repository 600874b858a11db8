"""The cover's part in the moves: its share of the proposals, and when it grows."""

import jax
import numpy as np

from rcadjax.posterior.adapt import mixture, odds
from rcadjax.posterior.adapt.state import Learning
from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.proposal.cover import Cover, log_sum
from rcadjax.posterior.search import inward, second
from rcadjax.posterior.search.state import Search, Second

_SIZES = (16, 160, second.MOST_COMPONENTS + 2 * second.GROWTH)  # each is a program of its own
_GOOD = 0.25  # the share of independent proposals that are accepted, if only holes remain
_HELPING = 0.15  # its greatest share of the proposals, beside fits or walks
_NEEDED = 0.1  # its share of the proposals, above which the frames do not cover the mass
_FITS_FIRST = 30  # sweeps, in which fits pass on most targets that they suit


def is_needed(now: Learning) -> bool:
    """Whether the frames have left it a good part of the mass."""
    return now.search.second.cover is not None and now.search.second.share > _NEEDED


def leads(now: Learning) -> bool:
    """Whether it serves so well that it alone need improve."""
    own, jumps = now.search.second, np.asarray(now.window.mean_jumps)
    if own.cover is None or not own.leads:
        return False
    untried = now.window.sweeps < 2
    return len(own.cover.centres) < second.MOST_COMPONENTS and bool(untried or jumps[0] > _GOOD)


def for_kernel(now: Learning) -> Cover | None:
    """In the coordinates y, with its share. Trajectories make no independent proposals."""
    own, frame = now.search.second, now.frame
    if own.cover is None or not own.share or now.move.kicks:
        return None
    origin = second.as_cover([(frame.centre, frame.axes)])
    # A small share is not worth many components. The first is the base, and always stays.
    kept = np.r_[0, 1 + np.argsort(-own.cover.log_odds[1:])]
    kept = kept[: _SIZES[0]] if own.share <= _HELPING else kept
    rows = np.arange(next((size for size in _SIZES if size >= len(kept)), len(kept)))
    cover = inward.rows_of(own.cover, kept[rows % len(kept)]).seen_from(origin)
    log_odds = np.where(rows < len(kept), cover.log_odds, -np.inf)
    cover = cover.replace(log_odds=log_odds + np.log(own.share) - log_sum(log_odds))
    return jax.tree.map(lambda leaf: leaf.astype(frame.axes.dtype), cover)


def _with_share(now: Learning, own: Second, most: float) -> Learning:
    share = min(float(odds.covering(jax.device_get(now.window))), most)
    return now.replace(search=now.search.replace(second=own.replace(share=share)))


def _larger(problem: Problem, now: Learning) -> Second:
    values = np.asarray(now.particles.value, np.float64) + float(now.frame.offset)
    return second.grown(problem, now.search, now.u, values)


def grown(problem: Problem, now: Learning) -> Learning:
    return _with_share(now, _larger(problem, now), inward.MOST_SHARE)


def outdoes_fits(now: Learning) -> bool:
    """Whether they have had their time, and it proposes more of the particles than its share."""
    if (own := now.search.second).cover is None or now.age < _FITS_FIRST:
        return False
    return len(own.cover.centres) < second.MOST_COMPONENTS and now.window.covered > own.share


def in_the_lead(problem: Problem, now: Learning) -> Search:
    """For a new beginning from these particles."""
    own = _larger(problem, now).replace(share=inward.MOST_SHARE)
    return now.search.replace(second=own, origins=now.u, steps=now.steps)


def helping(problem: Problem, now: Learning, walking: bool = False) -> Learning:
    """Beside new frames. Fits learn from their own proposals, so they keep most.

    A leap's cover would teach them worse than nothing, so it sleeps until they have passed.
    """
    if (own := now.search.second).share and not now.move.kicks:
        return _with_share(now, own, _HELPING)
    due = walking or not np.isnan(own.log_evidence)
    return woken(now) if due and is_missed(problem, now) else now


def is_missed(problem: Problem, now: Learning, checked: float = 0) -> bool:
    """Whether it sleeps, though the frames would be slow to reach the mass that its points show.

    It sleeps at first, since new particles take any proposal, and far ones would spoil the fits.
    `checked` counts the frames' proposals in a window that has passed.
    """
    own = now.search.second
    if own.pool is None or own.share or now.move.kicks:
        return False
    offered = mixture.log_offered(problem, now, own.pool.columns.T)
    return second.unreached(own.pool, offered, checked) > problem.tolerance


def woken(now: Learning) -> Learning:
    own = now.search.second.replace(share=_HELPING)
    return now.replace(search=now.search.replace(second=own))
