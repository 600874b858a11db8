"""The sampler that `sample` tunes: a proposal in a learned frame, and a Metropolis test."""

import dataclasses
import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from rcadjax.base import Array, node
from rcadjax.density.affine import Affine
from rcadjax.density.oracle import Density
from rcadjax.density.positions import Layout
from rcadjax.kernels.estimators.base import Estimator
from rcadjax.kernels.langevin import Kernel
from rcadjax.kernels.noise import Gaussian
from rcadjax.kernels.random import Purpose, Stream
from rcadjax.kernels.sampler import Sampler
from rcadjax.kernels.state import State
from rcadjax.posterior.moves import purposes
from rcadjax.posterior.moves.covering import covered
from rcadjax.posterior.moves.metropolis import (
    Metropolis,
    Proposal,
    finish,
    in_one_order,
    length,
    propose_without_force,
    serving,
)
from rcadjax.posterior.moves.trajectory import Hamiltonian
from rcadjax.posterior.moves.walk import Walk
from rcadjax.posterior.proposal.maps import Map
from rcadjax.posterior.proposal.mixture import Mixture

QUARTER_TURN = math.pi / 2  # the step size: under N(0, I), it ends at an independent draw


@node
class NoDifferences(Estimator):
    """For moves that follow only the frame or a surrogate, and leave the rest to a test."""


@node
class ExactSampler(Sampler):
    """Leaves the target invariant, however badly its frame fits."""

    dynamics: Hamiltonian  # type: ignore[assignment]
    warp: Map | Mixture = dataclasses.field(kw_only=True)  # the learned part of the frame
    metropolis: Metropolis = dataclasses.field(kw_only=True)
    is_exact: ClassVar[bool] = True

    @classmethod
    def of(cls, density: Density, num_kicks: int = 0, **fields: Any) -> "ExactSampler":
        """`fields` must hold the frame, the warp and the test; and with kicks, a surrogate."""
        dynamics = Hamiltonian(num_kicks)
        return cls(density, NoDifferences(), dynamics, Gaussian(), QUARTER_TURN, **fields)

    def kernel(self, layout: Layout) -> "AdjustedKernel":
        return AdjustedKernel(self, layout)

    def __repr__(self) -> str:
        return "Sampler(tuned by `sample`, with a Metropolis test)"


class AdjustedKernel(Kernel):
    """It holds y, and `level` is the exact log-density there."""

    def __init__(self, sampler: ExactSampler, layout: Layout) -> None:
        assert sampler.frame is not None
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
            y = self._arranged(y, stream.uniforms(purposes.COVER, 2 + len(y), y.dtype)[2:])
        # The frame's own gradient is the only estimate that every such move has.
        return State(y, None, None, level, state.step + 1), z

    def propose(self, warp: Map, z: Array, stream: Stream, normals: Array) -> Proposal:
        step_size = self.step_size(stream.step)
        if not self.dynamics.num_kicks:
            return propose_without_force(self.test, step_size, warp, z, stream, normals)
        for_rung, for_test = stream.uniforms(Purpose.TEST, 2, z.dtype)
        rung, angle = length(self.test, step_size, for_rung)
        surrogate = self.sampler.surrogate
        assert surrogate is not None
        slope = jax.grad(lambda y: surrogate.value(self.layout, self.frame, y))

        def residual_force(z: Array) -> Array:
            """What the target adds to N(0, I)'s force. Any function of z alone keeps this exact."""
            (y, log_slope), pull_back = jax.vjp(warp.forward, z)
            force = pull_back((slope(y), jnp.ones_like(log_slope)))[0] + z
            return jnp.where(jnp.isfinite(force), force, 0)

        new, velocity = self.dynamics.trajectory(z, normals, angle, residual_force)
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
