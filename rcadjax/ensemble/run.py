"""`init` and `run`: an ensemble of independent particles held in memory."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax import loops
from rcadjax.base import (
    MOST,
    Array,
    Key,
    PyTree,
    check_count,
    is_eager,
    node,
    static,
    with_own_transfers,
)
from rcadjax.density.functions import as_function
from rcadjax.density.oracle import reporting_failures
from rcadjax.density.positions import Layout, as_arrays, check_finite
from rcadjax.ensemble import footprint, moments, paths
from rcadjax.ensemble.blocks import Block, map_blocks
from rcadjax.ensemble.devices import (
    by_particle,
    capacity,
    check_fits,
    check_runs,
    choose_mesh,
    distribute,
    following,
    is_described,
    present_mesh,
)
from rcadjax.ensemble.loop import Advance, keys_by_row, over_particles, without_step
from rcadjax.ensemble.monitor import Checks, probed
from rcadjax.ensemble.particles import Ensemble, check_ensemble
from rcadjax.ensemble.plan import make_plan, sweeps
from rcadjax.kernels.dynamics import Underdamped
from rcadjax.kernels.langevin import Kernel
from rcadjax.kernels.random import Purpose, derive_keys, key_words
from rcadjax.kernels.sampler import Sampler
from rcadjax.kernels.state import (
    PARTICLE_AXES,
    Fault,
    Health,
    State,
    check_steps_left,
    has_diverged,
    refuse,
    warn_of_divergence,
)


def start_particles(kernel: Kernel, positions: PyTree, keys: Array) -> tuple[State, Array]:
    state = jax.vmap(kernel.start, out_axes=PARTICLE_AXES)(positions, keys)
    return state, has_diverged(over_particles(kernel.enter, state))


@node
class Start:
    """The task of `init`. It leaves the positions out of its rows, so they are never copied."""

    sampler: Sampler
    root: Array
    layout: Layout = static()
    costly: bool = static()

    def __call__(self, block: Block) -> tuple[PyTree, None]:
        keys = derive_keys(self.root, block.numbers, Purpose.PARTICLE)
        kernel = block.backend.kernel(self.sampler, self.layout)
        state, diverged = start_particles(kernel, block.inputs, keys)
        if self.costly:
            state = state._replace(health=probed(kernel, over_particles(kernel.enter, state), keys))
        stored = keys_by_row(keys, block.numbers)
        return (without_step(state)._replace(position=None), stored, diverged), None


def check_sampler(sampler: Any) -> None:
    if not isinstance(sampler, Sampler):
        raise TypeError(
            "`sampler` must be a sampler such as rcadjax.rcad_u(logdensity, step_size), "
            f"not {type(sampler).__name__}."
        )


def check_size(name: str, value: Any, minimum: int) -> int:
    count = check_count(name, value, minimum)
    if count > MOST:
        raise ValueError(f"`{name}` must be below 2**31, not {count}. Split the work into calls.")
    return count


def particle_bytes(sampler: Sampler, layout: Layout) -> int:
    moving = isinstance(sampler.dynamics, Underdamped)
    vectors = 1 + moving + sampler.estimator.remembers + sampler.has_frame
    return (vectors * layout.size + 3) * layout.dtype.itemsize + 10


def count_particles(positions: PyTree, name: str) -> int:
    shapes = [leaf.shape for leaf in jax.tree.leaves(positions)]
    if not shapes or () in shapes or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            f"Every leaf of `{name}` needs the same leading axis, one entry a particle, but the "
            f"shapes are {shapes}."
        )
    if shapes[0][0] == 0:
        raise ValueError(f"`{name}` holds no particles: its leading axis has length 0.")
    return shapes[0][0]


@with_own_transfers
@following("positions")
def init(
    rng_key: Key, sampler: Sampler, positions: PyTree, *, devices: Sequence[Any] | None = None
) -> Ensemble:
    """Start one particle at each of `positions`, whose leading axis counts them.

    Args:
        devices: the devices to split the particles over. By default all of them, or those that
            `positions` has been placed on; inside jit, wherever JAX puts the program. For
            devices that can only be compiled for, the result holds shapes in place of arrays.
    """
    check_sampler(sampler)
    root = key_words(rng_key)
    positions, dtype = as_arrays(positions, "positions")
    count = count_particles(positions, "positions")
    layout = sampler.layout(positions, dtype, batched=1)
    sampler = sampler.bound(layout, first=True)
    cost = footprint.of_sampler(sampler, layout)
    mesh = choose_mesh(devices, cost.calls_back, positions)
    if is_described(mesh) and is_eager():
        return _shapes(jax.eval_shape(lambda x: init(root, sampler, x, devices=devices), positions))
    check_fits(
        f"{count:,} particles of {layout.size:,} coordinates",
        count * particle_bytes(sampler, layout),
        capacity(mesh),
        "Use rcadjax.estimate, which holds one batch at a time, or more devices.",
    )
    check_finite(positions, "positions", dtype)
    sampler.check_start(layout, positions, "positions")
    positions = jax.tree.map(lambda leaf: distribute(leaf, dtype, mesh), positions)
    plan = make_plan(cost, layout, mesh, count, layout.size if sampler.estimator.remembers else 1)
    with reporting_failures(sampler.density):
        task = Start(sampler, root, layout, cost.calls_back)
        (state, keys, flags), _ = map_blocks(task, positions, None, count, plan)
    state = state._replace(position=positions, step=jnp.zeros((), jnp.int32))
    return Ensemble(state, keys, flags, count, mesh)


def _shapes(ensemble: Ensemble) -> Ensemble:
    """Give each shape its place on the ensemble's devices."""
    assert ensemble.mesh is not None
    split = by_particle(ensemble.mesh)
    whole = split.update(spec=jax.sharding.PartitionSpec())
    return jax.tree.map(lambda leaf: leaf.update(sharding=split if leaf.ndim else whole), ensemble)


def _check_match(sampler: Sampler, ensemble: Ensemble) -> None:
    state = ensemble.state
    held = (state.velocity is not None, state.memory is not None, state.whitened is not None)
    moving = isinstance(sampler.dynamics, Underdamped)
    if held != (moving, sampler.estimator.remembers, sampler.has_frame):
        raise ValueError(
            "`ensemble` was started with another kind of `sampler`. Start again from its "
            "positions: rcadjax.init(rng_key, sampler, ensemble.position)."
        )


@with_own_transfers
@following("ensemble")
def run(
    sampler: Sampler,
    ensemble: Ensemble,
    num_steps: int,
    observe: Callable[[PyTree], PyTree] | None = None,
    every: int = 1,
    per_particle: bool = False,
    *,
    donate: bool = False,
) -> tuple[Ensemble, PyTree]:
    """Take `num_steps` steps with every particle.

    Args:
        observe: a function of one position, written in JAX.
        every: observe after each `every` steps. Steps left over are taken but not observed.
        per_particle: keep what each particle gave, shaped (time, particles, ...), and not their
            mean. With no `observe`, that is their positions.
        donate: reuse the ensemble's memory. That deletes its arrays, among them the `positions`
            given to `init` if they were JAX arrays.

    Returns:
        The new ensemble, and the ensemble mean of `observe` with time first, or None. A mean is
        NaN once any particle has diverged, of which a warning tells outside jit.

    Raises:
        ValueError: if the target jumps, or steps or differences are lost to rounding. Under jit the
            particles are flagged as diverged instead.
    """
    check_sampler(sampler)
    count, state = check_ensemble(ensemble), ensemble.state
    _check_match(sampler, ensemble)
    num_steps, every = check_size("num_steps", num_steps, 0), check_size("every", every, 1)
    check_runs(ensemble.mesh, "run")
    check_steps_left(state.step, num_steps)
    mesh = present_mesh(ensemble.mesh, ensemble.flags)
    layout = sampler.layout(state.position, batched=1)
    room = capacity(mesh)
    held = count * particle_bytes(sampler, layout)
    check_fits(
        "This ensemble and its result",
        held * (1 if donate else 2),
        room,
        "Pass `donate=True` to run in place, or use rcadjax.estimate.",
    )
    sampler, observer = sampler.bound(layout), None
    if observe is not None or per_particle:
        observe = _itself if observe is None else observe
        observer = as_function(observe, "observe").trace(layout.example(), name="observe")
        entries = (num_steps // every) * observer.result_size * (count if per_particle else 1)
        needed = held + 3 * entries * layout.dtype.itemsize
        check_fits("The trace", needed, room, "Raise `every`, or `observe` less.")
    cost = footprint.of_sampler(sampler, layout)
    plan = make_plan(cost, layout, mesh, count, sweeps(sampler, layout, num_steps))
    checks, first_row = Checks(count, cost.calls_back, True), _first_row(ensemble, count)
    task = Advance(sampler, observer, state.step, checks, layout, num_steps, every, first_row)
    rows = (without_step(_with_health(sampler, state)), ensemble.flags)
    if donate:
        rows = _unaliased(rows)
    with reporting_failures(sampler.density):
        if per_particle:
            (new, flags), trace = paths.follow(task, ensemble.keys, rows, count, plan, donate)
        else:
            (new, flags), sums = map_blocks(task, ensemble.keys, rows, count, plan, donate)
            trace = None if sums is None else moments.means(sums)
    new = new._replace(step=_later(state.step, num_steps))
    faults = None if new.health is None else new.health.fault
    if is_eager():
        diverged, fault = jax.device_get(_trouble(flags, faults, count))
        refuse(int(fault))
        warn_of_divergence(int(diverged), count)
    elif faults is not None and mesh is None:  # devices do not communicate
        flags |= faults.max() > int(Fault.THROWN)
    return dataclasses.replace(ensemble, state=new, flags=flags), trace


def _itself(position: PyTree) -> PyTree:
    return position


def _first_row(ensemble: Ensemble, count: int) -> Array | np.int32:
    """Inside a caller's shard_map, these rows may be one device's share of the particles."""
    if not (axes := loops.manual_axes()) or ensemble.num_particles <= count:
        return np.int32(0)
    return jax.lax.axis_index(axes) % (ensemble.num_particles // count) * count


def _with_health(sampler: Sampler, state: State) -> State:
    """A state that was stored before it had a `health`, or made by an exact sampler, gets one."""
    if sampler.is_exact:
        return state._replace(health=None)
    return state._replace(health=state.health or Health.of(state.level * jnp.nan))


@jax.jit(static_argnums=2)
def _trouble(flags: Array, faults: Array | None, count: int) -> tuple[Array, Array | int]:
    """The number of particles that have diverged, padding apart, and the worst fault."""
    diverged = (flags & (jnp.arange(len(flags)) < count)).sum()
    return diverged, 0 if faults is None else faults.max()


@jax.jit(static_argnums=1)
def _later(step: Array, num_steps: int) -> Array:
    return step + jnp.minimum(num_steps, MOST - step)


def _unaliased(tree: PyTree) -> PyTree:
    """Copy any array that stands in the tree twice, since it can be donated only once."""
    seen: set[int] = set()

    def once(leaf: Array) -> Array:
        repeated = id(leaf) in seen
        seen.add(id(leaf))
        return jnp.copy(leaf) if repeated else leaf

    return jax.tree.map(once, tree)
