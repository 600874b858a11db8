"""The kernel that puts a Metropolis test after a proposal in a learned frame."""

import functools

import jax
import jax.numpy as jnp

from rcadjax.base import Array
from rcadjax.density.device import DeviceDensity
from rcadjax.density.oracle import Oracle
from rcadjax.density.positions import Layout
from rcadjax.frames.affine import Affine
from rcadjax.frames.maps import Map, log_density
from rcadjax.kernels.covering import covered
from rcadjax.kernels.dynamics import Hamiltonian
from rcadjax.kernels.estimators.rcd import Rcd
from rcadjax.kernels.factors import Factors
from rcadjax.kernels.langevin import Kernel
from rcadjax.kernels.metropolis import (
    Proposal,
    finish,
    in_one_order,
    length,
    propose_without_force,
    serving,
)
from rcadjax.kernels.random import Purpose, Stream
from rcadjax.kernels.state import State
from rcadjax.kernels.walk import Walk


class AdjustedKernel(Kernel):
    """A sampler with a Metropolis test. It holds y, and `level` is the exact log-density there."""

    def __init__(self, sampler: Factors, layout: Layout) -> None:
        assert sampler.frame is not None and sampler.warp is not None
        assert isinstance(sampler.dynamics, Hamiltonian) and sampler.metropolis is not None
        self.sampler, self.layout, self.dynamics = sampler, layout, sampler.dynamics
        self.frame, self.warp, self.test = sampler.frame, sampler.warp, sampler.metropolis
        self.period, self._constant = 1, None

    def start_flat(self, z: Array, key: Array | None) -> State:
        return State(z, None, None, self.value(z), jnp.zeros((), jnp.int32))

    def advance(self, state: State, key: Array, drawn: Array) -> tuple[State, Array]:
        y, level, stream = state.position, state.level, Stream(key, state.step)
        if self.test.labels is not None:
            level = self.value(y := self._arranged(y, self.frame.position(y)))
        if self.test.walk is not None:
            y, level = self._walked(self.test.walk, y, level, stream)
        warp = serving(self.warp, y, stream)
        z, log_slope = warp.inverse(y)
        proposal = self.propose(warp, z, stream, self.unpack(drawn)[0])
        if (cover := self.test.cover) is not None:
            proposal, log_slope, *_ = covered(cover, self.warp, (y, z, log_slope), proposal, stream)
        value = self._in_order(self.frame, proposal.y)
        accepted = proposal.uniform < proposal.acceptance(level - log_slope, value)
        y, level = jnp.where(accepted, proposal.y, y), jnp.where(accepted, value, level)
        if self.test.labels is not None:
            y = self._arranged(y, stream.uniforms(Purpose.COVER, 2 + len(y), y.dtype)[2:])
        # The frame's own gradient is the only estimate that every such move has.
        return State(y, None, None, level, state.step + 1), z

    def propose(self, warp: Map, z: Array, stream: Stream, normals: Array) -> Proposal:
        step_size = self.step_size(stream.step)
        if not self.dynamics.num_kicks:
            return propose_without_force(self.test, step_size, warp, z, stream, normals)
        for_rung, for_test = stream.uniforms(Purpose.TEST, 2, z.dtype)
        rung, angle = length(self.test, step_size, for_rung)
        estimator = self.sampler.estimator
        if isinstance(estimator, Rcd):
            choice = estimator.selection.choose(stream, len(z), z.dtype)
            moving = choice.place(jnp.ones(choice.count, bool), jnp.zeros(len(z), bool))
            sides = stream.signs(Purpose.SIDE, len(z), z.dtype) if self.sampler.one_sided else None

            def slope(y: Array) -> Array:
                """Differences of log p along the chosen coordinates, and the frame's elsewhere."""
                partials = self._differences(y, sides).partials(choice.coordinates).values
                return choice.place(-partials, jax.grad(log_density, 1)(warp, y))
        else:
            surrogate, moving = self.sampler.surrogate, jnp.ones(len(z), bool)
            assert isinstance(surrogate, DeviceDensity)
            slope = jax.grad(lambda y: surrogate.value(self.layout, self.frame, y))

        def residual_force(z: Array) -> Array:
            """What the target adds to N(0, I)'s force. Any function of z alone keeps this exact."""
            (y, log_slope), pull_back = jax.vjp(warp.forward, z)
            force = pull_back((slope(y), jnp.ones_like(log_slope)))[0] + z
            return jnp.where(jnp.isfinite(force), force, 0)

        new, velocity = self.dynamics.trajectory(z, normals, moving, angle, residual_force)
        correction = ((normals - velocity) * (normals + velocity)).sum() / 2
        return finish(warp, new, correction, rung, for_test)

    def _in_order(self, frame: Affine, y: Array) -> Array:
        value = self.sampler.density.value(self.layout, frame, y)
        return in_one_order(self.test.labels, frame.position(y), value)

    def _walked(self, walk: Walk, y: Array, level: Array, stream: Stream) -> tuple[Array, Array]:
        plain, column = self.frame.unturned(), Stream(stream.key[None], stream.step)
        w, values_at = self.frame.stretch(y) / plain.axes, functools.partial(self._in_order, plain)
        w, levels = walk.take(jax.vmap(values_at, 1), w[:, None], level[None], column)
        return self.frame.shrink(plain.stretch(w[:, 0])), levels[0]

    def _arranged(self, y: Array, like: Array) -> Array:
        labels = jax.tree.map(jnp.asarray, self.test.labels)
        return self.frame.whiten(labels.arranged(self.frame.position(y), like))

    def _differences(self, y: Array, sides: Array | None) -> Oracle:
        fd_step, unused = jnp.asarray(self.sampler.fd_step, y.dtype), jnp.ones((), y.dtype)
        return Oracle(
            self.sampler.density, self.layout, self.frame, y, unused, fd_step, unused, sides
        )
