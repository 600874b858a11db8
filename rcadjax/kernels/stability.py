"""Whether a step has thrown a particle where the true dynamics never go.

A gradient flow pays for the distance that it covers in time t by descending: |dx|^2 <= t (f0 - f).
Noise lets f rise too, but only by the entropy that the particle has gained, which is the logarithm
of the volume that it can have reached. An unstable step breaks the sum of the two bounds: it makes
f grow, or it flings a particle far across a flat region.
"""

import math

import jax.numpy as jnp

from rcadjax.base import Array
from rcadjax.kernels.langevin import Kernel

_CHANCE = 100.0  # in the log-density
# A stable step of RCAD has tails that fall as a power, so it takes a rare particle past its
# allowance. An unstable one takes at least so many and this share, or one so many times as far.
_CROWD, _CROWD_SHARE, _ALONE = 3, 0.003, 30.0
_UNOPPOSED = 16.0
_SLACK = 8  # in the squared distance, for the noise and for a finite step


def allowance(kernel: Kernel, origin: Array, step: Array) -> Array:
    """How far the log-density may have sunk below its `origin`, `step` steps after `init`."""
    sweeps = step.astype(origin.dtype) / kernel.period
    most = kernel.layout.size * (1 + jnp.log1p(sweeps) / 2) + _CHANCE
    most += 4 * jnp.finfo(origin.dtype).eps * jnp.abs(origin)
    if kernel.sampler.estimator.remembers or kernel.period == 1:
        return most
    # With no memory, noise alone moves a coordinate between its visits, uphill as often as down.
    # Far from the mode, the slope is about the square root of f.
    return most + _UNOPPOSED * jnp.sqrt(jnp.abs(origin))


def is_thrown(excess: Array, allowed: Array) -> Array:
    """For one particle, or for each of a block, from its rise in f plus its `action`."""
    beyond = jnp.isfinite(excess) & (excess > allowed)
    crowd = beyond.sum() >= max(_CROWD, math.ceil(_CROWD_SHARE * excess.size))
    return (beyond & crowd) | ~(jnp.isfinite(excess) & (excess <= _ALONE * allowed))


def action(kernel: Kernel, moved: Array, first: Array, last: Array) -> Array:
    """The least fall in f that explains each row of `moved`, between these two steps."""
    count = (last - first).astype(moved.dtype)
    shares = jnp.arange(32, dtype=moved.dtype) / 32
    steps = first + (shares * count).astype(first.dtype)
    # One correction can make up for a whole sweep.
    time = kernel.longest_step(steps) * (count + kernel.period)
    reach = _SLACK * kernel.sampler.dynamics.mobility(time) * time
    return (moved**2).sum(-1) / jnp.maximum(reach, jnp.finfo(moved.dtype).tiny)
