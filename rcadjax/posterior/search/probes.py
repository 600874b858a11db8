"""Probes: points scattered far and near, of which those that are explained least begin climbs."""

import numpy as np

from rcadjax.base import AnyArray, namespace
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
# The last column moves it near the start, in the coordinates where the component is broad: a first
# climb that set out just beside a peak has slid onto its plateau.
# The best of a group lies at one end of its scales, so a mode on a flank needs a narrow range.
_PRIOR, _FAR, _REDRAWN = [1, 1, 1, 1, 0, 0], [8, 100, -1, -1, 0, 0], [0.1, 1, 0, 0.5, 0, 0]
_SPIKE, _SKIRT, _FLANK = [0.01, 4, -1, -1, 0, 0], [2, 5, -1, -1, 0, 0], [6, 8, -1, -1, 0, 0]
_MIRRORED, _BY_START = [0.01, 0.01, 0, 4, 1, 0], [0.1, 1, -1, -1, 0, 1]
_KINDS = np.array(
    [
        *(_PRIOR, _SKIRT, _REDRAWN, _MIRRORED, _PRIOR, _FLANK, _BY_START, _SPIKE),
        *(_PRIOR, _FLANK, _REDRAWN, _FLANK, _PRIOR, _FAR, _FLANK, _FLANK),
    ]
)
NUM_KINDS = len(_KINDS)
_SCANNING = 0.85
_BESIDE_START = 0.04, 0.2  # of the wide component's sds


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
    wide = Component.gaussian(basis, middle, xp.diag(scale) if is_dense(len(scale)) else scale)
    return wide.replace(log_odds=0 * wide.log_volume)


def is_dense(d: int) -> bool:
    return d <= linear.DENSE_LIMIT


def from_prior(target: Target, wide: Component, normals: AnyArray) -> AnyArray:
    """Every fourth is wider. It reaches a box's corners, and all of one that dwarfs the start."""
    xp, bounds = namespace(normals, wide.centre), target.bounds
    wider = (np.arange(len(normals)) % 4 == 3)[:, None]
    u = wide.centre[None] + linear.spread(wide.axes)[None] * xp.where(wider, 3 * normals, normals)
    vast = bounds.boxed & ~bounds.logarithmic
    return (
        xp.where(wider & vast[None], bounds.from_logit(_LOGISTIC * normals), u) if vast.any() else u
    )


def scattered(target: Target, search: Search, random: Random, groups: int, size: int) -> AnyArray:
    """`size` rows of each kind in turn, until there are so many `groups`."""
    mixture, (_, d) = search.mixture, search.mixture.centre.shape
    xp, cast = namespace(mixture.centre), arrays.like(mixture.centre)
    turns = (search.num_groups + np.arange(groups)) % NUM_KINDS
    kinds = xp.asarray(cast(_KINDS))[turns].T[..., None, None]
    normals, lots = random.normal(2, groups, size, d), random.uniform(groups, size, d + 2)
    parents = arrays.choose(mixture.log_mass[:, None] / 4, lots[:, 0, 1])
    room, sds = linear.spread(mixture.axes[0]), arrays.each(linear.spread)(mixture.axes[parents])
    fills_prior = (2 * sds > room[None])[:, None]
    # A plateau has no flank where it fills the prior, and may hide a peak there. So most of the
    # probes around it scan those coordinates, and keep the others near its centre.
    scans = fills_prior.any(2, keepdims=True) & (kinds[2] < 0) & (lots[..., 2:3] < _SCANNING)
    kinds = xp.where(scans[None], cast(_BY_START)[:, None, None, None], kinds)
    scales = kinds[0] * (kinds[1] / kinds[0]) ** lots[..., :1]
    shifts = arrays.each(linear.stretch)(scales * normals[0], mixture.axes[parents])
    # A first climb may have ended on a spike, away from the centre of its Gaussian.
    at_top = scales < 0.1
    near = shifts + xp.where(at_top, mixture.top[parents, None], mixture.centre[parents, None])
    reach = _BESIDE_START[0] * (_BESIDE_START[1] / _BESIDE_START[0]) ** lots[..., 1:2]
    reach = reach * room[None, None]
    pull = xp.where(fills_prior & ~at_top, 1, kinds[5] / (1 + (reach / sds[:, None]) ** 2))
    near += pull * (target.start[:1, None] + reach * normals[1] - near)
    least, most = (xp.where(share == 0, 1 / d, abs(share)) for share in kinds[2:4])
    shares = xp.where(kinds[2] < 0, 0, least * (most / least) ** lots[..., 1:2])
    wide = from_prior(target, mixture[0], normals[1].reshape(-1, d)).reshape(near.shape)
    u = xp.where(lots[..., 2:] < shares, xp.where(kinds[4] > 0, -near, wide), near)
    return search.folded(target.bounds, u.reshape(-1, d))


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
            return xp.fmax(highest, own.log_mass - own.log_volume + found)

        return arrays.when(own.log_mass > -np.inf, raised, highest)

    return arrays.repeat(len(search.mixture), one, xp.full_like(u[:, 0], arrays.LOWEST))


def least_explained(target: Target, search: Search, points: Points, groups: int) -> Points:
    """One from each of so many equal groups, with a value of -inf if all of them are explained.

    A probe stands out by the ratio of its fall from the peak to the fall that was predicted. By
    turns that ratio is weighed by the fall, which favours high points over far ones.
    """
    xp, mixture, values = namespace(points.values), search.mixture, points.values
    level = (mixture.log_mass - mixture.log_volume).max()
    predicted, fall = _predicted(target, search, points.u), level - values
    ratio = (fall / xp.maximum(level - predicted, 1e-9)).reshape(groups, -1)
    number = np.arange(groups)
    by_height = ((number + number // 4 + number // 8) % 2 == 1)[:, None]
    unexplained = xp.isfinite(values) & ~(abs(values - predicted) < UNEXPLAINED + fall / 50)
    scores = xp.where(by_height, ratio * abs(fall).reshape(ratio.shape), ratio)
    scores = xp.where(unexplained.reshape(ratio.shape), xp.nan_to_num(scores), np.inf)
    rows = number * ratio.shape[1] + scores.argmin(1)
    return Points(points.u[rows], xp.where(unexplained[rows], values[rows], -np.inf))
