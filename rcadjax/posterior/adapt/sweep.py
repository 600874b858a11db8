"""One Metropolis move of every particle, in two pure halves with the evaluations between them.

Neither half knows the model, so each compiles once for all models of one size.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from rcadjax import loops
from rcadjax.base import AnyArray, Array, namespace, node, static
from rcadjax.density.affine import Affine
from rcadjax.density.oracle import Density
from rcadjax.density.positions import Layout
from rcadjax.ensemble.blocks import Block
from rcadjax.ensemble.moments import where_rows
from rcadjax.kernels.noise import Gaussian
from rcadjax.kernels.random import Purpose, Stream, derive_keys
from rcadjax.posterior.checks import window as windows
from rcadjax.posterior.checks.window import Window
from rcadjax.posterior.moves.adjusted import QUARTER_TURN, ExactSampler
from rcadjax.posterior.moves.covering import covered
from rcadjax.posterior.moves.metropolis import (
    Metropolis,
    Proposal,
    in_one_order,
    propose_without_force,
    serving,
)
from rcadjax.posterior.moves.reference import log_reference
from rcadjax.posterior.moves.walk import Walk
from rcadjax.posterior.proposal.cover import Cover
from rcadjax.posterior.proposal.labels import Labels
from rcadjax.posterior.proposal.maps import Map
from rcadjax.posterior.proposal.memory import Memory
from rcadjax.posterior.proposal.mixture import Mixture

_FAR = math.log(1e-3)  # the frames' share of the proposals at a point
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
    log_weight: AnyArray  # that, less an independent proposal's
    reference: AnyArray  # the log-density of an independent proposal, at the proposed z
    log_share: AnyArray  # the frame's log-density there, less that
    jump: AnyArray  # the squared length of the move, where an independent draw has about 1
    covered: AnyArray  # the cover's share of the independent proposals that reach the particle
    far: AnyArray  # whether the frames would all but never have made the proposal


def _moves(
    warp: Map | Mixture,
    cover: Cover | None,
    particles: Particles,
    keys: Array,
    step: Array,
    propose: Propose,
) -> Moves:
    d, dtype = particles.y.shape[1], particles.y.dtype

    def one(y: Array, value: Array, key: Array, drawn: Array) -> Moves:
        def less(log_density: Array) -> Array:
            return jnp.where(jnp.isfinite(value), value - log_density, -jnp.inf)

        stream = Stream(key, step)
        own = serving(warp, y, stream)
        z, log_slope = own.inverse(y)
        proposal = propose(own, z, stream, *Gaussian().unpack(drawn, 1, d, dtype))
        jump = jnp.minimum(((proposal.z - z) ** 2).mean() / 2, 1)
        if cover is None:
            here, there = jax.vmap(log_reference)(jnp.stack([z, proposal.z]))
            weights = less(log_slope + here), there, -(proposal.z**2).sum() / 2 - there
            return Moves(proposal, less(log_slope), *weights, jump, 0 * jump, jump < 0)
        proposal, log_slope, near, far = covered(cover, warp, (y, z, log_slope), proposal, stream)
        weights = less(near.total), far.total + proposal.log_slope, far.fitted - far.total
        shares = -jnp.expm1(near.frames - near.total), far.frames - far.total < _FAR
        return Moves(proposal, less(log_slope), *weights, jump, *shares)

    drawn = loops.unfused(lambda: Gaussian().draw(Stream(keys, step), 1, d, dtype, False), step)
    return jax.vmap(one)(particles.y, particles.value, keys, drawn)


def keys(root: Array, count: int) -> Array:
    return derive_keys(root, jnp.arange(count, dtype=jnp.int32), Purpose.PARTICLE)


def propose(
    test: Metropolis, warp: Map | Mixture, particles: Particles, root: Array, step: Array
) -> Moves:
    each = functools.partial(propose_without_force, test, QUARTER_TURN)
    return _moves(warp, test.cover, particles, keys(root, len(particles.y)), step, each)


@node
class Trajectories:
    """In place of `propose`, a task for moves that feel a surrogate's force."""

    sampler: ExactSampler
    root: AnyArray
    step: AnyArray
    layout: Layout = static()

    def __call__(self, block: Block) -> tuple[Moves, None]:
        kernel = self.sampler.kernel(self.layout)
        keys = derive_keys(self.root, block.numbers, Purpose.PARTICLE)
        return _moves(kernel.warp, None, block.inputs, keys, self.step, kernel.propose), None


@node
class Walking:
    """A task that takes each particle on its walk, all in one loop. It takes and gives w."""

    density: Density
    frame: Affine
    walk: Walk
    labels: Labels | None
    root: AnyArray
    step: AnyArray
    layout: Layout = static()

    def __call__(self, block: Block) -> tuple[Array, None]:
        def value_at(w: Array) -> Array:
            value = self.density.value(self.layout, self.frame, w)
            return in_one_order(self.labels, self.frame.position(w), value)

        stream = Stream(derive_keys(self.root, block.numbers, Purpose.PARTICLE), self.step)
        w, values = block.inputs
        return self.walk.take(jax.vmap(value_at, 1), w.T, values, stream)[0].T, None


def walk_jump(before: AnyArray, after: AnyArray) -> AnyArray:
    """The mean squared length of these moves in y, where an independent draw has about 1."""
    return namespace(after).fmin(((after - before) ** 2).mean(1) / 2, 1).mean()


def settle(
    particles: Particles,
    moves: Moves,
    x: Array,
    values: Array,
    memory: Memory,
    window: Window,
    first_rung_is_independent: Array | bool,
    labels: Labels | None,
) -> tuple[Particles, Memory, Window, Array]:
    """Apply the test, given the proposals' positions and values. Last comes who accepted."""
    proposal, rows = moves.proposal, len(window.sums)
    own = jnp.where(jnp.isfinite(proposal.log_slope) & ~moves.far, values, 0)
    values = in_one_order(labels, x, values)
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
        proposed_value=own,
        proposed_log_weight=log_weight,
        proposed_log_share=moves.log_share,
        far=moves.far,
        covered=moves.covered,
        sound=jnp.isfinite(proposal.log_slope),
        rung=proposal.rung,
        independent=independent,
        accepted=accepted,
        jump=chance * jnp.where(independent, 1, moves.jump),
        started=jnp.isfinite(particles.value),
    )
    memory = memory.add(offered.y[:rows], offered.value[:rows])
    return after, memory, windows.record(window, seen), accepted
