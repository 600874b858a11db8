"""Finish the fit of a flow by Levenberg-Marquardt steps.

A narrow neck needs its ridge placed to several digits, along directions in which Adam hardly moves.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from rcadjax.base import Array
from rcadjax.frames.fitting import on_grid
from rcadjax.frames.memory import Memory
from rcadjax.frames.warp import Warp

MOST_COORDINATES = 32  # the Jacobian grows as their square
_HEADS = ("ridge", "log_scale", "shift", "anchor", "log_pull")
_ROWS, _COLUMNS = 4096, 640  # points, and parameters that move in each step
_STEPS = 6
_DAMPINGS = (1e-5, 1e-3, 3e-2, 1.0)  # each step tries them all
_DEPTH = 1000.0  # below every particle. A point that far beside a ridge still says where it is
_SCALE = 0.3  # of the Cauchy loss
_SLACK = 0.02  # the log-likelihood that each particle may lose


def _rows(warp: Warp, memory: Memory, particles: Array, values: Array) -> tuple[Array, Array]:
    """Points, chosen oftener where the warp misses, and values less the normalising constant."""
    raw = jnp.concatenate([memory.values, values]) - warp.log_density(
        jnp.concatenate([memory.points, particles])
    )
    raw, own = jnp.split(raw, [len(memory.values)])
    location = jnp.sort(jnp.nan_to_num(own))[len(own) // 2]
    floor = values.min(where=jnp.isfinite(values), initial=jnp.inf) - _DEPTH
    usable = (memory.ages() < memory.count) & (memory.values > floor) & jnp.isfinite(raw)
    odds = jnp.cumsum(jnp.where(usable, 0.05 + jnp.minimum(jnp.abs(raw - location), 2), 0))
    rows = jnp.searchsorted(odds, (lax.iota(odds.dtype, _ROWS) + 0.5) / _ROWS * odds[-1])
    return memory.points[rows], memory.values[rows] - location


def polish(warp: Warp, memory: Memory, particles: Array, particle_values: Array) -> Warp:
    """Lower a robust loss with an L1 penalty, by reweighted least squares.

    Values alone would let the flow spill over a wall, so the particles must stay as likely.
    """
    memory, particles, particle_values = on_grid((memory, particles, particle_values))
    points, values = _rows(warp, memory, particles, particle_values)
    heads = {name: getattr(warp.flow, name) for name in _HEADS}
    start, unravel = ravel_pytree((jnp.zeros((), points.dtype), heads))

    def with_heads(theta: Array) -> Warp:
        assert warp.flow is not None
        return dataclasses.replace(warp, flow=dataclasses.replace(warp.flow, **unravel(theta)[1]))

    def predict(theta: Array, point: Array) -> Array:
        return theta[0] + with_heads(theta).log_density(point)

    def judge(theta: Array) -> tuple[Array, Array]:
        fitted = with_heads(theta).log_density(jnp.concatenate([points, particles]))
        misfit = jnp.log1p(((values - theta[0] - fitted[:_ROWS]) / _SCALE) ** 2).sum()
        likelihood = fitted[_ROWS:].mean(where=jnp.isfinite(particle_values))
        return misfit * _SCALE**2 / 2 + jnp.abs(theta[1:]).sum(), likelihood

    def improve(_: Array, theta: Array) -> Array:
        fitted, jacobian = jax.vmap(jax.value_and_grad(predict), (None, 0))(theta, points)
        root = (1 + ((values - fitted) / _SCALE) ** 2) ** -0.5
        jacobian = jnp.nan_to_num(root[:, None] * jacobian, posinf=0, neginf=0)
        pull = jnp.nan_to_num(root * (values - fitted)) @ jacobian
        information = (jacobian**2).sum(0)
        promise = pull**2 / (information + 1e-9) + theta**2 * information
        moving = lax.top_k(promise.at[0].set(jnp.inf), min(_COLUMNS, len(theta)))[1]
        stiffness = jnp.where(moving > 0, 1 / (jnp.abs(theta[moving]) + 1e-4), 0)
        unit = (information[moving] + stiffness) ** -0.5
        scaled = jacobian[:, moving] * unit[None]
        hessian = jnp.matmul(scaled.T, scaled, precision="highest")
        slope = unit * (pull[moving] - stiffness * theta[moving])

        def attempt(damping: Array) -> tuple[Array, Array, Array]:
            lower = lax.linalg.cholesky(hessian + jnp.diag(stiffness * unit**2 + damping))
            trial = theta.at[moving].add(unit * jax.scipy.linalg.cho_solve((lower, True), slope))
            trial = jnp.where(damping > 0, trial, theta)
            return trial, *judge(trial)

        trials, loss, likelihood = lax.map(attempt, np.array([0, *_DAMPINGS], theta.dtype))
        allowed = (likelihood > likelihood[0] - _SLACK) & jnp.isfinite(loss)
        return trials[jnp.argmin(jnp.where(allowed, loss, jnp.inf))]

    return with_heads(lax.fori_loop(0, _STEPS, improve, start))
