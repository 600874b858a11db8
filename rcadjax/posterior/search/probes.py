"""Probes: points scattered far and near, of which those that are explained least begin climbs."""

from typing import Any

import numpy as np

from rcadjax.base import AnyArray, is_eager, namespace
from rcadjax.density import axes as linear
from rcadjax.posterior import arrays
from rcadjax.posterior.arrays import Random
from rcadjax.posterior.proposal.memory import Points
from rcadjax.posterior.proposal.mixture import Component
from rcadjax.posterior.proposal.transport import Basis
from rcadjax.posterior.search.state import UNEXPLAINED, Search, Target

_LOGISTIC = 1.8  # the sd of a uniform draw's logit
# Each climb has a group of probes of one kind. It is drawn around a component, at a range of
# scales, and then a range of shares of its coordinates is drawn from the prior, or changes sign.
# The best of a group lies at one end of its scales, so a mode on a flank needs a narrow range.
_PRIOR, _FAR, _REDRAWN = [1, 1, 1, 1, 0], [8, 100, -1, -1, 0], [0.1, 1, 0, 0.5, 0]
_SPIKE, _SKIRT, _FLANK = [0.01, 4, -1, -1, 0], [2, 5, -1, -1, 0], [6, 8, -1, -1, 0]
_MIRRORED = [0.01, 0.01, 0, 4, 1]
_KINDS = np.array(
    [
        *(_PRIOR, _SKIRT, _REDRAWN, _MIRRORED, _PRIOR, _FLANK, _REDRAWN, _SPIKE),
        *(_PRIOR, _FLANK, _REDRAWN, _FLANK, _PRIOR, _FAR, _FLANK, _FLANK),
    ]
)
NUM_KINDS = len(_KINDS)
_BESIDE_START, _BESIDE_HIGHEST = (0.04, 0.2), (0.002, 0.05)  # of the wide component's sds


def wide_component(target: Target, basis: Basis, centre: AnyArray, sd: AnyArray) -> Component:
    """The prior, or else the box, or else a spread that holds the start and a peak.

    A parameter with one bound is on a log scale already. Another takes its scale from its size.
    """
    bounds, start, (middle, scale) = target.bounds, target.start[0], target.prior
    xp, gap = namespace(start, centre, middle), abs(target.start - centre[None]).max(0)
    size = xp.where(bounds.logarithmic | (start == 0), 1, abs(start))
    size = xp.maximum(size, xp.maximum(gap, 5 * sd))
    in_box = bounds.boxed & bounds.logarithmic
    middle = xp.where(scale > 0, middle, xp.where(in_box, bounds.from_logit(0 * start), start))
    scale = xp.where(scale > 0, scale, xp.where(in_box, _LOGISTIC, size))
    axes = xp.diag(scale) if len(scale) <= linear.DENSE_LIMIT else scale
    wide = Component.gaussian(basis, middle, axes)
    return wide.replace(log_odds=0 * wide.log_volume)


def from_prior(target: Target, wide: Component, normals: AnyArray) -> AnyArray:
    """Every fourth is wider. It reaches a box's corners, and all of one that dwarfs the start."""
    xp, bounds = namespace(normals, wide.centre), target.bounds
    wider = (np.arange(len(normals)) % 4 == 3)[:, None]
    u = wide.centre[None] + linear.spread(wide.axes)[None] * xp.where(wider, 3 * normals, normals)
    vast = bounds.boxed & ~bounds.logarithmic
    return (
        xp.where(wider & vast[None], bounds.from_logit(_LOGISTIC * normals), u) if vast.any() else u
    )


def _between(ends: Any, lots: AnyArray) -> AnyArray:
    """Uniform on a log scale."""
    return ends[0] * (ends[1] / ends[0]) ** lots


def scattered(target: Target, search: Search, random: Random, groups: int, size: int) -> AnyArray:
    """`size` rows of each kind in turn, until there are so many `groups`."""
    mixture, (_, d) = search.mixture, search.mixture.centre.shape
    xp, cast = namespace(mixture.centre), arrays.like(mixture.centre)
    turns = (search.num_groups + np.arange(groups)) % NUM_KINDS
    kinds = xp.asarray(cast(_KINDS))[turns].T[..., None, None]
    normals, lots = random.normal(2, groups, size, d), random.uniform(groups, size, d + 2)
    parents = arrays.choose(mixture.log_mass[:, None] / 4, lots[:, 0, 1])
    scales = _between(kinds, lots[..., :1])
    shifts = arrays.each(linear.stretch)(scales * normals[0], mixture.axes[parents])
    # A first climb may have ended on a spike, away from the centre of its Gaussian.
    at_top = scales < 0.1
    near = shifts + xp.where(at_top, mixture.top[parents, None], mixture.centre[parents, None])
    ends = xp.where(kinds[2:4] == 0, 1 / d, abs(kinds[2:4]))
    shares = xp.where(kinds[2] < 0, 0, _between(ends, lots[..., 1:2]))
    wide = from_prior(target, mixture[0], normals[1].reshape(-1, d)).reshape(near.shape)
    u = xp.where(lots[..., 2:] < shares, xp.where(kinds[4] > 0, -near, wide), near)
    return search.folded(target.bounds, u.reshape(-1, d))


def scanned(target: Target, search: Search, random: Random, count: int) -> Points:
    """Across a plateau, which may hide a peak: beside the start, all over, then beside the highest.

    Only the coordinates in which a component is as broad as the prior move. With the others held
    exactly, the faintest tail of a peak is all that lifts one probe of a flat box above the rest.
    With no plateau there are no probes, or under a trace they are draws from the prior.
    """
    xp, mixture = namespace(search.noise), search.mixture
    sds = arrays.each(linear.spread)(mixture.axes)
    flats = 2 * sds - abs(mixture.centre - mixture.centre[:1]) > sds[:1]
    flats &= (mixture.log_mass > -np.inf)[:, None]
    flat, top = arrays.take((flats, mixture.top), flats.sum(1).argmax())
    if is_eager() and not flat.any():
        return Points(sds[:0], top[:0])

    lots, shifts = random.uniform(count, 1), random.normal(count, len(top)) * sds[:1]
    wide, beside, over = mixture.centre[:1] + shifts, 6 * count // 8, 7 * count // 8

    def around(centre: AnyArray, reach: tuple[float, float], rows: slice) -> AnyArray:
        u = xp.where(flat[None], centre + _between(reach, lots[rows]) * shifts[rows], top[None])
        return search.folded(target.bounds, xp.where(flat.any(), u, wide[rows]))

    u = around(target.start[:1], _BESIDE_START, slice(beside))
    u = xp.concatenate([u, around(mixture.centre[:1], (1, 1), slice(beside, over))])
    first = Points(u, target.evaluate(u))
    highest = u[(first.values - target.bounds.constrain(u, xp)[1]).argmax()]
    u = around(highest[None], _BESIDE_HIGHEST, slice(over, None))
    return arrays.joined(first, Points(u, target.evaluate(u)))


def _predicted(target: Target, search: Search, u: AnyArray) -> AnyArray:
    """By the components' Gaussians, since a transport map says little so far from its data.

    Near a bound a Gaussian in u falls far faster than one in the user's units, and every probe
    there would look unexplained. So each is also drawn in those units, and the higher counts.
    """
    xp, bounds = namespace(u), target.bounds
    x, log_jacobian = bounds.constrain(u, xp)

    def one(k: AnyArray, highest: AnyArray) -> AnyArray:
        own = search.mixture[k]

        def raised(highest: AnyArray) -> AnyArray:
            found = -(own.whitened(u) ** 2).sum(0) / 2
            if bounds.limited.any():
                sd = linear.spread(own.axes)
                near, there = bounds.constrain(
                    own.centre[None] + np.c_[[0, -0.5, 0.5]].astype(u.dtype) * sd[None], xp
                )
                shifts = (x - near[:1]) * (sd / (near[2] - near[1]))[None]
                squares = (linear.stretch(shifts, own.back).T ** 2).sum(0)
                found = xp.fmax(found, log_jacobian - there[0] - squares / 2)
            return xp.fmax(highest, own.log_height + found)

        return arrays.when(own.log_mass > -np.inf, raised, highest)

    return arrays.repeat(len(search.mixture), one, xp.full_like(u[:, 0], arrays.LOWEST))


def least_explained(target: Target, search: Search, points: Points, groups: np.ndarray) -> Points:
    """One from each group, with a value of -inf if all of it is explained.

    A probe stands out by the ratio of its fall from the peak to the fall that was predicted. By
    turns that ratio is weighed by the fall, which favours high points over far ones.

    Args:
        groups: the number of each point's group, counted from 0.
    """
    xp, level, values = namespace(points.values), search.mixture.log_peak, points.values
    predicted, fall = _predicted(target, search, points.u), level - values
    by_height = (groups + groups // 4 + groups // 8) % 2 == 1
    scores = fall / xp.maximum(level - predicted, 1e-9) * xp.where(by_height, abs(fall), 1)
    unexplained = xp.isfinite(values) & ~(abs(values - predicted) < UNEXPLAINED + fall / 50)
    members = unexplained[None] & (groups[None] == np.arange(groups.max() + 1)[:, None])
    rows = xp.where(members, xp.nan_to_num(scores)[None], np.inf).argmin(1)
    return Points(points.u[rows], xp.where(members.any(1), values[rows], -np.inf))


def spare_places(count: int) -> int:
    """For plain starts, which `starts` frees among so many groups by pooling those of the prior."""
    return 3 * count // NUM_KINDS


def cost(count: int, size: int) -> int:
    """Of `starts`, with a scan."""
    return 5 * count * size // 2


def starts(
    target: Target, search: Search, random: Random, count: int, size: int, plain: int
) -> Points:
    """The least explained probe of each group. A scan's probes join the first group.

    Args:
        count: of the groups.
        size: the scattered probes in each.
        plain: how many draws from the prior are each a group by itself. They matter where every
            probe that stands out lies in the heavy tail of a known mode.
    """
    u = scattered(target, search, random, count, size)
    across = scanned(target, search, random, cost(count, size) - len(u))
    points = arrays.joined(Points(u, target.evaluate(u)), across)
    numbers = np.arange(count)
    groups = np.where(numbers % 4, numbers, numbers - numbers % NUM_KINDS).repeat(size)
    groups[:plain] = np.setdiff1d(np.arange(count + plain), groups)[:plain]
    return least_explained(target, search, points, np.pad(groups, (0, len(across.u))))
