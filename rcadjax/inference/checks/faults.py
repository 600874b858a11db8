"""The checks of `sample`, applied once, at the end of a fit. NaN fails every one of them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from rcadjax.base import Array
from rcadjax.frames import axes as linear
from rcadjax.inference.adapt.rounds import Progress, Rounds
from rcadjax.inference.checks import evidence, rounding
from rcadjax.inference.checks import mixing as checks
from rcadjax.inference.problem import roughness
from rcadjax.inference.search import ascent
from rcadjax.inference.search.fixed import NUM_CLIMBS, Peaks
from rcadjax.kernels.crank_nicolson import log_reference

_DRAWS = 64  # from each climb's Gaussian
_FARTHEST = 5.0  # the most standard deviations for which a point counts
COST = NUM_CLIMBS * _DRAWS + roughness.NUM_LINES * roughness.POINTS


class Faults(NamedTuple):
    unmixed: Array  # neither argument shows the ensemble to be stationary
    doubtful_tail: Array
    other_mode: Array  # a climb found mass that the particles did not
    noisy: Array
    infinite: Array  # `sample` only warns of it, which a pure function cannot
    invalid: Array  # particles with no value, beyond the horizon, or piled up by rounding


def _tolerance(particles: int) -> float:
    """The default of `sample` at 1000 particles, which is about the standard error of an sd."""
    return 0.02 * math.sqrt(1000 / particles)


def _unreached(key: Array, rounds: Rounds, end: Progress, peaks: Peaks) -> Array:
    """The share of mass and variance under the climbs' Gaussians that the last window missed.

    Draws from those Gaussians find the mass. The chance that a particle has reached a draw follows
    from its weight in the frame, as in `checks.renewal`.
    """
    frame, y = rounds.frame, end.particles.y[: rounds.schedule.watched]
    normals = jax.random.normal(key, (NUM_CLIMBS, _DRAWS, y.shape[1]), y.dtype)
    u = peaks.centre[:, None] + jax.vmap(linear.stretch)(normals, peaks.axes)
    u = u.reshape(-1, y.shape[1])
    volumes = peaks.log_volume - peaks.best().log_volume
    drawn = jax.nn.logsumexp(peaks.log_shapes(u) - volumes[:, None], 0) + math.log(_DRAWS)
    points = linear.stretch(u - frame.centre[None], peaks.best().inverse)
    assert end.window.weights is not None
    values = rounds.evaluate(frame, points)[1] - evidence.log_mean(end.window.weights)
    z, log_slope = rounds.best_warp(end).inverse(points.T)
    rate = jnp.exp(jnp.minimum(jax.vmap(log_reference, 1)(z) + log_slope - values, 0))
    missing = (1 - end.odds[0] * jnp.nan_to_num(rate)) ** (2 * rounds.schedule.learning)
    mass = jnp.where(jnp.isfinite(values) & jnp.isfinite(drawn), jnp.exp(values - drawn), 0)
    score = jnp.nan_to_num((points - y.mean(0, keepdims=True)) / y.std(0, keepdims=True))
    return ((mass * missing) @ (1 + jnp.minimum(score**2, _FARTHEST**2)) / 2).max()


def _noise(key: Array, rounds: Rounds) -> Array:
    frame, dtype = rounds.frame, rounds.frame.centre.dtype
    normals = jax.random.normal(key, (2, roughness.NUM_LINES, len(frame.centre)), dtype)
    values = rounds.evaluate(frame, roughness.lines(*0.5 * normals))[1] + frame.offset
    return roughness.overall(
        jnp.where(jnp.isnan(values), -jnp.inf, values), float(jnp.finfo(dtype).eps)
    )


def find(key: Array, rounds: Rounds, end: Progress, peaks: Peaks, start: Array) -> Faults:
    schedule, frame, window = rounds.schedule, rounds.frame, end.window
    tolerance, keys = _tolerance(schedule.particles), jax.random.split(key)
    renewed = checks.renewal(window, end.odds[0], tolerance).sweeps_left == 0
    found = checks.forgetting(window, end.earlier_sums, schedule.learning)
    forgotten = (found.memory <= checks.MOST_MEMORY) & (found.drift <= tolerance)
    u = frame.centre[None] + frame.stretch(end.particles.y)
    near = jnp.abs(u).max(0) <= ascent.horizon(frame.bounds, start, u.dtype)
    at_bound, alike = rounding.piles(frame.bounds, end.particles.x[: schedule.watched])
    return Faults(
        unmixed=~(renewed | (forgotten & (found.strays == 0)).all()),
        doubtful_tail=~(checks.doubt(window)[1] <= checks.lasting_doubt(tolerance)),
        other_mode=~(_unreached(keys[0], rounds, end, peaks) <= tolerance),
        noisy=~(_noise(keys[1], rounds) < rounding.TOO_COARSE),
        infinite=end.infinite,
        invalid=~(jnp.isfinite(end.particles.value).all() & (near & ~at_bound & ~alike).all()),
    )
