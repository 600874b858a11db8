"""Loops, branches and selections that serve NumPy and JAX alike, so that a round is written once.

`sample` runs a round eagerly in NumPy, where these skip the work that is not needed and arrays may
change their length. `fit` traces it, and there every shape and every evaluation is fixed.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax import loops
from rcadjax.base import AnyArray, PyTree, T, is_eager, namespace
from rcadjax.kernels.random import Purpose, Stream

_MOST_CALLS = 64  # places in one program that draw random numbers
LOWEST = -1e30  # stands in for the logarithm of zero, so that differences stay finite


def repeat(
    count: Any, step: Callable[[Any, T], T], state: T, going: Callable[[T], Any] = lambda _: True
) -> T:
    """NumPy stops early once the state is not `going`, so further steps must be harmless."""
    if not is_eager():
        return loops.repeat(count, step, state)
    for number in range(count):
        if not going(state):
            break
        state = step(number, state)
    return state


def chosen(condition: AnyArray, yes: T, no: T) -> T:
    """One tree or the other: as a whole, or row by row if `condition` is a vector."""

    def choose(a: AnyArray, b: AnyArray) -> AnyArray:
        xp, trailing = namespace(condition, a, b), np.ndim(b) - np.ndim(condition)
        return xp.where(xp.reshape(condition, np.shape(condition) + (1,) * trailing), a, b)

    return jax.tree.map(choose, yes, no)


def when(condition: AnyArray, change: Callable[[T], T], state: T) -> T:
    """`change` may be skipped, so under a trace it must not evaluate the model."""
    if is_eager():
        return change(state) if condition else state
    needed = loops.in_any_lane(jnp.asarray(condition))
    return loops.cond(needed, lambda: chosen(condition, change(state), state), lambda: state)


def stored(function: Callable[[], T], anything: AnyArray) -> T:
    """Its result, which XLA then computes once, and not anew inside each operation that reads it.

    `anything` is any traced number.
    """
    if is_eager():
        return function()
    return loops.unfused(jax.jit(function), loops.in_any_lane(anything > 0).astype(np.int32))


def take(tree: T, rows: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def put(tree: T, rows: Any, new: PyTree) -> T:
    def write(old: AnyArray, value: AnyArray) -> AnyArray:
        if not is_eager():
            return jnp.asarray(old).at[rows].set(jnp.asarray(value, old.dtype))
        (copy := np.array(old))[rows] = value
        return copy

    return jax.tree.map(write, tree, new)


def joined(*trees: T) -> T:
    return jax.tree.map(lambda *leaves: namespace(*leaves).concatenate(leaves), *trees)


def stacked(function: Callable[[Any], T], count: int) -> T:
    """Its results for 0, 1, ... along a first axis."""
    if is_eager():
        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(function, range(count)))
    return loops.scan(lambda _, k: (None, function(k)), None, np.arange(count, dtype=np.int32))[1]


def each(function: Callable[..., T]) -> Callable[..., T]:
    """As `jax.vmap`."""

    def looped(*trees: PyTree) -> T:
        return stacked(lambda k: function(*take(trees, k)), len(jax.tree.leaves(trees)[0]))

    return looped if is_eager() else jax.vmap(function)


def on_rows(wanted: AnyArray, change: Callable[[T], T], rows: T) -> T:
    """Change only these rows. Under a trace the work is done for all of them."""
    if not is_eager():
        return chosen(wanted, change(rows), rows)
    return put(rows, wanted, change(take(rows, wanted))) if wanted.any() else rows


def highest(priority: AnyArray, count: int) -> tuple[AnyArray, AnyArray]:
    """At most `count` rows, and whether each is wanted, which one of negative priority is not."""
    rows: AnyArray
    if is_eager():
        rows = np.argsort(-priority, kind="stable")[: min(count, np.sum(priority >= 0))]
    elif count < len(priority):
        rows = jax.lax.top_k(priority, count)[1]
    else:
        rows = jnp.arange(len(priority))
    return rows, priority[rows] >= 0


def ranked(values: AnyArray, rank: AnyArray) -> AnyArray:
    """The one that has `rank` others below it. None may be NaN.

    On a CPU, XLA sorts integers four times as fast as floats, so it is given their bits.
    """
    if is_eager():
        return np.partition(values, rank)[rank]
    signed = np.dtype(f"i{values.dtype.itemsize}")

    def flipped(bits: AnyArray) -> AnyArray:
        return jnp.where(bits < 0, bits ^ np.iinfo(signed).max, bits)

    return flipped(jnp.sort(flipped(values.view(signed)), stable=False)[rank]).view(values.dtype)


def median(values: AnyArray, counted: AnyArray) -> AnyArray:
    xp = namespace(values, counted)
    return ranked(xp.where(counted, values, np.inf), xp.maximum(counted.sum() - 1, 0) // 2)


def log_sum(logs: AnyArray) -> AnyArray:
    """Of their exponentials, along the first axis."""
    xp = namespace(logs)
    top = xp.maximum(logs.max(0), LOWEST)
    return top + xp.log(xp.exp(logs - top[None]).sum(0))


def choose(log_odds: AnyArray, uniform: AnyArray) -> AnyArray:
    """For each of `uniform`, an index drawn by the odds in its column, or in the only one."""
    xp = namespace(log_odds, uniform)
    odds = xp.cumsum(xp.exp(log_odds - log_odds.max(0, keepdims=True)), axis=0)
    return (odds[:-1] < uniform[None] * odds[-1:]).sum(0, dtype=np.int32)


def sums_by_bin(rows: AnyArray, bins: AnyArray, count: int) -> AnyArray:
    """Shaped (count, columns). A row whose bin is `count` is left out."""
    if is_eager():
        return np.transpose([np.bincount(bins, column, count + 1)[:count] for column in rows.T])
    return (np.arange(count)[:, None] == bins[None]).astype(rows.dtype) @ rows


class Random:
    """Random arrays from a NumPy generator, or under a trace from the two words of a key."""

    def __init__(self, source: Any, dtype: Any = np.float64, trip: Any = 0) -> None:
        self._source, self._dtype, self._trip, self._calls = source, dtype, trip, itertools.count()

    def at(self, number: Any) -> "Random":
        """For one trip of a loop, whose body a trace sees only once."""
        inner = Random(self._source, self._dtype, number)
        inner._calls = self._calls
        return inner

    def _drawn(self, draw: Callable[..., AnyArray], shape: tuple[int, ...]) -> AnyArray:
        stream = Stream(self._source, jnp.int32(self._trip * _MOST_CALLS + next(self._calls)))
        count = math.prod(shape)
        flat = stored(lambda: draw(stream, Purpose.NOISE, count, self._dtype), self._source[0])
        return flat.reshape(shape)

    def normal(self, *shape: int) -> AnyArray:
        if is_eager():
            return self._source.standard_normal(shape)
        return self._drawn(Stream.normals, shape)

    def uniform(self, *shape: int) -> AnyArray:
        return self._source.random(shape) if is_eager() else self._drawn(Stream.uniforms, shape)


def like(array: AnyArray) -> Callable[[Any], AnyArray]:
    """A cast of constants to its dtype, which a NumPy float64 would otherwise widen."""
    return functools.partial(np.asarray, dtype=array.dtype)


def as_floats(tree: T, dtype: Any) -> T:
    """With every array of floats in this dtype."""
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, tree)
