"""The one rule that adds a component, for a mode, a plateau, a skirt or a spike alike.

Climb from the lead that promises the most mass. If the top is unexplained too, the component goes
there. Otherwise it is the Gaussian on the way that holds the most mass which the proposals miss.
That waits until fits have stopped gaining, since a better map may yet explain the place.
"""

import math

import numpy as np

from rcadjax.base import AnyArray, namespace
from rcadjax.density import axes as linear
from rcadjax.posterior import arrays
from rcadjax.posterior.proposal.labels import Labels
from rcadjax.posterior.proposal.memory import Points
from rcadjax.posterior.proposal.mixture import Component, Mixture
from rcadjax.posterior.proposal.transport import Basis
from rcadjax.posterior.search import climb as climbs
from rcadjax.posterior.search import probes, symmetry
from rcadjax.posterior.search.climb import Climb, Counted
from rcadjax.posterior.search.state import UNEXPLAINED, Leads, Search, Target

_MOST_IMPORTANT = 100  # times that far mass counts, for its share of a variance
_WIDEST = 100  # times the wide component. On a steep wall, a short climb's axes may run off
_SLACK = 3.0  # in the log-mass, by which a lead's guess may be too low


def begin(target: Target, basis: Basis, places: int) -> Search:
    """With only the wide component, and under a trace so many `places` for others."""
    xp, start = namespace(target.start), target.start[0]
    wide = probes.wide_component(target, basis, start, 0 * start)
    mixture = Mixture.of(wide, *[wide.replace(log_odds=wide.log_mass)] * places)
    counts = xp.zeros(3, np.int32)
    return Search(mixture, Leads.blank(target.start[:0]), None, 0 * wide.log_volume, *counts)


def first_lead(starts: Points) -> Leads:
    """The highest of these."""
    best = arrays.take(starts, starts.values.argmax()[None])
    widths = 0.01 * namespace(best.u).maximum(abs(best.u), 1)
    lead = Leads.blank(best.u).replace(values=best.values, widths=widths, log_mass=best.values)
    return lead.replace(is_end=~lead.is_end, is_top=~lead.is_top, is_apart=~lead.is_apart)


def has_mass(target: Target, mixture: Mixture, u: AnyArray, log_mass: AnyArray) -> AnyArray:
    """Whether so much mass at each of these rows could move a mean or a variance."""
    xp, heaviest = namespace(log_mass), mixture.heaviest
    scores = (u - heaviest.centre[None]) / linear.spread(heaviest.axes)[None]
    importance = xp.fmin((1 + (scores**2).max(1)) / 2, _MOST_IMPORTANT)
    return log_mass + xp.log(importance) > mixture.log_total + math.log(target.tolerance / 8)


def open_leads(target: Target, search: Search, bar: AnyArray) -> AnyArray:
    """Whether each is worth a climb. Unless a climb ended there, its log-weight passes `bar`."""
    xp, leads = namespace(search.leads.u), search.leads
    is_apart = leads.is_apart & (leads.is_top | (leads.is_end & (bar < np.inf)))
    # A short climb has not learned the correlations, and so finds too small a volume.
    log_mass = leads.log_mass + _SLACK * xp.where(is_apart, 1 + leads.u.shape[1] / 12, 1)
    matters = has_mass(target, search.mixture, leads.u, log_mass)
    return matters & (is_apart | (leads.log_weight > bar))


def is_missing_mass(target: Target, search: Search, bar: AnyArray) -> AnyArray:
    """Whether a lead that no climb is left to follow shows mass at a log-weight over `bar`.

    Away from a top its guess is of more than the mixture lacks, and may be too high.
    """
    leads = search.leads
    log_mass = namespace(bar).where(leads.is_top, leads.log_mass, leads.log_mass - _SLACK)
    return ((leads.log_weight > bar) & has_mass(target, search.mixture, leads.u, log_mass)).any()


def take_lead(
    target: Target, search: Search, is_open: AnyArray, draws: AnyArray
) -> tuple[Search, Climb]:
    """A whole climb from the best open lead, which goes first among them and is not taken again.

    With none open, it is from the highest place where a short climb ran out of rounds.

    Args:
        is_open: for each lead, as `open_leads` gives it.
        draws: rows of standard normals, with which the climb scores its Gaussians.
    """
    xp, leads, mixture = namespace(draws), search.leads, search.mixture
    is_unfinished = leads.is_apart & leads.is_end & ~leads.is_top & (leads.log_mass > -np.inf)
    unfinished = xp.where(is_unfinished, leads.values, -np.inf)
    row = xp.where(is_open.any(), xp.where(is_open, leads.log_mass, -np.inf), unfinished).argmax()
    lead = arrays.take(leads, row)
    leads = arrays.put(leads, row, arrays.take(leads, 0))
    leads = arrays.put(leads, 0, lead.replace(log_mass=-np.inf))
    distances = arrays.stacked(
        lambda k: (mixture[k].whitened(lead.u[None]) ** 2).sum(), len(mixture)
    )
    axes = mixture[xp.where(mixture.log_mass > -np.inf, distances, np.inf).argmin()].trusted_axes
    widths = xp.minimum(lead.widths, _WIDEST * linear.spread(mixture.axes[0]))
    axes = linear.stretch(axes, widths / linear.spread(axes))
    climb = climbs.begin(lead.u, lead.values, target.precision, draws)
    change = xp.where(mixture.count > 0, 0, climb.change)
    climb = climb.replace(axes=axes, best_axes=axes, noise=search.noise, change=change)
    return search.replace(leads=leads), climb


def missed(target: Target, search: Search, bar: AnyArray) -> Counted:
    """Keeps the values at which an independent proposal's log-weight passes `bar`."""
    xp = namespace(search.noise)
    bar = xp.where(bar < np.inf, bar, UNEXPLAINED)

    def counted(u: AnyArray, values: AnyArray) -> AnyArray:
        values = search.in_order(target.bounds, u, values)
        return xp.where(search.explain(u, values).log_weight > bar, values, -np.inf)

    return counted


def finish(target: Target, search: Search, climb: Climb, bar: AnyArray) -> tuple[Search, AnyArray]:
    """Add the climb's Gaussian if it has mass, and say whether it did.

    While `bar` is infinite, one that is not at a new top is left as a lead for later.
    """
    xp, mixture, d = namespace(climb.value), search.mixture, len(climb.centre)
    is_first = mixture.count == 0
    new = Component.gaussian(mixture.basis, climb.best_centre, linear.aligned(climb.best_axes))
    lead = arrays.take(search.leads, 0)
    at_top = (new.whitened(lead.u[None]) ** 2).sum() < 1 + d / 2
    outweighs = climb.best_score > mixture.log_total + mixture.heaviest.error + _SLACK
    is_peak = is_first | outweighs | (lead.is_top & lead.is_apart & at_top)
    # Walls on all sides may have hidden the draws.
    hidden = is_first & (climb.best_score == -np.inf)
    log_mass = xp.where(hidden, climb.value + new.log_volume, climb.best_score)
    new = new.replace(
        log_mass=log_mass,
        residual=xp.fmin(climb.best_misfit, 1e3),
        top=climb.centre,
        is_peak=is_peak,
    )
    most = log_mass + xp.where(is_peak, new.error, 0)
    matters = has_mass(target, mixture, new.centre[None], most[None])[0]
    matters &= xp.isfinite(log_mass + new.log_volume + new.back.sum())
    added = matters & (is_peak | (bar < np.inf))
    later = lead.replace(log_mass=log_mass, is_end=lead.is_end & False, is_top=lead.is_top & False)
    lead = arrays.chosen(matters & ~added, later, lead)
    search = search.replace(leads=arrays.put(search.leads, 0, lead))

    def add(search: Search) -> Search:
        wide = probes.wide_component(target, new.basis, new.centre, linear.spread(new.axes))
        grown = mixture.with_component(0, arrays.chosen(is_first, wide, mixture[0])).adding(new)
        noise = xp.where(grown.log_mass.max() == log_mass, climb.noise, search.noise)
        return search.replace(mixture=pruned(target, grown), noise=noise)

    return arrays.when(added, add, search), added


def pruned(target: Target, mixture: Mixture) -> Mixture:
    """A component with no mass goes."""
    kept = has_mass(target, mixture, mixture.centre, mixture.log_mass + mixture.error + 1)
    return mixture.keeping(kept | (np.arange(len(mixture)) == 0) | (mixture.shares > 0.5))


def find_labels(target: Target, search: Search, normals: AnyArray) -> Labels:
    """At the heaviest component, since an order that suits a lighter one may cut it in two."""
    xp, heaviest = namespace(normals), search.mixture.heaviest
    u = heaviest.centre[None] + linear.stretch(
        xp.concatenate([0 * normals[:1], normals]), heaviest.axes
    )
    x = target.bounds.constrain(u, xp)[0]
    return symmetry.find(target.own_values, target.bounds, x, search.noise)


def relabelled(target: Target, search: Search, labels: Labels) -> Search:
    """With every component and lead moved into that order."""
    xp, mixture, bounds = namespace(search.noise), search.mixture, target.bounds
    order = labels.order(bounds.constrain(mixture.centre, xp)[0])
    moved = mixture.replace(
        centre=labels.folded(bounds, mixture.centre, mixture.centre),
        top=labels.folded(bounds, mixture.top, mixture.centre),
        axes=xp.take_along_axis(mixture.axes, order[:, None], 2),
        back=xp.take_along_axis(mixture.back, order[:, :, None], 1),
    )
    leads = search.leads.replace(u=labels.folded(bounds, search.leads.u, search.leads.u))
    return search.replace(mixture=moved.with_component(0, mixture[0]), leads=leads, labels=labels)
