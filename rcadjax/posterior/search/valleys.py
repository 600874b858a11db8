"""Modes are a matter of reporting: components with no valley between them are one."""

import numpy as np

from rcadjax.base import AnyArray, is_eager, namespace
from rcadjax.posterior import arrays
from rcadjax.posterior.proposal.mixture import Mixture
from rcadjax.posterior.search import rule
from rcadjax.posterior.search.climb import Evaluate
from rcadjax.posterior.search.state import Search, Target

VALLEY = 2.0  # a dip in the log-density that parts two modes. Moves cross a shallower one
IMPASSABLE = 10.0  # one that a sampler with no jumps will not cross
# On the way from one point to another. The valley around a narrow peak lies close to it.
_STATIONS = np.r_[0, 1 / (1 + np.exp(-np.sinh(np.linspace(-2.6, 2.6, 15)))), 1]
_FAR_ABOVE = 30.0  # in the log-density
_FEW = 4  # maxima, which are no sign of many more
COST = _FEW * len(_STATIONS)


def depths(evaluate: Evaluate, a: AnyArray, b: AnyArray) -> AnyArray:
    """Of the deepest valley on the line from each row of `a` to that of `b`."""
    xp, earlier = namespace(a, b), np.tri(len(_STATIONS), dtype=bool)[None]
    points = a[:, None] + arrays.like(a)(_STATIONS)[None, :, None] * (b - a)[:, None]
    values = evaluate(points.reshape(-1, a.shape[1]))
    profile = xp.maximum(values, arrays.LOWEST).reshape(len(a), -1)
    behind, ahead = (
        xp.where(side, profile[:, None], arrays.LOWEST).max(2) for side in (earlier, earlier.mT)
    )
    return (xp.minimum(behind, ahead) - profile).max(1)


def modes(mixture: Mixture, evaluate: Evaluate, depth: float) -> np.ndarray:
    """A number for each component, which it shares with any neighbour that no such valley parts."""
    middles = mixture.place(np.zeros(mixture.centre.shape).T, np.arange(len(mixture)))[1:]
    numbers = np.arange(len(middles))
    if len(middles) > 1:
        nearness = np.where(np.eye(len(middles)), -np.inf, mixture.survey(middles).predicted[1:])
        others = np.argsort(-nearness, axis=0)[: min(_FEW, len(middles) - 1)].ravel()
        own = np.resize(numbers, len(others))
        joined = depths(evaluate, middles[own], middles[others]) < depth
        for a, b in zip(own[joined], others[joined], strict=True):
            numbers[numbers == numbers[a]] = numbers[b]
    return np.r_[-1, numbers]


def is_still_finding(target: Target, search: Search) -> AnyArray:
    """Whether the climbs end mostly at maxima that were seen once, so that more would find more.

    That share is Good and Turing's estimate of the chance of a new one. It matters only if deep
    valleys part them from the heaviest component, and if that does not stand far above them.
    Ends that stand far above it and yet hold no mass are places along a neck, and do not count.
    """
    xp, heaviest = namespace(search.noise), search.mixture.heaviest
    leads, climbs = search.leads, xp.minimum(search.num_groups, len(search.leads.u) // 2)
    has_mass = rule.has_mass(target, search.mixture, leads.u, leads.log_mass)
    in_neck = (leads.values > heaviest.log_height + _FAR_ABOVE) & ~has_mass
    leads = leads.replace(is_end=leads.is_end & leads.is_apart & ~in_neck)
    leads = arrays.take(leads, leads.is_end) if is_eager() else leads
    if not len(leads.u):
        return np.False_

    def visits(u: AnyArray, widths: AnyArray) -> AnyArray:
        return (leads.is_end & (abs(leads.u - u[None]) < widths[None]).all(1)).sum()

    once = leads.is_end & (arrays.each(visits)(leads.u, leads.widths) == 1)
    # They span the highest quarter, since the very highest may all lie on the heaviest's own peak.
    ranks = once.sum() * np.arange(_FEW) // (4 * (_FEW - 1))
    rivals = arrays.take(leads, xp.argsort(xp.where(once, -leads.values, np.inf))[ranks])
    rivalled = rivals.values[-1] > heaviest.log_height - _FAR_ABOVE
    many = rivalled & (once.sum() > xp.maximum(climbs // 4, _FEW))
    if is_eager() and not many:
        return many
    deepest = depths(target.evaluate, rivals.u, heaviest.centre[None] + 0 * rivals.u).max()
    return many & (deepest > IMPASSABLE)
