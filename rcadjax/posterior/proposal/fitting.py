"""A whole fit of a warp: choose the evaluations, and take steps until they stop gaining."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rcadjax.base import AnyArray, Array, T
from rcadjax.posterior.proposal import newton
from rcadjax.posterior.proposal.memory import Memory
from rcadjax.posterior.proposal.regression import Data
from rcadjax.posterior.proposal.triangular import Triangular

_ROWS, _ROWS_FOR_EACH = 3072, 16  # of the memory: at least, and for each coordinate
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


def _thinned(memory: Memory) -> Memory:
    """As many points as a fit needs, and by preference the recent ones."""
    age, (capacity, d) = memory.ages(), memory.points.shape
    odds = jnp.where(age < memory.count, (age.astype(memory.values.dtype) + 300) ** -0.5, 0)
    lots = np.random.default_rng(0).uniform(1e-9, 1, capacity).astype(odds.dtype)
    odds, rows = lax.top_k(odds / lots, min(capacity, max(_ROWS, _ROWS_FOR_EACH * d)))
    count = (odds > 0).sum(dtype=jnp.int32)
    return Memory(memory.points[rows], memory.values[rows], count, count)


def fit(
    warp: Triangular, memory: Memory, y: Array, values: Array, worth: Array, scope: Scope
) -> tuple[Triangular, Array]:
    """The fitted warp, and the typical size of its residuals at the particles `y`.

    The particles count as well as the memory, since they gather where the frame has too little.
    """
    data = Data.of(*_on_grid((_thinned(memory), y, values)))
    data = data._replace(by_likelihood=scope.by_likelihood, worth=worth)

    def onward(now: tuple[newton.Step, Array]) -> tuple[newton.Step, Array]:
        return newton.improve(now[0].warp, data, scope.terms, now[0].stiffness), now[1] + 1

    def is_gaining(now: tuple[newton.Step, Array]) -> Array:
        return (now[0].gain > _SMALLEST_GAIN) & (now[1] < scope.most_steps)

    first = newton.Step(warp, *jnp.array([0, 1, _FIRST_STIFFNESS], y.dtype))
    with jax.default_matmul_precision("highest"):
        last, _ = lax.while_loop(is_gaining, onward, (first, jnp.zeros_like(scope.most_steps)))
    return last.warp, last.residual
