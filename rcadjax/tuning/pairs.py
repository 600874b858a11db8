"""Each particle beside twins that take shorter steps, driven by the same Brownian path.

They stay close, so the differences of their time averages show the step's bias with far less noise
than separate runs would. Where the dynamics are chaotic they part, and the differences are as right
but noisier. See Giles, Majka, Szpruch, Vollmer and Zygalakis, "Multi-level Monte Carlo
methods for the approximation of invariant measures of stochastic differential equations",
Statistics and Computing 30, 2020.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax import loops
from rcadjax.base import AnyArray, Array, PyTree, Scalar, T, is_eager, node, static
from rcadjax.density.positions import Layout
from rcadjax.ensemble.blocks import Block
from rcadjax.ensemble.loop import draw_block, over_particles, without_step
from rcadjax.ensemble.moments import where_rows
from rcadjax.kernels import smoothness
from rcadjax.kernels.estimators.base import Flux
from rcadjax.kernels.langevin import Kernel
from rcadjax.kernels.random import Purpose, derive_keys
from rcadjax.kernels.sampler import Sampler
from rcadjax.kernels.state import PARTICLE_AXES, Fault, State, has_diverged
from rcadjax.tuning import causes, methods
from rcadjax.tuning.causes import Cause
from rcadjax.tuning.runner import Runner
from rcadjax.tuning.statistics import Window

_LINES = 32  # in the probe for jumps and noise that follows each round
_DEPTH = 100.0  # below the particles' log-density, and by d more: so low is a penalty, not a tail
_MOST_LOSSES = 4  # rounds in which a particle is lost. Each halves the step


class Measure(Protocol):
    """What is averaged along a particle's path: a pytree, whose methods take a flat state."""

    def at_step(self, kernel: Kernel, state: State, noise: Array) -> Array:
        """A vector, given the noise of the next step."""

    def at_end(self, kernel: Kernel, state: State) -> Array:
        """A vector whose mean change in a step is wanted, so that only the two ends need it."""


@node
class Setup:
    """All that stays the same from round to round."""

    sampler: Sampler
    measure: Any  # a `Measure`
    key: Array
    tolerance: Scalar
    layout: Layout = static()
    refinements: tuple[int, ...] = static()  # steps of each twin, for one of its leader
    bridges: bool = static(default=False)  # whether a step that meets NaN goes on without the model

    @property
    def steps_per_sweep(self) -> int:
        return methods.steps_per_sweep(self.sampler, self.layout.size)

    @property
    def paired_cost(self) -> int:
        """Of a sweep of the leader and its twins, in sweeps."""
        return 1 + sum(self.refinements)

    def at_step(self, kernel: Kernel, state: State, noise: Array) -> Array:
        one = functools.partial(self.measure.at_step, kernel)
        return jax.vmap(one, (PARTICLE_AXES, 0))(state, noise)

    def at_end(self, kernel: Kernel, state: State) -> Array:
        return jax.vmap(functools.partial(self.measure.at_end, kernel), (PARTICLE_AXES,))(state)

    def nothing_measured(self, state: State) -> tuple[Array, Array]:
        def both(state: State) -> tuple[Array, Array]:
            kernel = self.sampler.kernel(self.layout)
            return self.at_step(kernel, state, state.position), self.at_end(kernel, state)

        return loops.zeros_like(jax.eval_shape(both, state))

    def evaluations(self, runner: Runner, sweeps: AnyArray, probes: AnyArray) -> AnyArray:
        each = runner.rows * methods.evaluations_per_sweep(self.sampler, self.layout.size)
        return sweeps * each + probes * (min(_LINES, runner.count) * smoothness.EVALUATIONS)


class Moved(NamedTuple):
    state: State
    means: Array  # of the measure
    lowest: Array  # log-density
    bridged: AnyArray  # steps


def _step(kernel: Kernel, bridges: bool, state: State, key: Array, drawn: PyTree) -> State:
    """A bridge over NaN takes the force of N(0, I), keeps the memory, and leaves no level."""
    flux = kernel.flux(state, key)
    if bridges:
        failed = jnp.isnan(flux.value).any() & ~jnp.isinf(flux.level)
        flux = select(failed, Flux(state.position, state.memory, jnp.nan * state.level), flux)
    return kernel.move(state, flux, kernel.unpack(drawn))


@node
class _Sweeps:
    """A task on flat states. Its step is the sampler's, times `factor`, over `refinement`."""

    setup: Setup
    factor: Array
    sweeps: AnyArray
    step: Array
    refinement: AnyArray
    draws: AnyArray  # of noise that each step adds up, to share the path of the finest twin
    stream: AnyArray  # chains that share a path have the same

    def __call__(self, block: Block) -> tuple[Moved, None]:
        setup, dtype = self.setup, self.setup.layout.dtype
        sampler = methods.shortened(setup.sampler, self.factor / self.refinement.astype(dtype))
        kernel = block.backend.kernel(sampler, setup.layout)
        root = derive_keys(setup.key, self.stream, Purpose.START)
        keys = derive_keys(root, block.numbers, Purpose.PARTICLE)
        advance = functools.partial(_step, kernel, setup.bridges)
        count = self.sweeps * setup.steps_per_sweep * self.refinement

        def draw(number: Array) -> PyTree:
            return draw_block(kernel, keys, number, block.backend)

        def step(_: Array, now: Moved) -> Moved:
            first, scale = now.state.step * self.draws, jax.lax.rsqrt(self.draws.astype(dtype))
            drawn = loops.repeat(
                self.draws, lambda i, total: jax.tree.map(jnp.add, total, draw(first + i)), silence
            )
            drawn = jax.tree.map(lambda total: total * scale, drawn)
            sums = now.means + setup.at_step(kernel, now.state, jax.vmap(kernel.unpack)(drawn)[0])
            state = over_particles(advance, now.state, keys, drawn)
            bridged = jnp.isnan(state.level) & setup.bridges
            state = state._replace(level=jnp.where(bridged, now.state.level, state.level))
            return Moved(
                state,
                sums,
                jnp.fmin(now.lowest, state.level),
                now.bridged + bridged.astype(jnp.int32),
            )

        state = block.inputs._replace(step=self.step * self.refinement)
        silence = loops.zeros_like(jax.eval_shape(draw, self.step))
        start = Moved(state, setup.nothing_measured(state)[0], state.level, 0 * block.numbers)
        state, sums, lowest, bridged = loops.repeat(count, step, start)
        sums = jnp.hstack([sums, setup.at_end(kernel, state) - setup.at_end(kernel, start.state)])
        means = sums / jnp.maximum(count, 1).astype(sums.dtype)
        return Moved(without_step(state), means, lowest, bridged), None


def alone(runner: Runner, setup: Setup, factor: Array, chain: "Chain", sweeps: AnyArray) -> Moved:
    """Move chains that have no twins."""
    if is_eager() and not sweeps:
        return _unmoved(chain)
    task = _Sweeps(setup, factor, sweeps, chain.state.step, *np.ones(3, np.int32))
    return runner.each(task, without_step(chain.state))


def _unmoved(chain: "Chain") -> Moved:
    rows = without_step(chain.state)
    return Moved(rows, chain.window.recent, rows.level, np.zeros(len(rows.level), np.int32))


class Chain(NamedTuple):
    """A row for each particle: its flat state, and its time averages."""

    state: State
    window: Window

    def after(self, moved: Moved, sweeps: Array, steps_per_sweep: int) -> "Chain":
        state = moved.state._replace(step=self.state.step + sweeps * steps_per_sweep)
        return Chain(state, self.window.add(moved.means, sweeps))


class Pairs(NamedTuple):
    leader: Chain
    twins: tuple[Chain, ...]  # with ever shorter steps
    factor: Array  # of the sampler's step, for the leader
    burn_in: Array  # sweeps still to go before the windows open
    sweeps: Array  # so far, of the leader
    rounds: Array
    losses: Array  # rounds in which any particle was lost
    lost: Array  # particles
    bridged: Array  # steps of leaders
    cause: Array  # one that no more work would mend


def begin(setup: Setup, state: State, burn_in: Array) -> Pairs:
    """From flat states whose step count is zero."""
    chain = Chain(state, Window.empty(jnp.hstack(setup.nothing_measured(state))))
    zero = jnp.zeros((), jnp.int32)
    twins = (chain,) * len(setup.refinements)
    return Pairs(chain, twins, jnp.ones((), setup.layout.dtype), burn_in, *[zero] * 6)


def restarted(pairs: Pairs, factor: Scalar, burn_in: Array) -> Pairs:
    """With a shorter step, empty windows, and each twin back on its leader."""
    leader = Chain(pairs.leader.state, Window.empty(pairs.leader.window.recent))
    twins = (leader,) * len(pairs.twins)
    return pairs._replace(leader=leader, twins=twins, factor=pairs.factor * factor, burn_in=burn_in)


def lost(before: State, moved: Moved) -> tuple[Array, Array]:
    """For each particle, whether it is lost, and whether that was beyond a wall."""
    walled = moved.lowest < jnp.median(before.level) - _DEPTH - before.position.shape[1]
    return walled | has_diverged(moved.state), walled


def after_losses(pairs: Pairs, gone: Array, walled: Array, burn_in: Array) -> Pairs:
    """The step may have been unstable, so try a shorter one before blaming the model."""
    losses = pairs.losses + 1
    hopeless = losses >= _MOST_LOSSES
    cause = causes.first((hopeless & walled.any(), Cause.WALL), (hopeless, Cause.INVALID))
    again = restarted(pairs, 0.5, 2 * burn_in)._replace(losses=losses)
    again = again._replace(lost=pairs.lost + gone.sum(dtype=jnp.int32))
    return select(gone.any(), again._replace(cause=jnp.maximum(cause, pairs.cause)), pairs)


def probe(setup: Setup, factor: Array, state: State, rounds: Array) -> Array:
    """Look for a jump or for noise between a few particles, and other ones each round."""
    kernel = methods.shortened(setup.sampler, factor).kernel(setup.layout)
    count = len(state.position)
    z = state.position[(rounds * _LINES + jnp.arange(min(_LINES, count))) % count]
    fault = smoothness.probe_between(kernel, z, state.step, setup.tolerance)
    return causes.first((fault == int(Fault.JUMP), Cause.JUMP), (fault > 0, Cause.NOISY))


def update(
    setup: Setup,
    pairs: Pairs,
    moves: tuple[Moved, ...],
    sweeps: Array,
    found: Array,
    burn_in: Array,
) -> Pairs:
    """Take in a round, and what its probe `found`. A lost pair goes back to where it began."""
    before, steps = pairs.leader.state, setup.steps_per_sweep
    gone, walled = jnp.array([lost(before, moved) for moved in moves]).any(0)
    kept = jax.tree.map(lambda a, b: where_rows(gone, a, b), without_step(before), moves[0].state)
    moves, chains = (moves[0]._replace(state=kept), *moves[1:]), []
    for chain, moved in zip((pairs.leader, *pairs.twins), moves, strict=True):
        after = chain.after(moved, sweeps, steps)
        chains.append(after._replace(window=select(pairs.burn_in > 0, chain.window, after.window)))
    pairs = pairs._replace(
        leader=chains[0],
        twins=tuple(chains[1:]),
        burn_in=jnp.maximum(pairs.burn_in - sweeps, 0),
        sweeps=pairs.sweeps + sweeps,
        rounds=pairs.rounds + (sweeps > 0).astype(jnp.int32),
        bridged=pairs.bridged + moves[0].bridged.sum(dtype=jnp.int32),
        cause=found,
    )
    return after_losses(pairs, gone, walled, burn_in)


def advance(
    runner: Runner, setup: Setup, pairs: Pairs, sweeps: Array
) -> tuple[tuple[Moved, ...], Array]:
    """All the evaluations of one round, for `update`. Between rounds, steps are the leader's."""
    chains, step = (pairs.leader, *pairs.twins), pairs.leader.state.step
    refinements = np.array([1, *setup.refinements], np.int32)
    if is_eager() and not sweeps:
        return tuple(map(_unmoved, chains)), pairs.cause

    def move(refinement: AnyArray, rows: State) -> Moved:
        role = refinement, refinements[-1] // refinement, np.int32(0)
        return runner.each(_Sweeps(setup, pairs.factor, sweeps, step, *role), rows)

    moves = loops.each(move, refinements, [without_step(chain.state) for chain in chains])
    bare = dataclasses.replace(setup, measure=None, refinements=())
    return moves, runner.whole(probe, bare, pairs.factor, pairs.leader.state, pairs.rounds)


def whole(sweeps: Array) -> Array:
    return jnp.ceil(jnp.fmin(sweeps, 2**24)).astype(jnp.int32)


def select(condition: Array, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
