"""The composition of an estimator with a dynamics, and BlackJAX's protocol around it."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax.base import MOST, Array, Key, PyTree, Scalar, is_eager, is_traced, node, static
from rcadjax.density.device import DeviceDensity
from rcadjax.density.functions import Function
from rcadjax.density.host.model import HostDensity
from rcadjax.density.oracle import Density, Oracle, reporting_failures, surrogate_gradient
from rcadjax.density.positions import Layout, as_position
from rcadjax.frames.affine import Frame
from rcadjax.kernels.dynamics import Dynamics
from rcadjax.kernels.estimators.base import Estimator, Flux
from rcadjax.kernels.noise import Noise
from rcadjax.kernels.random import Purpose, Stream, key_words


class State(NamedTuple):
    """One particle. Vectors other than `position` are flat, with the leaves end to end."""

    position: PyTree
    velocity: Array | None
    memory: Array | None  # the paper's g
    level: Array  # the log-density near the last position, which sizes the default `fd_step`
    step: Array
    whitened: Array | None = None  # the position that a sampler tuned by `sample` moves


class Info(NamedTuple):
    flux: Array  # the paper's F, flat: this step's estimate of the gradient of -logdensity
    diverged: Array


@node
class StandardNormal:
    """The Gaussian surrogate that `sample` fits: N(0, I) in whitened coordinates."""


@node
class Sampler:
    """A Langevin sampler. Its numbers are pytree leaves, so changing them compiles nothing."""

    density: Density
    estimator: Estimator
    dynamics: Dynamics
    noise: Noise
    step_size: Scalar | Callable[[Array], Scalar]
    fd_step: Scalar | None = None
    surrogate: DeviceDensity | StandardNormal | None = None
    frame: Frame | None = None
    flux_limit: Scalar | None = None  # set by `sample`, so that a rare instability dies away
    one_sided: bool = static(default=False)

    def init(self, position: PyTree, rng_key: Key | None = None) -> State:
        """The state of one particle. The key draws its velocity; without one it starts at rest."""
        position = as_position(position)
        layout = Layout.of(position)
        bound, key = self.bound(layout), None if rng_key is None else key_words(rng_key)
        with reporting_failures(self.density):
            state = self._finish(_init(bound, position, key))
        bound.check_rounding(layout, state.level)
        return state

    def step(self, rng_key: Key, state: State) -> tuple[State, Info]:
        check_steps_left(state.step, 1)
        bound = self.bound(Layout.of(state.position))
        with reporting_failures(self.density):
            return self._finish(_step(bound, key_words(rng_key), state))

    def bound(self, layout: Layout) -> "Sampler":
        """This sampler with the user's functions as they are now. Only such a one is compiled."""
        if self.frame is not None:
            self.frame.check_serves(layout)
        step_size, surrogate = self.step_size, self.surrogate
        if isinstance(step_size, Function):
            step_size = step_size.trace(jax.ShapeDtypeStruct((), jnp.int32))
        if isinstance(surrogate, DeviceDensity):
            surrogate = surrogate.bound(layout)
        density = self.density.bound(layout)
        return dataclasses.replace(self, density=density, step_size=step_size, surrogate=surrogate)

    def _finish(self, result: PyTree) -> PyTree:
        waits = isinstance(self.density, HostDensity) and is_eager()
        return jax.block_until_ready(result) if waits else result

    def check_rounding(self, layout: Layout, level: Scalar) -> None:
        """Warn if rounding error in the differences would rival the noise of the dynamics."""
        if any(map(is_traced, jax.tree.leaves((self.step_size, self.fd_step, self.dynamics)))):
            return
        with jax.ensure_compile_time_eval():
            size = 0.0 if is_traced(level) else float(jnp.abs(level))
            if not np.isfinite(size):
                return  # such a start is flagged as diverged
            error = float(self.density.resolution(jnp.asarray(size, layout.dtype)))
            length = Kernel(self, layout).length(jnp.zeros((), jnp.int32))
        if isinstance(self.density, HostDensity):
            error = 2.0**-52 * (1 + size)
        if self.fd_step is None:
            if error > 0.1:
                warnings.warn(
                    f"The log-density is about {size:.2g} in size at the start, so in "
                    f"{layout.dtype} its differences are lost to rounding. Subtract the constant "
                    "inside the model, start nearer the mode, or use float64.",
                    RuntimeWarning,
                    stacklevel=3,
                )
        elif not is_traced(length) and error * float(length) > 0.1 * self.fd_step:
            warnings.warn(
                f"With `fd_step`={self.fd_step:g} in {layout.dtype}, the finite difference is lost "
                "to rounding. Leave `fd_step` as None, raise it, or use float64.",
                RuntimeWarning,
                stacklevel=3,
            )


class Kernel:
    """A sampler bound to one layout. Between `enter` and `leave`, a state's position is flat."""

    def __init__(self, sampler: Sampler, layout: Layout) -> None:
        self.sampler, self.layout = sampler, layout
        self._period = sampler.estimator.period(layout.size)
        self._constant = None if callable(sampler.step_size) else self._prepare(jnp.zeros(()))

    def step_size(self, step: Array) -> Array:
        h = self.sampler.step_size
        return jnp.asarray(h(step) if callable(h) else h, self.layout.dtype)

    def length(self, step: Array) -> Array:
        """How far a coordinate moves between two differences: a lower bound on the target's scale.

        Sizing eta by it keeps the default right in any units.
        """
        length = self.sampler.dynamics.length(self.step_size(step) * self._period)
        return jnp.where(length > 0, length, 1)  # a schedule may pass through zero

    def _prepare(self, step: Array) -> tuple[Callable[..., tuple[Array, Array | None]], Array]:
        return self.sampler.dynamics.mover(self.step_size(step)), self.length(step)

    def start(self, position: PyTree, key: Array | None) -> State:
        sampler, x = self.sampler, self.layout.flatten(position)
        z = x if sampler.frame is None else sampler.frame.whiten(x)
        return self.leave(self.start_flat(z, key))._replace(position=position)

    def start_flat(self, z: Array, key: Array | None) -> State:
        sampler, step = self.sampler, jnp.zeros((), jnp.int32)
        velocity = sampler.dynamics.speed(self.step_size(step))
        if velocity is not None and key is None:
            velocity = jnp.zeros_like(z)
        elif velocity is not None and key is not None:
            velocity = velocity * Stream(key, step).normals(Purpose.VELOCITY, z.size, z.dtype)
        state = State(z, velocity, None, sampler.density.value(self.layout, sampler.frame, z), step)
        return state._replace(memory=sampler.estimator.init(self._oracle(state, None)))

    def enter(self, state: State) -> State:
        flat = self.layout.flatten(state.position) if state.whitened is None else state.whitened
        return state._replace(position=flat, whitened=None)

    def leave(self, state: State) -> State:
        whitened = None if self.sampler.frame is None else state.position
        return state._replace(position=self.position(state), whitened=whitened)

    def position(self, state: State) -> PyTree:
        frame = self.sampler.frame
        return self.layout.unflatten(
            state.position if frame is None else frame.position(state.position)
        )

    def draw(self, stream: Stream, particles_last: bool = False) -> Array:
        count, layout = self.sampler.dynamics.num_noises, self.layout
        return self.sampler.noise.draw(stream, count, layout.size, layout.dtype, particles_last)

    def flux(self, state: State, key: Array) -> Flux:
        stream = Stream(key, state.step)
        oracle = self._oracle(state, stream)
        flux = self.sampler.estimator.flux(oracle, state.memory, stream)
        if oracle.surrogate_gradient is None:
            return flux
        return flux._replace(value=flux.value + oracle.surrogate_gradient)

    def move(self, state: State, flux: Flux, drawn: Array) -> State:
        count, layout = self.sampler.dynamics.num_noises, self.layout
        noise = self.sampler.noise.unpack(drawn, count, layout.size, layout.dtype)
        move, _ = self._constant or self._prepare(state.step)
        force = flux.value
        if self.sampler.flux_limit is not None:
            limit = jnp.asarray(self.sampler.flux_limit, layout.dtype)
            force = jnp.where(jnp.isfinite(force), jnp.clip(force, -limit, limit), force)
        x, v = move(state.position, state.velocity, force, noise)
        return State(x, v, flux.memory, flux.level, state.step + 1)

    def _oracle(self, state: State, stream: Stream | None) -> Oracle:
        sampler, z = self.sampler, state.position
        sides = gradient = None
        if sampler.one_sided and stream is not None:
            sides = stream.signs(Purpose.SIDE, z.size, z.dtype)
        if isinstance(sampler.surrogate, StandardNormal):
            gradient = z
        elif sampler.surrogate is not None:
            gradient = surrogate_gradient(sampler.surrogate, self.layout, sampler.frame, z)
        fd_step = None if sampler.fd_step is None else jnp.asarray(sampler.fd_step, z.dtype)
        length = self._constant[1] if self._constant else self.length(state.step)
        return Oracle(
            sampler.density,
            self.layout,
            sampler.frame,
            z,
            state.level,
            fd_step,
            length,
            sides,
            gradient,
        )


def check_steps_left(step: Array, wanted: int) -> None:
    """Refuse to count past int32, where the noise would go on to repeat itself."""
    if not is_traced(step) and (taken := int(np.max(step))) + wanted > MOST:
        raise ValueError(
            f"{taken:,} steps have been taken since `init`, and {wanted:,} more would pass the "
            "limit of 2**31 - 1. Go on from the same positions with `init` and a new `rng_key`."
        )


def void_if_overrun(state: State, wanted: int) -> State:
    """Under jit, where `check_steps_left` cannot raise, make a flat state count as diverged."""
    overrun = state.step > MOST - wanted
    return state._replace(position=jnp.where(overrun, jnp.nan, state.position))


def has_diverged(state: State) -> Array:
    """Whether a flat state has met NaN or infinity. Neither ever leaves a position again."""
    finite = jnp.isfinite(state.position).all(-1) & jnp.isfinite(state.level)
    return ~finite if state.memory is None else ~(finite & jnp.isfinite(state.memory).all(-1))


@jax.jit
def _init(sampler: Sampler, position: PyTree, key: Array | None) -> State:
    return Kernel(sampler, Layout.of(position)).start(position, key)


@jax.jit
def _step(sampler: Sampler, key: Array, state: State) -> tuple[State, Info]:
    kernel = Kernel(sampler, Layout.of(state.position))
    state = void_if_overrun(kernel.enter(state), 1)
    flux = kernel.flux(state, key)
    state = kernel.move(state, flux, kernel.draw(Stream(key, state.step)))
    return kernel.leave(state), Info(flux.value, has_diverged(state))
