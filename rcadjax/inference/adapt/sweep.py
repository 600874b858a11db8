"""One Metropolis move of every particle, in two pure halves with the evaluations between them.

Neither half knows the model, so each compiles once for all models of one size.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from rcadjax import loops
from rcadjax.base import AnyArray, Array, node, static
from rcadjax.density.oracle import Density
from rcadjax.density.positions import Layout
from rcadjax.ensemble.blocks import Block
from rcadjax.ensemble.moments import where_rows
from rcadjax.frames.affine import Affine
from rcadjax.frames.maps import Map
from rcadjax.frames.memory import Memory
from rcadjax.frames.mixture import Mixture
from rcadjax.inference.checks import window as windows
from rcadjax.inference.checks.window import Window
from rcadjax.kernels.adjusted import AdjustedKernel
from rcadjax.kernels.metropolis import (
    Metropolis,
    Proposal,
    propose_without_force,
    serving,
)
from rcadjax.kernels.moves.reference import log_reference
from rcadjax.kernels.noise import Gaussian
from rcadjax.kernels.random import Purpose, Stream, derive_keys
from rcadjax.kernels.sampler import Sampler
from rcadjax.kernels.walk import Walk

QUARTER_TURN = math.pi / 2  # the step size: under N(0, I), it ends at an independent draw
# Of a map, z, its stream and fresh normals.
Propose = Callable[[Map, Array, Stream, Array], Proposal]


@node
class Particles:
    x: AnyArray  # in the user's units, exactly as it was evaluated
    y: AnyArray  # in the coordinates of the frame's affine part
    value: AnyArray  # the log-density of y; -inf until the particle has found a valid point


@node
class Moves:
    """Each particle's proposal, with what the test and the checks need of where it stands."""

    proposal: Proposal
    level: AnyArray  # the log-density of its z
    log_weight: AnyArray  # that, less the reference's
    reference: AnyArray  # the reference's log-density at the proposal
    jump: AnyArray  # the squared length of the move, where an independent draw has about 1


def _moves(
    warp: Map | Mixture, particles: Particles, keys: Array, step: Array, propose: Propose
) -> Moves:
    d, dtype = particles.y.shape[1], particles.y.dtype

    def one(y: Array, value: Array, key: Array, drawn: Array) -> Moves:
        stream = Stream(key, step)
        own = serving(warp, y, stream)
        z, log_slope = own.inverse(y)
        proposal = propose(own, z, stream, *Gaussian().unpack(drawn, 1, d, dtype))
        level = jnp.where(jnp.isfinite(value), value - log_slope, -jnp.inf)
        here, there = jax.vmap(log_reference)(jnp.stack([z, proposal.z]))
        jump = jnp.minimum(((proposal.z - z) ** 2).mean() / 2, 1)
        return Moves(proposal, level, level - here, there, jump)

    drawn = loops.unfused(lambda: Gaussian().draw(Stream(keys, step), 1, d, dtype, False), step)
    return jax.vmap(one)(particles.y, particles.value, keys, drawn)


def propose(
    test: Metropolis, warp: Map | Mixture, particles: Particles, root: Array, step: Array
) -> Moves:
    keys = derive_keys(root, jnp.arange(len(particles.y), dtype=jnp.int32), Purpose.PARTICLE)
    return _moves(
        warp, particles, keys, step, functools.partial(propose_without_force, test, QUARTER_TURN)
    )


@node
class Trajectories:
    """In place of `propose`, a task for moves that feel the model's differences or a surrogate."""

    sampler: Sampler
    root: AnyArray
    step: AnyArray
    layout: Layout = static()

    def __call__(self, block: Block) -> tuple[Moves, None]:
        kernel = AdjustedKernel(self.sampler, self.layout)
        keys = derive_keys(self.root, block.numbers, Purpose.PARTICLE)
        return _moves(kernel.warp, block.inputs, keys, self.step, kernel.propose), None


@node
class Walking:
    """A task that takes each particle on its walk, all in one loop. It returns their y."""

    density: Density
    frame: Affine
    walk: Walk
    root: AnyArray
    step: AnyArray
    layout: Layout = static()

    def __call__(self, block: Block) -> tuple[Array, None]:
        value_at = functools.partial(self.density.value, self.layout, self.frame)

        def one(y: Array, value: Array, key: Array) -> Array:
            return self.walk.take(value_at, y, value, Stream(key, self.step))[0]

        keys = derive_keys(self.root, block.numbers, Purpose.PARTICLE)
        return jax.vmap(one)(block.inputs[0], block.inputs[1], keys), None


def settle(
    particles: Particles,
    moves: Moves,
    x: Array,
    values: Array,
    memory: Memory,
    window: Window,
    first_rung_is_independent: Array | bool,
) -> tuple[Particles, Memory, Window, Array]:
    """Apply the test, given the proposals' positions and values. Last comes who accepted."""
    proposal, rows = moves.proposal, len(window.sums)
    chance = proposal.acceptance(moves.level, values)
    accepted = proposal.uniform < chance
    offered = Particles(x, proposal.y, jnp.where(jnp.isfinite(values), values, -jnp.inf))
    after = jax.tree.map(lambda new, old: where_rows(accepted, new, old), offered, particles)
    log_weight = offered.value + proposal.log_slope - moves.reference
    independent = (proposal.rung == 0) & first_rung_is_independent
    seen = windows.Sweep(
        y=after.y,
        log_weight=jnp.where(accepted, log_weight, moves.log_weight),
        proposed_x=x,
        proposed_y=proposal.y,
        proposed_value=jnp.where(jnp.isfinite(proposal.log_slope), values, 0),
        proposed_log_weight=log_weight,
        proposed_log_share=-(proposal.z**2).sum(1) / 2 - moves.reference,
        sound=jnp.isfinite(proposal.log_slope),
        rung=proposal.rung,
        independent=independent,
        accepted=accepted,
        jump=chance * jnp.where(independent, 1, moves.jump),
        started=jnp.isfinite(particles.value),
    )
    memory = memory.add(offered.y[:rows], offered.value[:rows])
    return after, memory, windows.record(window, seen), accepted
