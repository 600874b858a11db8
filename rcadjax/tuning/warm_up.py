"""The first adaptation: bring the particles to the mass, and learn the scale on the way.

Each round is one leapfrog trajectory on whole finite-difference gradients, which the scale then
learns from at no further cost. A trajectory whose error in energy is large, beside any that it has
shed, is taken back. That particle then shortens its step, so no start and no wrong scale can lose
one. Nothing here is exact, or need be.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from rcadjax import loops
from rcadjax.base import AnyArray, Array, PyTree, Scalar, node, static
from rcadjax.density import axes as linear
from rcadjax.density.affine import Affine
from rcadjax.density.bounds import Bounds
from rcadjax.density.oracle import Density
from rcadjax.density.positions import Layout
from rcadjax.ensemble.backends import Backend
from rcadjax.ensemble.blocks import Block
from rcadjax.kernels.random import Purpose, Stream, derive_keys
from rcadjax.kernels.state import State
from rcadjax.tuning import causes, methods, scale, statistics
from rcadjax.tuning.causes import Cause
from rcadjax.tuning.runner import Runner

_JITTER = 1e-3  # of a coordinate's size, if every particle starts at one value
_LONGEST_STEP = 0.5  # of the leapfrog, in standard deviations
_QUARTER_TURN = 1.5  # the time in which a particle forgets its position on N(0, 1)
_CALM_ROUNDS, _MOST_ROUNDS = 8, 200
_MOST_LEAPS = 32
_IMPLAUSIBLE = 1000.0  # times the median slope along a coordinate
_BOUNDLESS = 1e14  # times the first scale, and short of where squares overflow in float32


class Particles(NamedTuple):
    z: Array
    gradient: Array
    value: Array
    step_size: Array


class WarmUp(NamedTuple):
    frame: Affine
    particles: Particles
    first_widths: Array
    slow_direction: Array
    widened_direction: Array  # the most, in the last round
    slow_width: Array  # the sd along it, by which its period is longer than that of N(0, 1)
    log_variance: Array  # of z, a moving average. It falls as the scale comes to fit
    mean_value: Array  # when the steady rounds began
    rounds: Array
    calm_rounds: Array  # in which the scale seemed to fit
    steady_rounds: Array  # over all of which the log-density has not drifted
    leaps: Array  # in the next trajectory
    steps: Array
    cause: Array

    @property
    def is_done(self) -> AnyArray:
        return self.cause != int(Cause.UNFINISHED)


def normals(key: Array, like: Array) -> Array:
    """A row for each particle. XLA's CPU compiler never finishes a fused chain of generators."""
    (count, d), step = like.shape, jnp.zeros((), jnp.int32)
    unknown = jnp.asarray(key[0] >> 1, jnp.int32)
    keys = loops.unfused(lambda: derive_keys(key, jnp.arange(count), Purpose.VELOCITY), unknown)
    return loops.unfused(
        jax.vmap(lambda key: Stream(key, step).normals(Purpose.NOISE, d, like.dtype)), unknown, keys
    )


def init(key: Array, x: Array, bounds: Bounds) -> WarmUp:
    """From flat positions in the user's units."""
    u, count = bounds.unconstrain(x, jnp), len(x)
    centre = u[0] + (u - u[:1]).mean(0)
    zero, one = jnp.zeros((), jnp.int32), jnp.ones((), x.dtype)
    noise = normals(key, x)
    spread = scale.sd(u - u[:1])
    widths = jnp.where(spread > 0, spread, _JITTER * jnp.where(centre == 0, 1, jnp.abs(centre)))
    z = jnp.where(spread[None] > 0, (u - centre[None]) / widths[None], noise)
    nothing = jnp.zeros(count, x.dtype)
    return WarmUp(
        frame=Affine(centre, scale.diagonal(widths), 0 * one, bounds),
        particles=Particles(z, jnp.zeros_like(z), nothing, nothing + _LONGEST_STEP),
        first_widths=widths,
        slow_direction=noise[0] / jnp.linalg.norm(noise[0]),
        widened_direction=noise[1] / jnp.linalg.norm(noise[1]),
        slow_width=one,
        log_variance=0 * one,
        mean_value=0 * one,
        rounds=zero,
        calm_rounds=zero,
        steady_rounds=zero,
        leaps=zero + 1,
        steps=zero,
        cause=zero + int(Cause.UNFINISHED),
    )


@node
class Trajectory:
    """A task on `Particles`.

    In the first round, and after a trajectory that was taken back, the first leap only takes the
    gradient afresh: it may have been differenced across a wall, or on far too wide a scale.
    """

    density: Density
    frame: Affine
    key: Array
    steps: Array
    leaps: Array
    fd_step: Scalar | None
    layout: Layout = static()

    def __call__(self, block: Block) -> tuple[Particles, None]:
        keys = derive_keys(self.key, block.numbers, Purpose.PARTICLE)
        return jax.vmap(functools.partial(self._move, block.backend))(block.inputs, keys), None

    def _move(self, backend: Backend, old: Particles, key: Array) -> Particles:
        sampler = methods.build("lmc_u", self.density, self.frame, _LONGEST_STEP)
        sampler = dataclasses.replace(sampler, slope_limit=None, fd_step=self.fd_step)
        kernel, d, dtype = backend.kernel(sampler, self.layout), self.layout.size, self.layout.dtype
        stream, is_first = Stream(key, self.steps), self.steps == 0
        # Lengths differ, so that no direction comes back to its start every time.
        length = old.step_size * (1.25 - stream.uniforms(Purpose.TEST, 1, dtype)[0] / 2)
        is_stale = is_first | (old.step_size < _LONGEST_STEP / 2)

        def leap(number: Array, carry: PyTree) -> PyTree:
            (z, v, g, level), h = carry, jnp.where(is_stale & (number == 0), 0, length)
            v = v - h / 2 * g
            state = State(z + h * v, v, None, level, self.steps + number)
            g, level = kernel.oracle(state, Stream(key, state.step)).gradient()
            return state.position, v - h / 2 * g, g, level

        before, speed = kernel.value(old.z), stream.normals(Purpose.VELOCITY, d, dtype)
        z, v, g, _ = loops.repeat(self.leaps, leap, (old.z, speed, old.gradient, before))
        value = kernel.value(z)
        gain = before - value + ((v - speed) * (v + speed)).sum() / 2
        allowed = 2 + d / 16 + 8 * jnp.finfo(dtype).eps * jnp.abs(before)
        kept = (jnp.isfinite(gain) & (gain < allowed + jnp.maximum(value - before, 0))) | is_first
        longer = jnp.minimum(2 * old.step_size, _LONGEST_STEP)
        back = old._replace(value=before, step_size=old.step_size / 4)
        return jax.tree.map(
            lambda a, b: jnp.where(kept, a, b), Particles(z, g, value, longer), back
        )


def evaluations(runner: Runner, steps: AnyArray, rounds: AnyArray) -> AnyArray:
    return runner.rows * (steps * (runner.layout.size + 1) + 2 * rounds)


def _plausible(gradient: Array) -> Array:
    """Without the slopes that were differenced across a wall, of NaN, infinity or a penalty."""
    finite = jnp.where(jnp.isfinite(gradient), gradient, 0)
    usual = jnp.maximum(jnp.median(abs(finite), axis=0, keepdims=True), 1)
    return jnp.where(abs(finite) < _IMPLAUSIBLE * usual, finite, 0)


def _is_calm(state: WarmUp, new: Particles, log_variance: Array) -> Array:
    """Under the target E[g] = 0 and E[(z - mean) g] = 1, and the scale does not move.

    The scale is also tested along two directions which earlier rounds found wanting. The moments
    are not: with few particles for d, they are large by chance along any direction so chosen.
    """
    directions = jnp.stack([state.slow_direction, state.widened_direction], axis=1)
    z, g = (jnp.hstack([rows, rows @ directions]) for rows in (new.z, new.gradient))
    mismatch = scale.mismatch(scale.Whitened(state.frame.axes, z, g))
    return (
        (statistics.excess(new.gradient).max() < 0.1)
        & (statistics.excess(scale.centred(new.z) * new.gradient - 1).max() < 0.5)
        & (jnp.abs(mismatch).max() < 0.25 + 4 / len(z) ** 0.5)
        & (log_variance > state.log_variance - 0.1)
    )


def update(state: WarmUp, new: Particles, max_steps: Array, on_host: AnyArray) -> WarmUp:
    """Learn from the end of a `Trajectory`, and move to the new coordinates.

    A host model's values are kept near zero, so that float32 holds their differences.
    """
    frame, (count, d), dtype = state.frame, new.z.shape, new.z.dtype
    new, middle = new._replace(gradient=_plausible(new.gradient)), new.z.mean(0)
    now = scale.Whitened(frame.axes, new.z - middle[None], new.gradient)
    mismatch = scale.mismatch(now)
    log_variance = jnp.log(jnp.maximum((scale.sd(now.z) * scale.sd(now.gradient)).mean(), 1))
    is_calm = _is_calm(state, new, log_variance)
    is_steady = statistics.excess((new.value - state.mean_value)[:, None])[0] < new.value.std() / 5
    calm = jnp.where(is_calm & is_steady, state.calm_rounds + 1, state.calm_rounds // 2)
    steady = jnp.where(is_steady, state.steady_rounds + 1, 0)
    # Calm rounds are averaged, each as one of so many. Others all but replace what went before.
    # Once steady, whole changes of the widths would undo those of a low rank, and swing for ever.
    now = scale.widened(
        now, mismatch / (1 + jnp.maximum(calm, jnp.minimum(steady // 3, 1))).astype(dtype)
    )
    now, widened = scale.decorrelated(now, 1 / (d / (2 * count) + calm.astype(dtype)))

    temperature = jnp.maximum((now.z * now.gradient).mean(), 1)
    slow = jnp.fmax(scale.sd(now.z @ state.slow_direction[:, None])[0] / jnp.sqrt(temperature), 1)
    slow = optax.incremental_update(slow, state.slow_width, 0.5)
    rounds, steps = state.rounds + 1, state.steps + state.leaps
    most = jnp.minimum(jnp.minimum(2 + rounds // 2, _MOST_LEAPS), max_steps - steps)
    # Long trajectories alone might turn the other directions by a half, which does not mix them.
    time = _QUARTER_TURN * jnp.where(rounds % 2 == 0, slow, 1)
    leaps = jnp.minimum(jnp.round(time / new.step_size.mean()), most.astype(dtype))

    needed = _CALM_ROUNDS + (2 * d // count if now.axes.ndim == 2 else 0)
    is_early = (calm < needed) | (steady < jnp.maximum(_CALM_ROUNDS, rounds // 4))
    centre, is_invalid = frame.centre + frame.stretch(middle), ~jnp.isfinite(new.value).all()
    reach = (linear.spread(now.axes) + abs(centre)) / state.first_widths
    cause = causes.first(
        (is_invalid & (rounds == 1), Cause.INVALID_START),
        (~(reach < _BOUNDLESS).all(), Cause.IMPROPER),
        (is_invalid, Cause.INVALID),
        (is_early & (rounds < _MOST_ROUNDS) & (steps < max_steps), Cause.UNFINISHED),
    )
    offset = frame.offset + jnp.where(on_host, jnp.nan_to_num(jnp.median(new.value)), 0)
    value = new.value - (offset - frame.offset)
    return WarmUp(
        frame=Affine(centre, now.axes, offset, frame.bounds),
        particles=Particles(now.z, now.gradient, value, new.step_size),
        first_widths=state.first_widths,
        slow_direction=scale.principal(now.z, state.slow_direction, 2),
        widened_direction=widened,
        slow_width=slow,
        log_variance=optax.incremental_update(log_variance, state.log_variance, 0.75),
        mean_value=jnp.where(is_steady, state.mean_value - (offset - frame.offset), value.mean()),
        rounds=rounds,
        calm_rounds=calm,
        steady_rounds=steady,
        leaps=leaps.astype(jnp.int32),
        steps=steps,
        cause=cause,
    )


class Shape(NamedTuple):
    """What the warm-up has learned of the target, in the coordinates of `frame`."""

    frame: Affine
    z: Array
    gradient: Array
    value: Array
    slow_width: Array
    fast_width: Array  # the length by which the step is limited


def final(state: WarmUp) -> Shape:
    z, gradient, value, step_size = state.particles
    # Under the target, the variance of a gradient is the mean curvature.
    fast = step_size.mean() / _LONGEST_STEP / jnp.fmax(jnp.sqrt((gradient**2).mean()), 1)
    return Shape(state.frame, z, gradient, value, state.slow_width, fast)
