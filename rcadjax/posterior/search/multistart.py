"""Short climbs side by side, from points that the mixture does not explain.

Each stops once it is in the bulk of a component. It leaves two leads: where it ended, if it never
got there, and the place on its way at which the proposals seemed to miss the most mass.
"""

from typing import NamedTuple

import numpy as np

from rcadjax.base import AnyArray, is_eager, namespace
from rcadjax.density import axes as linear
from rcadjax.posterior import arrays
from rcadjax.posterior.proposal.memory import Points
from rcadjax.posterior.search import climb as climbs
from rcadjax.posterior.search.climb import Climb
from rcadjax.posterior.search.state import UNEXPLAINED, Leads, Search, Target

_LENGTHS = 0.5 ** np.arange(7)  # that a line search tries, as shares of the longest
_REACH = 0.05  # sds. A longer difference would leave a curved ridge, and take it for a maximum
_SURVIVING = 0.75  # the share of the climbs that go on, in each round after the second
_PATIENCE = 8  # rounds. Any climb goes on that would reach the highest peak's level in so many
_REMEMBERED = 512  # leads


class _Climbing(NamedTuple):
    climb: Climb
    best: Leads  # the place of most missing mass so far
    end: Leads
    going: AnyArray


def _as_lead(climb: Climb) -> Leads:
    """By Laplace's approximation after a survey. Along a slope, its length is what counts."""
    xp = namespace(climb.value)
    steepness = xp.log(xp.maximum(abs(climb.gradient), 1)).sum()
    log_mass = xp.fmax(climb.value + linear.log_volume(climb.axes) - steepness, -np.inf)
    widths = linear.spread(climb.axes)
    return Leads.blank(climb.centre).replace(values=climb.value, widths=widths, log_mass=log_mass)


def cost(d: int, count: int, rounds: int) -> int:
    """Under a trace, where no climb stops early."""
    return count * rounds * (2 * d + len(_LENGTHS) + 1)


def run(target: Target, search: Search, starts: Points, rounds: int) -> Search:
    """Climb for at most so many `rounds` from each start whose value is finite. Keep the leads."""
    xp, count, axes = namespace(starts.u), len(starts.u), search.mixture.heaviest.trusted_axes

    def begin(u: AnyArray, value: AnyArray) -> Climb:
        climb = climbs.begin(u, value, target.precision, u[:0])
        # A Gaussian's top would be sqrt(2 fall) sds away. The first step may go a quarter of that.
        radius = xp.fmax(climb.radius, xp.sqrt(abs(search.mixture.log_peak - value) / 8))
        climb = climb.replace(radius=radius, reach=climb.reach * _REACH, noise=search.noise)
        return climb.replace(axes=axes, best_axes=u[:0])

    def onward(now: _Climbing) -> _Climbing:
        seen = climbs.survey(target.evaluate, now.climb)
        here = arrays.each(_as_lead)(seen)
        moved = climbs.line_search(target.evaluate, seen, _LENGTHS)
        better = (now.end.log_weight > UNEXPLAINED) & (here.log_mass > now.best.log_mass)
        at_rest = (moved.gain + seen.gain < moved.span**2) & (moved.change < 1)
        end = here.replace(u=moved.centre, values=moved.value, log_mass=here.log_mass + moved.gain)
        end = end.replace(is_end=now.going, is_top=at_rest)
        return _Climbing(moved, arrays.chosen(better, here, now.best), end, ~at_rest)

    def one_round(number: AnyArray, now: _Climbing) -> _Climbing:
        found = search.explain(search.folded(target.bounds, now.climb.centre), now.climb.value)
        stops = now.going & found.is_known & (number > 0)
        if is_eager():  # the lowest are given up too, to spare evaluations, once they slow down
            falls = search.mixture.log_peak - now.climb.value
            ranks = np.argsort(np.argsort(np.where(now.going & ~stops, falls, np.inf)))
            is_slow = now.going & (now.climb.gain < np.maximum(falls / _PATIENCE, 1))
            stops |= is_slow & (ranks >= max(2, count * _SURVIVING ** (number - 1)))
        end = arrays.chosen(stops, blank, now.end).replace(log_weight=found.log_weight)
        going = now.going & ~stops
        return arrays.on_rows(going, onward, now._replace(end=end, going=going))

    blank = Leads.blank(starts.u)
    now = _Climbing(
        arrays.each(begin)(starts.u, starts.values), blank, blank, xp.isfinite(starts.values)
    )
    now = arrays.repeat(rounds, one_round, now, lambda now: now.going.any())
    new = arrays.joined(now.end, now.best)
    if search.labels is not None:
        widths = search.labels.arranged(new.widths, target.bounds.constrain(new.u, xp)[0])
        new = new.replace(u=search.folded(target.bounds, new.u), widths=widths)
    kept = slice(_REMEMBERED if is_eager() else len(search.leads.u))
    leads = arrays.take(arrays.joined(new, search.leads), kept)
    return search.replace(leads=leads).reviewed()
