"""A whole fit of a warp: choose the evaluations, and take steps until they stop gaining."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rcadjax.base import AnyArray, Array, T
from rcadjax.frames import newton
from rcadjax.frames.maps import log_density
from rcadjax.frames.memory import Memory
from rcadjax.frames.regression import DEPTH, WILD, Data
from rcadjax.frames.triangular import Triangular

_ROWS, _ROWS_FOR_EACH = 3072, 16  # of the memory: at least, and for each coordinate
_PRIORITY = 20.0  # a point that the frame misses by 1 or more is this much likelier to be chosen
_SMALLEST_GAIN = 3e-3  # in the loss for each point
_FIRST_STIFFNESS = 300.0
_GRID = 2.0**20


class Scope(NamedTuple):
    terms: AnyArray  # the `Term`s that are free
    most_steps: AnyArray
    # Far from its goal, a regression on values crawls, where the particles' likelihood does not.
    by_likelihood: AnyArray = False


def _on_grid(data: T) -> T:
    """A fit magnifies any difference in its data, so a model's last digits are dropped."""

    def rounded(array: Array) -> Array:
        if not jnp.issubdtype(array.dtype, jnp.floating):
            return array
        return jnp.where(jnp.abs(array) < _GRID, jnp.round(array * _GRID) / _GRID, array)

    return jax.tree.map(rounded, data)


def _chosen(warp: Triangular, memory: Memory, y: Array, values: Array) -> Data:
    """The particles, and by preference the recent points and those that the warp misses."""
    columns, every, *_ = Data.of(memory, y, values)
    raw, own = jnp.split(every - log_density(warp, columns), [len(memory.values)])
    miss = jnp.abs(raw - jnp.sort(jnp.nan_to_num(own))[len(own) // 2])
    floor = values.min(where=jnp.isfinite(values), initial=jnp.inf) - DEPTH
    miss = jnp.where((memory.values > floor) & (miss < WILD), jnp.minimum(miss, 1), 0)
    age = memory.ages()
    odds = jnp.where(age < memory.count, (age.astype(raw.dtype) + 300) ** -0.5, 0)
    lots = np.random.default_rng(0).uniform(1e-9, 1, len(raw)).astype(raw.dtype)
    count = min(len(raw), max(_ROWS, _ROWS_FOR_EACH * y.shape[1]))
    odds, rows = lax.top_k(odds * (1 + _PRIORITY * miss**2) / lots, count)
    rows = jnp.concatenate([rows, len(raw) + jnp.arange(len(y), dtype=rows.dtype)])
    used = jnp.concatenate([odds > 0, jnp.ones(len(y), bool)])
    return Data(columns[:, rows], every[rows], used, len(y))


def fit(
    warp: Triangular, memory: Memory, y: Array, values: Array, worth: Array, scope: Scope
) -> tuple[Triangular, Array]:
    """The fitted warp, and the typical size of its residuals at the particles `y`.

    The particles count as well as the memory, since they gather where the frame has too little.
    """
    data = _chosen(warp, *_on_grid((memory, y, values)))
    data = data._replace(by_likelihood=scope.by_likelihood, worth=worth)

    def onward(now: tuple[newton.Step, Array]) -> tuple[newton.Step, Array]:
        return newton.improve(now[0].warp, data, scope.terms, now[0].stiffness), now[1] + 1

    def is_gaining(now: tuple[newton.Step, Array]) -> Array:
        return (now[0].gain > _SMALLEST_GAIN) & (now[1] < scope.most_steps)

    first = newton.Step(warp, *jnp.array([0, 1, _FIRST_STIFFNESS], y.dtype))
    with jax.default_matmul_precision("highest"):
        last, _ = lax.while_loop(is_gaining, onward, (first, jnp.zeros_like(scope.most_steps)))
    return last.warp, last.residual
