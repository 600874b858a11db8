"""Find exchangeable parts, with 3 d + 12 evaluations however many orderings they have.

Set all the coordinates that might be alike to one value, and move each in turn. Two that play one
role give the same value. That sorts them into roles, which are then put to the test near a peak.
These are pure functions of NumPy or JAX arrays.
"""

from collections.abc import Callable

import numpy as np

from rcadjax.base import AnyArray, namespace
from rcadjax.density.axes import DENSE_LIMIT
from rcadjax.density.bounds import Bounds
from rcadjax.posterior.proposal.labels import Labels

NUM_DRAWS, _TESTED, _PASSES = 64, 4, 3
_ROUNDING, _HARMLESS = 1e-5, 0.01  # in the log-density: relative, and absolute
# The least share of a peak that is already in order, and how many times its due that must be. A
# peak that overlaps its own images needs no help, and would be cut to pieces.
_IN_ORDER, _APART = 0.3, 1.6


def cost(d: int) -> int:
    return _PASSES * d + 3 * _TESTED


def _bounded_alike(bounds: Bounds) -> np.ndarray:
    box = np.array([bounds.lower, bounds.upper]).T
    return (box[:, None] == box[None]).all(-1)


def is_possible(bounds: Bounds) -> bool:
    return len(bounds.lower) <= DENSE_LIMIT and bool(_bounded_alike(bounds).sum(1).max() > 1)


def _agree(first: AnyArray, second: AnyArray, slack: AnyArray) -> AnyArray:
    xp = namespace(first, second)
    near = abs(first - second) <= slack + _ROUNDING * xp.minimum(abs(first), abs(second))
    return near | ~(xp.isfinite(first) | xp.isfinite(second))


def holds(shuffled: AnyArray, in_order: AnyArray, noise: AnyArray, tolerance: float) -> AnyArray:
    """Whether the draws keep their values when their parts are shuffled, even far from the peak."""
    return (~_agree(shuffled, in_order, _HARMLESS + 10 * noise)).mean() <= tolerance / 4


def _roles(evaluate: Callable, bounds: Bounds, x: AnyArray, noise: AnyArray) -> AnyArray:
    xp, d = namespace(x), x.shape[1]
    alike = _bounded_alike(bounds)
    # Until the roles are known, the peak's values would mix unlike scales.
    plain = bounds.constrain(np.outer([0.1, 0.6], np.ones(d)), np)[0].astype(x.dtype)
    level, moved = plain[:, alike.argmax(1)]
    for _ in range(_PASSES):
        values = evaluate(xp.where(np.eye(d, dtype=bool), moved[None], level[None]))
        first = (alike & _agree(values[:, None], values[None], 10 * noise + _ROUNDING)).argmax(1)
        alike = first[:, None] == first[None]
        level = xp.where(alike, x[:1], 0).sum(1) / alike.sum(1).astype(x.dtype)
        moved = xp.where(alike, x.max(0)[None], -np.inf).max(1)
    return alike


def find(evaluate: Callable, bounds: Bounds, x: AnyArray, noise: AnyArray) -> Labels:
    """`x` holds a peak, then draws around it. With no symmetry, each role has one coordinate."""
    xp, d = namespace(x), x.shape[1]
    alike, places = _roles(evaluate, bounds, x, noise), np.arange(d)
    sizes, ranks = alike.sum(1), Labels(alike, places).ranks

    # Parts are sorted by the role in which the peak's own order is surest.
    signs = x[:, :, None] < x[:, None]
    crossed = (alike[None] & (signs != signs[:1])).any(2)
    in_order = 1 - (alike[None] & crossed[:, None]).any(2).astype(x.dtype).mean(0)
    orderings = np.cumprod(np.where(places < 20, places + 1, 1), dtype=x.dtype)  # short of overflow
    gain = in_order * xp.asarray(orderings)[sizes - 1]
    usable = (in_order >= _IN_ORDER) & (gain > _APART) & ~np.isin(places, bounds.periodic)
    lead = xp.where(usable, gain, 0).argmax()
    member = usable[lead] & (sizes == sizes[lead])
    heads = (alike[lead][None] & (ranks[None] == ranks[:, None])).argmax(1)
    labels = Labels(
        xp.where(member[None], alike, np.eye(d, dtype=bool)), xp.where(member, heads, places)
    )

    # One exchange and one rotation of the parts generate every ordering.
    tried = x[1 : 1 + _TESTED]
    moves = xp.where(ranks < 2, 1 - ranks, ranks), (ranks + 1) % sizes
    images = [labels.arranged(tried, xp.broadcast_to(move, tried.shape)) for move in moves]
    values = evaluate(xp.concatenate([tried, *images])).reshape(3, -1)
    same = _agree(values[:1], values[1:], _HARMLESS + 10 * noise).all() & xp.isfinite(values).any()
    return Labels(
        labels.alike & (same | np.eye(d, dtype=bool)), xp.where(same, labels.heads, places)
    )
