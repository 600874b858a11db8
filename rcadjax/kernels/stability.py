"""Whether a step has thrown a particle where the true dynamics never go.

A gradient flow pays for the distance that it covers in time t by descending: |dx|^2 <= t (f0 - f).
Noise lets f rise too, but only by the entropy that the particle has gained, which is the logarithm
of the volume that it can have reached. An unstable step breaks the sum of the two bounds: it makes
f grow, or it flings a particle far across a flat region.
"""

import jax.numpy as jnp

from rcadjax.base import Array
from rcadjax.kernels.langevin import Kernel

# In the log-density. RCAD's stable steps have heavier tails than the target, and this clears them.
_CHANCE = 100.0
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


def action(kernel: Kernel, moved: Array, first: Array, last: Array) -> Array:
    """The least fall in f that explains each row of `moved`, between these two steps."""
    count = (last - first).astype(moved.dtype)
    shares = jnp.arange(32, dtype=moved.dtype) / 32
    steps = first + (shares * count).astype(first.dtype)
    # One correction can make up for a whole sweep.
    time = kernel.longest_step(steps) * (count + kernel.period)
    reach = _SLACK * kernel.langevin.mobility(time) * time
    return (moved**2).sum(-1) / jnp.maximum(reach, jnp.finfo(moved.dtype).tiny)
