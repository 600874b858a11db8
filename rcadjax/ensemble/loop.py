"""The step loop of one block: a scan over steps, with vmap across its particles."""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax import loops
from rcadjax.base import AnyArray, Array, PyTree, node, static
from rcadjax.density.positions import Layout
from rcadjax.density.tracing import Traced
from rcadjax.ensemble import fused, moments
from rcadjax.ensemble.backends import Backend
from rcadjax.ensemble.blocks import Block
from rcadjax.ensemble.monitor import Checks, Monitor, begin_checks
from rcadjax.ensemble.plan import even_size
from rcadjax.kernels.langevin import Kernel
from rcadjax.kernels.noise import Gaussian
from rcadjax.kernels.random import StagedStream, StoredStream, Stream
from rcadjax.kernels.sampler import Sampler
from rcadjax.kernels.state import PARTICLE_AXES, Fault, Health, State, has_diverged, void_if_overrun

# Every particle is evaluated, to see if it was thrown, after so many steps or else a whole sweep.
_BETWEEN_REVIEWS = 256
# Coordinates in a block, below which the kernels that store its noise cost more than they save.
_STORED, _STAGED = 32, 4096


def over_particles(function: Callable[..., State], state: State, *rows: PyTree) -> State:
    """Particles may lie along one axis, or in tiles along two."""
    for _ in state.level.shape:
        function = jax.vmap(function, (PARTICLE_AXES, *[0] * len(rows)), PARTICLE_AXES)
    return function(state, *rows)


def draw_block(kernel: Kernel, keys: Array, step: Array, backend: Backend) -> PyTree:
    """This step's noise for a whole block, particles first."""
    if backend.fuses or len(keys) * kernel.layout.size < _STORED:
        return kernel.draw(Stream(keys, step))
    # The longer axis goes last, where the vector unit works.
    particles_last = kernel.layout.size < min(len(keys), 200)
    stored = StagedStream if len(keys) * kernel.layout.size >= _STAGED else StoredStream
    stream = (stored if isinstance(kernel.sampler.noise, Gaussian) else Stream)(keys, step)
    drawn = loops.unfused(lambda: kernel.draw(stream, particles_last), step)
    return jnp.moveaxis(drawn, -1, 0) if particles_last else drawn


def observed_dtype(dtype: np.dtype, layout: Layout) -> np.dtype:
    """Integers, booleans and narrow floats are summed in the position's type."""
    return dtype if jnp.issubdtype(dtype, jnp.inexact) and dtype.itemsize >= 4 else layout.dtype


def observations(kernel: Kernel, observe: Traced, state: State) -> PyTree:
    """`observe` at each particle, as floats. A diverged particle gives NaN, whatever it returns."""
    values = jax.vmap(lambda one: observe(kernel.position(one)), in_axes=(PARTICLE_AXES,))(state)
    healthy = ~has_diverged(state)

    def as_float(leaf: Array) -> Array:
        leaf = leaf.astype(observed_dtype(leaf.dtype, kernel.layout))
        return moments.where_rows(healthy, leaf, jnp.nan)

    return jax.tree.map(as_float, values)


def scan_steps(
    kernel: Kernel,
    advance: Callable[[State, PyTree, Array, Array], tuple[State, PyTree]],
    keys: Array,
    state: State,
    notes: PyTree,
    count: int,
    backend: Backend,
) -> tuple[State, PyTree]:
    """`advance` takes one particle's state, its `notes`, its key and the step's noise."""
    block = advance
    for _ in keys.shape[:-1]:
        block = jax.vmap(block, (PARTICLE_AXES, 0, 0, 0), (PARTICLE_AXES, 0))

    def step(carry: tuple[State, PyTree], _: None) -> tuple[tuple[State, PyTree], None]:
        return block(*carry, keys, draw_block(kernel, keys, carry[0].step, backend)), None

    return loops.scan(step, (state, notes), length=count)[0] if count else (state, notes)


def take_steps(kernel: Kernel, keys: Array, state: State, count: int, backend: Backend) -> State:
    if backend.fuses and count > 1 and (form := fused.form_for(kernel.sampler, backend)):
        return over_particles(functools.partial(form, kernel, count), state, keys)

    def advance(state: State, _: None, key: Array, drawn: Array) -> tuple[State, None]:
        return kernel.advance(state, key, drawn)[0], None

    return scan_steps(kernel, advance, keys, state, None, count, backend)[0]


def _tiled(rows: PyTree, tile: tuple[int, int] | None) -> PyTree:
    """Whole tiles of particles, filled up with copies of the last."""
    if tile is None:
        return rows

    def fold(leaf: Array) -> Array:
        widths = [(0, -len(leaf) % math.prod(tile))] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, widths, mode="edge").reshape(-1, tile[1], *leaf.shape[1:])

    return jax.tree.map(lambda leaf: fold(leaf) if leaf.ndim else leaf, rows)


def _untiled(state: State, count: int) -> State:
    if state.level.ndim == 1:
        return state
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count] if a.ndim else a, state)


class Kept(enum.Enum):
    """What a trace keeps of the observations at one time."""

    MEAN = enum.auto()
    SPREAD = enum.auto()  # as well as the mean
    EACH = enum.auto()

    def of(self, values: Array, valid: Array) -> PyTree:
        if self is Kept.SPREAD:
            return dataclasses.replace(moments.from_values(values, valid), count=None)  # type: ignore[arg-type]
        return moments.block_sum(values, valid) if self is Kept.MEAN else values

    def counted(self, trace: PyTree, valid: Array) -> PyTree:
        """All times share one count."""
        if self is Kept.SPREAD:
            return dataclasses.replace(trace, count=valid.sum(dtype=jnp.int32))
        return moments.from_sum(trace, valid) if self is Kept.MEAN else trace


@node
class Advance:
    """The task of `run`. Its inputs are keys; its rows are states and divergence flags."""

    sampler: Sampler
    observe: Traced | None
    step: AnyArray
    checks: Checks
    layout: Layout = static()
    num_steps: int = static()
    every: int = static()
    first_row: AnyArray | None = None  # if the keys are stored as `keys_by_row` gives them
    kept: Kept = static(default=Kept.MEAN)

    def __call__(self, block: Block) -> tuple[PyTree, PyTree]:
        kernel, keys = block.backend.kernel(self.sampler, self.layout), block.inputs
        if self.first_row is not None:
            keys = keys_by_row(keys, self.first_row + block.numbers)
        state, diverged = block.rows
        state = over_particles(kernel.resume, state._replace(step=self.step), keys)
        state, monitor = void_if_overrun(state, self.num_steps), None
        if state.health is not None and self.num_steps:
            monitor, state = begin_checks(kernel, self.checks, state)
        state, trace = self._loop(kernel, monitor, block, state, keys)
        if monitor is not None:
            found = monitor.finish(state, keys, block.numbers[0] == 0)
            state, spoiled = state._replace(health=found), (found.fault > int(Fault.THROWN)).any()
            trace = jax.tree.map(lambda total: jnp.where(spoiled, jnp.nan, total), trace)
        counted = functools.partial(self.kept.counted, valid=block.valid)
        trace = jax.tree.map(counted, trace, is_leaf=moments.is_moments)
        diverged = diverged | has_diverged(state)
        return (without_step(over_particles(kernel.leave, state)), diverged), trace

    def _loop(
        self, kernel: Kernel, monitor: Monitor | None, block: Block, state: State, keys: Array
    ) -> tuple[State, PyTree]:
        """All the steps, and the sums of the observations. The steps never carry `health`."""
        count, observe, backend = len(block.valid), self.observe, block.backend
        reviews, every = monitor is not None and not self.checks.costly, self.every
        between = max(_BETWEEN_REVIEWS, int(kernel.period))
        if observe is None:
            every = even_size(self.num_steps, between) if reviews else self.num_steps or 1
        length, remaining = divmod(self.num_steps, every)
        seen, tile = state.health, backend.tile_for(count, self.layout.size)
        state, keys = _tiled((state._replace(health=None), keys), tile)

        def reviewed(state: State, seen: Health | None, due: AnyArray) -> State:
            state = _untiled(state, count)._replace(health=seen)
            if monitor is None:
                return state
            return state._replace(health=loops.cond(due, monitor.review, lambda s: s.health, state))

        def stretch(carry: tuple[State, Health | None], number: Array) -> tuple[PyTree, PyTree]:
            state = take_steps(kernel, keys, carry[0], every, backend)
            due = (number == length) & (not remaining) & self.checks.at_end
            due |= (number % max(1, between // every) == 0) & reviews
            now = reviewed(state, carry[1], due)
            values = None if observe is None else observations(kernel, observe, now)
            sums = jax.tree.map(lambda leaf: self.kept.of(leaf, block.valid), values)
            return (state, now.health), sums

        numbers = jnp.arange(1, length + 1, dtype=jnp.int32)
        (state, seen), sums = loops.scan(stretch, (state, seen), numbers)
        if not remaining:
            return _untiled(state, count)._replace(health=seen), sums
        state = take_steps(kernel, keys, state, remaining, backend)
        return reviewed(state, seen, self.checks.at_end), sums


def keys_by_row(keys: Array, rows: Array) -> Array:
    """Between a particle's key as it is stored and as it is used, either way.

    The row enters, so that particles that were copied along with their keys get other noise.
    """
    return keys ^ rows.astype(jnp.uint32)[:, None]


def without_step(state: State) -> State:
    """The fields that have a row for each particle."""
    return state._replace(step=None)  # type: ignore[arg-type]
