"""Metropolis moves that need no fitted frame: steps from frozen tables, each taken either way.

One table holds differences between past positions, after ter Braak and Vrugt (2008). The other
holds flows, which also scale and shear, as in Liu and Sabatti's (2000) generalised Gibbs sampler.
Both are frozen, so the moves are reversible and the particles stay independent. All take the rows
in one order, so nothing is gathered, and a move costs little more than its evaluation.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax import loops
from rcadjax.base import AnyArray, Array, node
from rcadjax.kernels.random import Stream
from rcadjax.posterior.moves import purposes

_CYCLE = 4  # moves: a flow, a step that is scaled to its driver, and plain steps


@node
class Flows:
    """Each row maps w to scale w + shear w[source] + shift. The methods take one row."""

    scales: AnyArray
    shears: AnyArray  # zero at the source itself
    shifts: AnyArray
    sources: AnyArray
    drivers: AnyArray  # the coordinate that sets the widths of the others
    rates: AnyArray  # at which the log of each width grows with it

    def moved(self, w: Array, sign: Array) -> tuple[Array, Array]:
        """Columns of w through the map or its inverse, and the logs of the Jacobians."""
        scale, shear, shift = (row[:, None] for row in (self.scales, self.shears, self.shifts))
        k, ahead = self.sources, sign > 0
        lever = shear * jnp.where(ahead, w[k], (w[k] - shift[k]) / scale[k])[None] + shift
        new = jnp.where(ahead[None], scale * w + lever, (w - lever) / scale)
        return new, sign * jnp.log(scale).sum()

    def scaled(self, w: Array, step: Array) -> Array:
        """A step for each column, at its widths. The driver stays, so the way back is as long."""
        step = jnp.where(np.arange(len(step)) == self.drivers, 0, step)
        return step[:, None] * jnp.exp(self.rates[:, None] * w[self.drivers][None])


@node
class Walk:
    """In a `Metropolis`, its points w are the coordinates of the frame `unturned`."""

    steps: AnyArray
    count: AnyArray  # moves at a time
    flows: Flows

    def of(self, dtype: np.dtype) -> "Walk":
        """With tables of that float."""
        return jax.tree.map(lambda t: t.astype(dtype) if t.dtype.kind == "f" else t, self)

    def take(
        self, values_at: Callable[[Array], Array], w: Array, values: Array, stream: Stream
    ) -> tuple[Array, Array]:
        """The columns of w, one for each key, and their values after all the moves."""
        tables = jax.tree.map(jnp.asarray, self.of(w.dtype))
        sweep, keys = stream.step.astype(jnp.uint32), (stream.key[:, 0], stream.key[:, 1])

        def draw(number: Array) -> tuple[Array, Array]:
            place = number.astype(jnp.uint32) + np.uint32(purposes.WALK << 28)
            side, for_test = stream.encrypt(keys, (sweep, place))
            uniform = (for_test.astype(w.dtype) + 0.5) * 2.0**-32
            return jnp.where(side & 1, 1, -1).astype(w.dtype), jnp.log(uniform)

        def move(number: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            (w, values), (sign, log_uniform) = now, loops.unfused(draw, number, number)
            turn = sweep * self.count.astype(jnp.uint32) + number.astype(jnp.uint32)
            step = tables.steps[turn % len(tables.steps)]
            flow = jax.tree.map(lambda table: table[turn // _CYCLE % len(table)], tables.flows)
            kinds = (
                lambda: flow.moved(w, sign),
                lambda: (w + sign[None] * flow.scaled(w, step), 0 * sign),
                lambda: (w + sign[None] * step[:, None], 0 * sign),
            )
            new, log_slope = jax.lax.switch((turn % _CYCLE).astype(jnp.int32), kinds)
            offered = values_at(new)
            accepted = jnp.isfinite(offered) & (log_uniform < offered - values + log_slope)
            return jnp.where(accepted[None], new, w), jnp.where(accepted, offered, values)

        return loops.repeat(self.count, move, (w, values))
