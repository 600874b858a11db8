"""The tasks of `estimate`: draw particles, run them, and reduce them to moments."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from rcadjax.base import AnyArray, Array, PyTree, node, static
from rcadjax.density.positions import Layout, as_position
from rcadjax.density.tracing import Traced
from rcadjax.ensemble import moments
from rcadjax.ensemble.blocks import Block
from rcadjax.ensemble.loop import Advance, observations, over_particles, without_step
from rcadjax.ensemble.run import start_particles
from rcadjax.kernels.random import Purpose, derive_keys
from rcadjax.kernels.sampler import Sampler


class Tally(NamedTuple):
    observed: PyTree
    diverged: moments.Moments

    def with_trace(self, trace: PyTree) -> "Tally":
        """Observations over time, if there are any, take the place of the last."""
        return self if trace is None else self._replace(observed=trace)


def draw_position(draw_initial: Callable[[Array], PyTree], key: Array) -> PyTree:
    position = draw_initial(jax.random.wrap_key_data(key, impl="threefry2x32"))
    return as_position(position, "draw_initial(key)")


def _row_major(rows: Array) -> Array:
    """The first gradient is made a column at a time. Left so, each scatter would transpose it."""
    return jax.lax.optimization_barrier(rows.reshape(-1)).reshape(rows.shape)


@node
class Batch:
    """The particles numbered from `first`, of which those below `total` count."""

    sampler: Sampler
    draw_initial: Traced  # of the words of a key
    observe: Traced
    root: Array
    first: AnyArray
    total: AnyArray
    layout: Layout = static()

    def begin(self, block: Block) -> tuple[PyTree, None]:
        index = self.first + block.numbers
        seeds = derive_keys(self.root, index, Purpose.START)
        positions = jax.vmap(self.draw_initial)(seeds)
        keys = derive_keys(self.root, index, Purpose.PARTICLE)
        kernel = block.backend.kernel(self.sampler, self.layout)
        state, diverged = start_particles(kernel, positions, keys)
        return (keys, (without_step(state), diverged)), None

    def _counted(self, block: Block) -> Array:
        return block.valid & (block.numbers < self.total - self.first)

    def advance(self, steps: Advance, block: Block) -> tuple[PyTree, PyTree]:
        return steps(block._replace(valid=self._counted(block)))

    def measure(self, block: Block) -> tuple[None, Tally]:
        kernel, (state, diverged) = self.sampler.kernel(self.layout), block.inputs
        valid = self._counted(block)
        values = observations(kernel, self.observe, over_particles(kernel.enter, state))
        return None, Tally(
            jax.tree.map(lambda leaf: moments.from_values(leaf, valid), values),
            moments.from_sum((diverged & valid).sum(dtype=jnp.int32), valid),
        )

    def complete(self, advance: Advance, block: Block) -> tuple[None, Tally]:
        """All three stages on one block, which is then forgotten."""
        (keys, rows), _ = self.begin(block)
        if block.backend.scatters and block.backend.fuses:
            rows = jax.tree.map(_row_major, rows)
        rows, trace = self.advance(advance, block._replace(inputs=keys, rows=rows))
        return None, self.measure(block._replace(inputs=rows))[1].with_trace(trace)
