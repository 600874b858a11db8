"""The second search as `fit` runs it: a fixed number of steps, in arrays of a fixed size."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax import loops
from rcadjax.base import Array, T
from rcadjax.posterior.proposal.cover import Cover, freedom
from rcadjax.posterior.search import inward
from rcadjax.posterior.search.climb import Evaluate
from rcadjax.posterior.search.inward import Pool

_BEGUN = sum(inward.BASE_BATCHES)


def _with_room(pool: Pool, steps: int, count: int) -> Pool:
    """Odds of zero, and values of -inf, give the new rows no weight."""

    def padded(array: Array, value: float) -> Array:
        room = jnp.full((*array.shape[:-1], steps * count), value, array.dtype)
        return jnp.concatenate([array, room], -1)

    blank = inward.rows_of(pool.cover, np.zeros(steps, int))
    blank = blank.replace(log_odds=blank.log_odds - np.inf)
    cover = jax.tree.map(lambda *parts: jnp.concatenate(parts), pool.cover, blank)
    columns, values, log_base, log_drawn = map(padded, pool.points, (0, -np.inf, 0, 0))
    return Pool(cover, columns, values, log_base, log_drawn, pool.beta)


def _at(place: Array) -> Callable[[T, T, int], T]:
    def write(old: Array, new: Array, axis: int) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(old, new, place, axis % old.ndim)

    return lambda old, new, axis: jax.tree.map(functools.partial(write, axis=axis), old, new)


def search(
    key: Array, evaluate: Evaluate, base: Cover, peaks: Cover, steps: int, count: int
) -> tuple[Cover, Array]:
    """The `peaks` join it halfway, and from then on beta is 1.

    After the cover come the log evidence and its error at that point, or NaN if beta was lower.
    """
    d, dtype = base.centres.shape[1], base.centres.dtype
    normals = jax.random.normal(key, (_BEGUN + steps, count, d + freedom(d)), dtype)

    def one(pool: Pool, inputs: tuple[Array, Array]) -> tuple[Pool, Array]:
        step, normals = inputs
        own, number = jnp.where(pool.beta == 1, jnp.stack(pool.evidence()), jnp.nan), step - half
        cooled = functools.partial(inward.next_beta, count=count)
        pool = pool.replace(beta=loops.cond(number < 0, cooled, lambda p: 0 * p.beta + 1, pool))
        new = inward.component(pool, step, count)
        given = inward.rows_of(peaks, number[None]).replace(log_odds=new.log_odds)
        joins = ((number >= 0) & (number < len(peaks.centres))) | ~jnp.isfinite(new.backs).all()
        new = jax.tree.map(lambda a, b: jnp.where(joins, a, b), given, new)
        u = inward.draws(new, normals[None])
        pool = inward.with_components(pool, new, _at(len(base.centres) + step))
        return inward.with_points(pool, u, evaluate(u), _at((_BEGUN + step) * count)), own

    pool, half = (
        _with_room(inward.begin(base, normals[:_BEGUN], evaluate), steps, count),
        steps // 2,
    )
    pool, own = loops.scan(one, pool, (np.arange(steps, dtype=np.int32), normals[_BEGUN:]))
    return inward.proposal(pool), own[half]


def cost(steps: int, count: int) -> int:
    return (_BEGUN + steps) * count if steps else 0
