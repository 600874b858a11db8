"""Fit a small warp by Gauss-Newton steps, on the robust loss that `fitting` lowers with Adam.

A few dozen parameters then take a few steps in place of a thousand, and the same few for any data.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rcadjax import loops
from rcadjax.base import Array
from rcadjax.frames import fitting, small
from rcadjax.frames.lapack import never_batched
from rcadjax.frames.memory import Memory
from rcadjax.frames.small import SmallWarp

_LENGTHS = (0.0, 0.08, 0.35, 1.0)  # of a step; the best is taken
# Levenberg-Marquardt damping, absolute and relative. It shortens a step and does not move the fit.
_STIFFNESS, _DAMPING = 3.0, 1e-4
_LONGEST_STEP = 1.5  # in any parameter. Unbounded, every length can overshoot, and the fit stalls
_SMALLEST_SCALE = 0.2  # of the loss: errors in the log-density below it count as least squares


@never_batched
def _solve(hessian: Array, slope: Array) -> Array:
    factor = lax.linalg.cholesky(hessian, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), slope)


def improve(
    warp: SmallWarp, memory: Memory, particles: Array, particle_values: Array
) -> tuple[Array, Array]:
    """One step. Returns the new parameters, and the typical size of their residuals."""
    d, dtype = particles.shape[1], particles.dtype
    theta, columns = warp.theta, jnp.concatenate([memory.points, particles]).T
    values = jnp.concatenate([memory.values, particle_values]) - particle_values.max()
    is_particle = np.arange(len(values)) >= len(memory.points)
    used = jnp.concatenate([memory.ages() < memory.count, jnp.ones(len(particles), bool)])
    finite = used & jnp.isfinite(values)
    floor = values.min(where=finite & is_particle, initial=jnp.inf) - fitting.DEPTH

    z, log_slope, *factors = loops.unfused(warp.slopes, memory.count, columns)
    distance = (z * z).sum(0)
    fitted = log_slope - distance / 2
    weight = jnp.where(finite & jnp.isfinite(fitted), 1 / (1 + distance / (4 * d + 20)), 0)
    own = jnp.where(is_particle, weight, 0)

    def mean(terms: Array, weight: Array) -> Array:
        return jnp.where(weight > 0, weight * terms, 0).sum() / (1e-9 + weight.sum())

    def residuals(fitted: Array, location: Array) -> Array:
        raw = jnp.maximum(values, floor) - fitted - location
        return jnp.where(weight > 0, jnp.where(values < floor, jnp.minimum(raw, 0), raw), 0)

    raw = jnp.where(weight > 0, values - fitted, 0)
    location = mean(raw, own)
    location = mean(raw, own / (1 + jnp.abs(raw - location)))
    residual = residuals(fitted, location)
    typical = mean(jnp.abs(residual), own)
    scale = jnp.maximum(1.3 * typical, _SMALLEST_SCALE)
    walled = (used & (~finite | (residual < -fitting.WILD * scale))).mean(dtype=dtype)
    # Values say nothing of a wall, so the particles' likelihood counts where there is one.
    liking = 2 * walled * used.sum(dtype=dtype) / len(particles) * own

    # Reweighted least squares, with the normalising constant as one more parameter.
    standard = residual / scale
    weight = weight * (1 + jnp.clip(residual, 0, 3))  # too little q is what strands particles
    pull = weight * fitting.influence(standard) / scale
    firmness = jnp.where(
        residual == 0, jnp.where(values < floor, 0, weight) / scale**2, pull / residual
    )
    root = jnp.sqrt(firmness + liking)
    sound = (jnp.where((weight[None] > 0) & jnp.isfinite(part), part, 0) for part in factors)
    jacobian = loops.unfused(small.jacobian, memory.count, *sound)
    centre = jacobian @ firmness / (1e-9 + firmness.sum())
    scaled = root[None] * (jacobian - centre[:, None])
    hessian = scaled @ scaled.T
    slope = jacobian @ (pull + liking) - pull.sum() * centre
    unit = (jnp.diag(hessian) + _STIFFNESS) ** -0.5
    hessian = hessian * unit[:, None] * unit[None] + jnp.diag(_STIFFNESS * unit**2 + _DAMPING)
    step = unit * _solve(hessian, unit * slope)
    step = step / jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP)
    shift = pull.sum() / (1e-9 + firmness.sum()) - centre @ step

    def loss(length: Array, fitted: Array) -> Array:
        errors = residuals(fitted, location + length * shift) / scale
        misfit = (weight * fitting.penalty(errors)).sum()
        return misfit - jnp.where(liking > 0, liking * fitted, 0).sum()

    lengths = jnp.array(_LENGTHS, dtype)
    z, log_slope = jax.vmap(
        lambda length: SmallWarp(theta + length * step, warp.turn).inverse(columns)
    )(lengths[1:])
    tried = log_slope - (z * z).sum(1) / 2
    losses = jax.vmap(loss)(lengths, jnp.concatenate([fitted[None], tried]))
    length = lengths[jnp.argmin(jnp.where(jnp.isnan(losses), jnp.inf, losses))]
    return jnp.where(length > 0, theta + length * step, theta), typical
