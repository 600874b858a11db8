"""Independent proposals from a cover as well as from the frames, tested against their mixture."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from rcadjax.base import Array
from rcadjax.density.indexing import pick
from rcadjax.kernels.random import Stream
from rcadjax.posterior.moves import purposes
from rcadjax.posterior.moves.metropolis import Proposal, serving
from rcadjax.posterior.moves.reference import choose, log_reference
from rcadjax.posterior.proposal.cover import Cover, freedom, log_sum, student
from rcadjax.posterior.proposal.maps import Map
from rcadjax.posterior.proposal.mixture import Mixture


class Offer(NamedTuple):
    """How the independent proposals fall at one point, as log-densities of y."""

    total: Array
    frames: Array  # their part of that
    fitted: Array  # what the frames take the target's to be


def _offer(cover: Cover, y: Array, z: Array, log_slope: Array) -> Offer:
    frames = log_reference(z) + log_slope + jnp.log(-jnp.expm1(log_sum(cover.log_odds)))
    frames = jnp.where(jnp.isfinite(frames), frames, -jnp.inf)
    total = jnp.logaddexp(frames, cover.log_density(y[:, None])[0])
    return Offer(total, frames, log_slope - z @ z / 2)


def _draw(cover: Cover, uniform: Array, stream: Stream) -> Array:
    d = cover.centres.shape[1]
    drawn = student(stream.normals(purposes.COVER_NOISE, d + freedom(d), uniform.dtype), d)
    return pick(cover.centres + drawn @ cover.axes, choose(cover.log_odds, uniform))


@jax.default_matmul_precision("highest")
def covered(
    cover: Cover,
    warp: Map | Mixture,
    start: tuple[Array, Array, Array],
    proposal: Proposal,
    stream: Stream,
) -> tuple[Proposal, Array, Offer, Offer]:
    """Amend a proposal of the frames, from a `start` with its y, z and log |dz/dy|.

    After it come the log-slope to test it with, and the offers at the start and at the proposal.
    An independent move is tested in y, since far from the frames z has no digits to spare.
    """
    cover = jax.tree.map(lambda leaf: jnp.asarray(leaf, proposal.y.dtype), cover)
    for_source, for_component = stream.uniforms(purposes.COVER, 2, proposal.y.dtype)
    independent = proposal.rung == 0
    chosen = independent & (jnp.log(for_source) < log_sum(cover.log_odds))
    y = jnp.where(chosen, _draw(cover, for_component, stream), proposal.y)
    here, there = _offer(cover, *start), _offer(cover, y, *serving(warp, y, stream).inverse(y))
    sound = chosen | jnp.isfinite(proposal.log_slope)
    amended = proposal._replace(
        y=y,
        log_slope=jnp.where(independent & sound, -there.total, proposal.log_slope),
        correction=jnp.where(independent, 0, proposal.correction),
    )
    return amended, jnp.where(independent, here.total, start[2]), here, there
