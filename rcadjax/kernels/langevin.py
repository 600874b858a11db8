"""An estimator and a dynamics put together, as one step of one particle."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from rcadjax import loops
from rcadjax.base import AnyArray, Array, PyTree
from rcadjax.density.oracle import Oracle, surrogate_gradient
from rcadjax.density.positions import Layout
from rcadjax.kernels.estimators.base import Flux
from rcadjax.kernels.factors import Factors
from rcadjax.kernels.random import Purpose, Stream
from rcadjax.kernels.state import Health, State


class Kernel:
    """A sampler bound to one layout. Between `enter` and `leave`, a state's position is flat."""

    def __init__(self, sampler: Factors, layout: Layout) -> None:
        self.sampler, self.layout = sampler, layout
        self.period = sampler.estimator.period(layout.size)
        self._constant = None if callable(sampler.step_size) else self._prepare(jnp.zeros(()))

    def step_size(self, step: Array) -> Array:
        h = self.sampler.step_size
        return jnp.asarray(h(step) if callable(h) else h, self.layout.dtype)

    def longest_step(self, steps: AnyArray) -> Array:
        return jax.vmap(self.step_size)(steps).max()

    def value(self, z: Array) -> Array:
        return self.sampler.density.value(self.layout, self.sampler.frame, z)

    def surrogate_value(self, z: Array) -> Array:
        """Zero where there is none."""
        if (surrogate := self.sampler.surrogate) is None:
            return jnp.zeros((), z.dtype)
        value = surrogate.value(self.layout, self.sampler.frame, z)
        return jnp.where(jnp.isfinite(value), value, 0)

    def gradient(self, state: State) -> Array:
        """A fresh gradient memory."""
        return self.oracle(state, None).gradient().values

    def length(self, step: Array) -> Array:
        """How far a coordinate moves between two differences: a lower bound on the target's scale.

        Sizing eta by it keeps the default right in any units.
        """
        length = self.sampler.dynamics.length(self.step_size(step) * self.period)
        return jnp.where(length > 0, length, 1)  # a schedule may pass through zero

    def _prepare(self, step: Array) -> tuple[Callable[..., tuple[Array, Array | None]], Array]:
        return self.sampler.dynamics.mover(self.step_size(step)), self.length(step)

    def start(self, position: PyTree, key: Array | None) -> State:
        z = self.whiten(self.layout.flatten(position))
        return self.leave(self.start_flat(z, key))._replace(position=position)

    def whiten(self, x: Array) -> Array:
        return x if self.sampler.frame is None else self.sampler.frame.whiten(x)

    def start_flat(self, z: Array, key: Array | None) -> State:
        sampler, step = self.sampler, jnp.zeros((), jnp.int32)
        velocity = sampler.dynamics.speed(self.step_size(step))
        if velocity is not None and key is None:
            velocity = jnp.zeros_like(z)
        elif velocity is not None and key is not None:
            velocity = velocity * Stream(key, step).normals(Purpose.VELOCITY, z.size, z.dtype)
        state = State(z, velocity, None, self.value(z), step)
        health = Health.of(jax.lax.stop_gradient(state.level - self.surrogate_value(z)))
        return state._replace(
            memory=sampler.estimator.init(self.oracle(state, None)), health=health
        )

    def enter(self, state: State) -> State:
        flat = self.layout.flatten(state.position) if state.whitened is None else state.whitened
        return state._replace(position=flat, whitened=None)

    def resume(self, state: State, key: Array) -> State:
        """`enter`, for a state that may have been left by a sampler with another frame."""
        flat, frame = self.enter(state), self.sampler.frame
        if frame is None:
            return flat
        x, own = self.layout.flatten(state.position), frame.position(flat.position)
        width = jnp.abs(frame.position(flat.position + 1) - own)
        foreign = (jnp.abs(own - x) > 1e-3 * width + 8 * jnp.finfo(x.dtype).eps * jnp.abs(x)).any()

        def restarted() -> tuple[Array | None, ...]:
            fresh = self.start_flat(self.whiten(x), key)
            return jax.tree.map(functools.partial(jnp.where, foreign), fresh[:4], flat[:4])

        vectors = loops.cond(loops.in_any_lane(foreign), restarted, lambda: flat[:4])
        return State._make((*vectors, *flat[4:]))

    def leave(self, state: State) -> State:
        whitened = None if self.sampler.frame is None else state.position
        return state._replace(position=self.position(state), whitened=whitened)

    def position(self, state: State) -> PyTree:
        frame = self.sampler.frame
        return self.layout.unflatten(
            state.position if frame is None else frame.position(state.position)
        )

    def draw(self, stream: Stream, particles_last: bool = False) -> PyTree:
        count, layout = self.sampler.dynamics.num_noises, self.layout
        return self.sampler.noise.draw(stream, count, layout.size, layout.dtype, particles_last)

    def unpack(self, drawn: PyTree) -> tuple[Array, ...]:
        count, layout = self.sampler.dynamics.num_noises, self.layout
        return self.sampler.noise.unpack(drawn, count, layout.size, layout.dtype)

    def advance(self, state: State, key: Array, drawn: PyTree) -> tuple[State, Array]:
        """One step, and its flux."""
        flux = self.flux(state, key)
        return self.move(state, flux, self.unpack(drawn)), flux.value

    def flux(self, state: State, key: Array) -> Flux:
        stream = Stream(key, state.step)
        oracle = self.oracle(state, stream)
        flux = self.sampler.estimator.flux(oracle, state.memory, stream)
        return flux._replace(value=oracle.with_surrogate(flux.value))

    def move(self, state: State, flux: Flux, noise: tuple[Array, ...]) -> State:
        """This works entry by entry, so it can be given a part of each vector."""
        move, _ = self._constant or self._prepare(state.step)
        x, v = move(state.position, state.velocity, flux.value, noise)
        return State(x, v, flux.memory, flux.level, state.step + 1)

    def oracle(self, state: State, stream: Stream | None) -> Oracle:
        sampler, z = self.sampler, state.position
        sides = gradient = None
        if sampler.one_sided and stream is not None:
            sides = stream.signs(Purpose.SIDE, z.size, z.dtype)
        if sampler.surrogate is not None:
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
            sampler.slope_limit,
        )
