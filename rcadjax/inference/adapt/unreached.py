"""`fit` has one frame, so it must show that its other climbs found no mass beyond it."""

import math

import jax
import jax.numpy as jnp

from rcadjax.base import Array
from rcadjax.frames import axes as linear
from rcadjax.inference.adapt.rounds import Progress, Rounds
from rcadjax.inference.checks import evidence
from rcadjax.inference.checks.window import FARTHEST
from rcadjax.inference.search.fixed import NUM_CLIMBS, Peaks
from rcadjax.kernels.moves.reference import log_reference

_DRAWS = 64  # from each climb's Gaussian
COST = NUM_CLIMBS * _DRAWS


def share(key: Array, rounds: Rounds, end: Progress, peaks: Peaks) -> Array:
    """The share of mass and variance under the climbs' Gaussians that the last window missed.

    Draws from those Gaussians find the mass. The chance that a particle has reached a draw follows
    from its weight in the frame, as in `mixing.renewal`.
    """
    frame, y = rounds.frame, end.particles.y[: rounds.schedule.watched]
    normals = jax.random.normal(key, (NUM_CLIMBS, _DRAWS, y.shape[1]), y.dtype)
    u = peaks.centre[:, None] + jax.vmap(linear.stretch)(normals, peaks.axes)
    u = u.reshape(-1, y.shape[1])
    volumes = peaks.log_volume - peaks.best().log_volume
    drawn = jax.nn.logsumexp(peaks.log_shapes(u) - volumes[:, None], 0) + math.log(_DRAWS)
    points = linear.stretch(u - frame.centre[None], peaks.best().inverse)
    values = rounds.evaluate(frame, points)[1] - evidence.log_mean(end.window.weights)
    z, log_slope = jax.vmap(rounds.best_warp(end).inverse)(points)
    rate = jnp.exp(jnp.minimum(jax.vmap(log_reference)(z) + log_slope - values, 0))
    missing = (1 - end.odds[0] * jnp.nan_to_num(rate)) ** (2 * rounds.schedule.learning)
    mass = jnp.where(jnp.isfinite(values) & jnp.isfinite(drawn), jnp.exp(values - drawn), 0)
    score = jnp.nan_to_num((points - y.mean(0, keepdims=True)) / y.std(0, keepdims=True))
    return ((mass * missing) @ (1 + jnp.minimum(score**2, FARTHEST**2)) / 2).max()
