"""Metropolis moves that need no frame: steps from a frozen table, each taken either way.

The table holds differences between past positions, after ter Braak and Vrugt (2008). Since it is
frozen, the moves are symmetric and the particles stay independent. One move costs little more than
its evaluation, so a cheap model can afford thousands.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from rcadjax import loops
from rcadjax.base import AnyArray, Array, node
from rcadjax.density.indexing import pick
from rcadjax.kernels.random import Purpose, Stream


def _moved(y: Array, step: Array, backwards: Array) -> tuple[Array, Array]:
    """The proposal, and the log of its Jacobian."""
    step = (1 - 2 * backwards).astype(y.dtype) * step
    return y * jnp.exp(step[-1]) + step[:-1], len(y) * step[-1]


@node
class Walk:
    # Rows in the coordinates y of an affine frame. Each either shifts y or, by the exponential of
    # one more entry, scales it. That brings a particle back from a heavy tail.
    steps: AnyArray
    count: AnyArray  # moves at a time

    def take(
        self, value_at: Callable[[Array], Array], y: Array, value: Array, stream: Stream
    ) -> tuple[Array, Array]:
        """One particle's position and value after all the moves."""

        def draw(number: Array) -> tuple[Array, Array]:
            place = number.astype(jnp.uint32) + np.uint32(Purpose.WALK << 28)
            key = stream.key[0], stream.key[1]
            choice, for_test = stream.encrypt(key, (stream.step.astype(jnp.uint32), place))
            uniform = (for_test.astype(y.dtype) + 0.5) * 2.0**-32
            return (choice % np.uint32(2 * len(self.steps))).astype(jnp.int32), jnp.log(uniform)

        def move(number: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            (y, value), (choice, log_uniform) = now, loops.unfused(draw, number, number)
            new, log_slope = _moved(y, pick(steps, choice >> 1), choice & 1)
            offered = value_at(new)
            accepted = jnp.isfinite(offered) & (log_uniform < offered - value + log_slope)
            return jnp.where(accepted, new, y), jnp.where(accepted, offered, value)

        steps = jnp.asarray(self.steps, y.dtype)
        return loops.repeat(self.count, move, (y, value))
