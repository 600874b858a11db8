"""The Metropolis test, and the proposals in a learned frame that need no force."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from rcadjax.base import AnyArray, Array, Scalar, node
from rcadjax.density.indexing import pick
from rcadjax.kernels.random import Purpose, Stream
from rcadjax.posterior import moves
from rcadjax.posterior.moves import LADDER, purposes, reference
from rcadjax.posterior.moves.walk import Walk
from rcadjax.posterior.proposal.cover import Cover
from rcadjax.posterior.proposal.labels import Labels
from rcadjax.posterior.proposal.maps import Map
from rcadjax.posterior.proposal.mixture import Branch, Mixture

_ROUND_TRIP = 0.05  # how far, in z, a point may land from itself through the frame and back


@node
class Metropolis:
    """Accept or reject each move, which makes a sampler exact.

    Each move takes a rung of `LADDER` at random. That gives its length and, if it needs no force,
    its kind.
    """

    odds: AnyArray  # of each rung
    walk: Walk | None = None  # which comes before each move
    cover: Cover | None = None  # from which a share of the independent proposals come
    labels: Labels | None = None  # if the frames hold only one ordering of exchangeable parts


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


def in_one_order(labels: Labels | None, x: Array, value: Array) -> Array:
    """The log-density, with every other ordering walled off."""
    if labels is None:
        return value
    return jnp.where(jax.tree.map(jnp.asarray, labels).is_sorted(x), value, -jnp.inf)


def serving(warp: Map | Mixture, y: Array, stream: Stream) -> Map:
    """The map in which the next move from y is made. A mixture's is drawn by its share there."""
    if not isinstance(warp, Mixture):
        return warp
    branch = Branch(warp, jnp.zeros((), jnp.int32), reference.log_reference)
    label = reference.choose(branch.survey(y)[2], stream.uniforms(purposes.MODE, 2, y.dtype)[0])
    return dataclasses.replace(branch, label=label)


def finish(warp: Map, z: Array, correction: Array, rung: Array, uniform: Array) -> Proposal:
    y, log_slope = warp.forward(z)
    sound = (jnp.abs(warp.inverse(y)[0] - z) < _ROUND_TRIP).all()
    return Proposal(z, y, jnp.where(sound, log_slope, -jnp.inf), correction, rung, uniform)


def length(test: Metropolis, step_size: Scalar, uniform: Array) -> tuple[Array, Array]:
    rung = reference.choose(jnp.log(jnp.asarray(test.odds, uniform.dtype)), uniform)
    return rung, jnp.asarray(step_size, uniform.dtype) * pick(
        jnp.asarray(LADDER, uniform.dtype), rung
    )


def propose_without_force(
    test: Metropolis, step_size: Scalar, warp: Map, z: Array, stream: Stream, normals: Array
) -> Proposal:
    for_rung, for_component, for_test = stream.uniforms(Purpose.TEST, 3, z.dtype)
    rung, angle = length(test, step_size, for_rung)
    new, correction = moves.propose(rung, z, angle, normals, for_component)
    if isinstance(warp, Branch):  # an independent draw may come from any mode
        uniform = stream.uniforms(purposes.MODE, 2, z.dtype)[1]
        label = reference.choose(warp.mixture.log_odds, uniform)
        warp = dataclasses.replace(warp, label=jnp.where(rung == 0, label, warp.label))
    return finish(warp, new, correction, rung, for_test)
