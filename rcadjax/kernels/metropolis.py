"""The Metropolis test, and the kernel that puts it after a proposal in a learned frame."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax.base import AnyArray, Array, Scalar, node
from rcadjax.density.device import DeviceDensity
from rcadjax.density.indexing import pick
from rcadjax.density.oracle import Oracle
from rcadjax.density.positions import Layout
from rcadjax.frames.maps import Map
from rcadjax.frames.mixture import Branch, Mixture
from rcadjax.frames.warp import Warp
from rcadjax.kernels import crank_nicolson
from rcadjax.kernels.dynamics import Hamiltonian
from rcadjax.kernels.estimators.rcd import Rcd
from rcadjax.kernels.langevin import Kernel
from rcadjax.kernels.random import Purpose, Stream
from rcadjax.kernels.state import State

if TYPE_CHECKING:
    from rcadjax.kernels.sampler import Sampler

# The lengths of a move, as shares of the step size.
LADDER = 0.6 ** np.arange(9)
_ROUND_TRIP = 0.05  # how far, in z, a point may land from itself through the frame and back


@node
class Metropolis:
    """Accept or reject each move, which makes a sampler exact.

    Each move takes its length from `LADDER` at random. Where a move needs no force, the first rung
    is an independent draw.
    """

    odds: AnyArray  # of each rung


class Proposal(NamedTuple):
    """A move of one particle, before the target has been evaluated at its end."""

    z: Array
    y: Array
    log_slope: Array  # log |dy/dz|; -inf if the frame does not map y back to z
    correction: Array  # the log of the odds of proposing the reverse move
    rung: Array
    uniform: Array  # for the test

    def acceptance(self, level: Array, value: Array) -> Array:
        """The chance of moving from log-density `level` in z, to `value` in y. NaN never wins."""
        new = value + self.log_slope
        log_odds = jnp.where(level == -jnp.inf, 0, new - level + self.correction)
        return jnp.where(
            jnp.isfinite(new) & ~jnp.isnan(log_odds), jnp.exp(jnp.minimum(log_odds, 0)), 0
        )


def serving(warp: Map | Mixture, y: Array, stream: Stream) -> Map:
    """The map in which the next move from y is made. A mixture's is drawn by its share there."""
    if not isinstance(warp, Mixture):
        return warp
    branch = Branch(warp, jnp.zeros((), jnp.int32), crank_nicolson.log_reference)
    label = crank_nicolson.choose(branch.survey(y)[2], stream.uniforms(Purpose.MODE, 2, y.dtype)[0])
    return dataclasses.replace(branch, label=label)


def _finish(warp: Map, z: Array, correction: Array, rung: Array, uniform: Array) -> Proposal:
    y, log_slope = warp.forward(z)
    sound = (jnp.abs(warp.inverse(y)[0] - z) < _ROUND_TRIP).all()
    return Proposal(z, y, jnp.where(sound, log_slope, -jnp.inf), correction, rung, uniform)


def _length(test: Metropolis, step_size: Scalar, uniform: Array) -> tuple[Array, Array]:
    rung = crank_nicolson.choose(jnp.log(jnp.asarray(test.odds, uniform.dtype)), uniform)
    return rung, jnp.asarray(step_size, uniform.dtype) * pick(
        jnp.asarray(LADDER, uniform.dtype), rung
    )


def propose_without_force(
    test: Metropolis, step_size: Scalar, warp: Map, z: Array, stream: Stream, normals: Array
) -> Proposal:
    for_rung, for_component, for_test = stream.uniforms(Purpose.TEST, 3, z.dtype)
    rung, angle = _length(test, step_size, for_rung)
    new = crank_nicolson.propose(z, angle, rung == 0, normals, for_component)
    correction = crank_nicolson.log_reference(z) - crank_nicolson.log_reference(new)
    if isinstance(warp, Branch):  # an independent draw may come from any mode
        uniform = stream.uniforms(Purpose.MODE, 2, z.dtype)[1]
        label = crank_nicolson.choose(warp.mixture.log_odds, uniform)
        warp = dataclasses.replace(warp, label=jnp.where(rung == 0, label, warp.label))
    return _finish(warp, new, correction, rung, for_test)


class AdjustedKernel(Kernel):
    """A sampler with a Metropolis test. It holds y, and `level` is the exact log-density there."""

    def __init__(self, sampler: "Sampler", layout: Layout) -> None:
        assert sampler.frame is not None and sampler.warp is not None
        assert isinstance(sampler.dynamics, Hamiltonian) and sampler.metropolis is not None
        self.sampler, self.layout, self.dynamics = sampler, layout, sampler.dynamics
        self.frame, self.warp, self.test = sampler.frame, sampler.warp, sampler.metropolis
        self._period, self._constant = 1, None

    def start_flat(self, z: Array, key: Array | None) -> State:
        return State(z, None, None, self._value(z), jnp.zeros((), jnp.int32))

    def advance(self, state: State, key: Array, drawn: Array) -> tuple[State, Array]:
        y, stream = state.position, Stream(key, state.step)
        warp = serving(self.warp, y, stream)
        z, log_slope = warp.inverse(y)
        proposal = self.propose(warp, z, stream, self.unpack(drawn)[0])
        value = self._value(proposal.y)
        accepted = proposal.uniform < proposal.acceptance(state.level - log_slope, value)
        y, level = jnp.where(accepted, proposal.y, y), jnp.where(accepted, value, state.level)
        # The frame's own gradient is the only estimate that every such move has.
        return State(y, None, None, level, state.step + 1), z

    def propose(self, warp: Map, z: Array, stream: Stream, normals: Array) -> Proposal:
        step_size = self.step_size(stream.step)
        if not self.dynamics.num_kicks:
            return propose_without_force(self.test, step_size, warp, z, stream, normals)
        assert isinstance(warp, Warp)
        for_rung, for_test = stream.uniforms(Purpose.TEST, 2, z.dtype)
        rung, angle = _length(self.test, step_size, for_rung)
        estimator = self.sampler.estimator
        if isinstance(estimator, Rcd):
            choice = estimator.selection.choose(stream, len(z), z.dtype)
            moving = choice.place(jnp.ones(choice.count, bool), jnp.zeros(len(z), bool))
            sides = stream.signs(Purpose.SIDE, len(z), z.dtype) if self.sampler.one_sided else None

            def slope(y: Array) -> Array:
                """Differences of log p along the chosen coordinates, and the frame's elsewhere."""
                partials = self._differences(y, sides).partials(choice.coordinates).values
                return choice.place(-partials, jax.grad(warp.log_density)(y))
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
        return _finish(warp, new, correction, rung, for_test)

    def _value(self, y: Array) -> Array:
        return self.sampler.density.value(self.layout, self.frame, y)

    def _differences(self, y: Array, sides: Array | None) -> Oracle:
        fd_step, unused = jnp.asarray(self.sampler.fd_step, y.dtype), jnp.ones((), y.dtype)
        return Oracle(
            self.sampler.density, self.layout, self.frame, y, unused, fd_step, unused, sides
        )
