"""Fit a frame's log-density to the target's, at points where the target has been evaluated.

A value says far more about a density than a draw does. Li, Huggins, Mikkola and Acerbi (AABI 2025)
fit flows by regression in this way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from rcadjax.base import Array, T
from rcadjax.frames.flow import Autoregressive
from rcadjax.frames.maps import Linear
from rcadjax.frames.memory import Memory
from rcadjax.frames.warp import Warp

_FROM_MEMORY, _FROM_ENSEMBLE = 192, 64  # points in each step
DEPTH = 10.0  # values this far below every particle's only cap the fit from above
_SMALLEST_SCALE = 0.5  # residuals below this are fitted by least squares
WILD = 30.0  # a residual this large says that a point is beyond a wall, or beyond the fit's reach
_PRIORITY = 20.0  # a point that the frame misses by 1 or more is replayed this much more often
# The weight of the particles' likelihood: at first, where it steadies the fit, and in the end.
_FIRST_LIKELIHOOD, _LEAST_LIKELIHOOD = 0.2, 0.003
_GOOD_FIT = 0.1  # a residual above which the penalties are eased, so that the map can bend
_GOLDEN = np.uint32(2654435769)  # 2^32 over the golden ratio: its multiples spread evenly
_GRID = 2.0**20
_TABLE = 2**15  # rows of the memory, drawn by their priority before the steps begin


class _Residuals(NamedTuple):
    """Running estimates for log p - log q."""

    location: Array  # which stands for the unknown normalising constant
    scale: Array
    typical: Array  # their size, averaged over many steps


def on_grid(data: T) -> T:
    """A fit magnifies any difference in its data, so a model's last digits are dropped."""

    def rounded(array: Array) -> Array:
        if not jnp.issubdtype(array.dtype, jnp.floating):
            return array
        return jnp.where(jnp.abs(array) < _GRID, jnp.round(array * _GRID) / _GRID, array)

    return jax.tree.map(rounded, data)


def influence(standard: Array) -> Array:
    """The slope of the loss. Too little q strands particles, so that side is Huber's.

    Too much q only wastes proposals, and at a wall it cannot be helped, so that side fades.
    """
    return jnp.where(standard > 0, jnp.minimum(standard, 8), standard / (1 + (standard / 6) ** 2))


def penalty(standard: Array) -> Array:
    """The loss whose slope is `influence`."""
    capped = jnp.minimum(standard, 8)
    return jnp.where(
        standard > 0, capped * (standard - capped / 2), 18 * jnp.log1p((standard / 6) ** 2)
    )


def _priors(warp: Warp, shaped: Array) -> tuple[Warp, Warp]:
    """Each parameter's relative step, and its L1 penalty.

    Many maps fit the bulk equally well. The sparsest is the likeliest to hold in the tails, where
    there are few points. A funnel's neck suffers most from a stray ridge or shift.
    """
    d = len(warp.linear.shift)

    def rows(*parts: tuple[int, float]) -> np.ndarray:
        counts, values = zip(*parts, strict=True)
        return np.repeat(values, counts).astype(warp.linear.shift.dtype)[:, None]

    rates = Warp(
        jax.tree.map(lambda _: shaped, warp.marginals),
        jax.tree.map(lambda _: 1, warp.linear),
        warp.flow
        and Autoregressive(ridge=1, log_scale=1, shift=1, anchor=4, log_pull=1, hidden=1, rank=0),
        jax.tree.map(lambda _: 1, warp.turn),
    )
    penalties = Warp(
        jax.tree.map(lambda _: 0.2, warp.marginals),
        Linear(shift=0, log_scale=0, mixing=None if warp.linear.mixing is None else 0.02),
        warp.flow
        and Autoregressive(
            ridge=rows((1, 0), (d, 0.2), (d, 0.3)),
            log_scale=rows((1 + d, 0.02), (warp.flow.hidden.shape[1], 0.2)),
            shift=0.3,
            anchor=0,
            log_pull=0,
            hidden=0,
            rank=0,
        ),
        jax.tree.map(lambda _: 0.02, warp.turn),
    )
    return rates, penalties


def _replay(warp: Warp, memory: Memory, particles: Array, values: Array, floor: Array) -> Array:
    """Rows of the memory, with repeats. Recent ones and those that the warp misses come oftener."""
    points = jnp.concatenate([memory.points, particles])
    raw = jnp.concatenate([memory.values, values]) - warp.log_density(points)
    raw, own = jnp.split(raw, [len(memory.values)])
    miss = jnp.abs(raw - jnp.sort(jnp.nan_to_num(own))[len(own) // 2])
    miss = jnp.where((memory.values > floor) & (miss < WILD), jnp.minimum(miss, 1), 0)
    age = memory.ages()
    odds = jnp.where(age < memory.count, (age.astype(raw.dtype) + 300) ** -0.5, 0)
    odds = jnp.cumsum(odds * (1 + _PRIORITY * miss**2))
    return jnp.searchsorted(odds, (lax.iota(raw.dtype, _TABLE) + 0.5) / _TABLE * odds[-1])


def fit(
    warp: Warp,
    memory: Memory,
    particles: Array,
    particle_values: Array,
    shaped: Array,
    num_steps: Array,
    seed: Array,
) -> tuple[Warp, Array]:
    """Take `num_steps` of Adam on a robust loss. The marginals move only if `shaped` is 1.

    Returns the fitted warp and the typical size of its residuals.

    The particles join each batch, since they gather where the frame has too little mass. Their
    likelihood is maximised too: it is all that holds the frame in where the target ends at a wall.
    Each parameter's step is divided by the root of its Fisher information, which some steps stop to
    measure, so that one in a narrow neck moves no more than the neck is wide.
    """
    dtype, d, size = particles.dtype, particles.shape[1], _FROM_MEMORY + _FROM_ENSEMBLE
    memory, particles, particle_values = on_grid((memory, particles, particle_values))
    top = particle_values.max()
    floor = particle_values.min(where=jnp.isfinite(particle_values), initial=jnp.inf) - DEPTH
    table = _replay(warp, memory, particles, particle_values, floor)
    floor, is_particle = floor - top, np.arange(size) >= _FROM_MEMORY
    optimiser = optax.scale_by_adam(b1=0.7, b2=0.99)
    rates, penalties = _priors(warp, shaped)
    first_rate = sum(leaf.size for leaf in jax.tree.leaves(warp)) ** -0.5

    def spread(step: Array, count: int) -> Array:
        first = seed + step.astype(jnp.uint32) * np.uint32(count)
        return (first + lax.iota(jnp.uint32, count)) * _GOLDEN

    def batch(step: Array) -> tuple[Array, Array]:
        old = table[spread(step, _FROM_MEMORY) // np.uint32(2**32 // _TABLE)]
        own = spread(step, _FROM_ENSEMBLE) // np.uint32(2**32 // len(particles) + 1)
        return (
            jnp.concatenate([memory.points[old], particles[own]]),
            jnp.concatenate([memory.values[old], particle_values[own]]) - top,
        )

    def loss(warp: Warp, seen: _Residuals, step: Array, probing: Array) -> tuple[Array, _Residuals]:
        points, values = batch(step)
        z, log_slope = warp.inverse(points)
        distance = (z * z).sum(-1)
        fitted = log_slope - distance / 2

        finite = jnp.isfinite(values)
        raw = lax.stop_gradient(jnp.maximum(values, floor) - fitted)
        # A point far out in z has a huge gradient, which should not decide the step.
        weight = jnp.where(finite, 1 / (1 + lax.stop_gradient(distance) / (4 * d + 20)), 0)
        own = jnp.where(is_particle, weight, 0)
        location = jnp.where(step == 0, (own * raw).sum() / (1e-9 + own.sum()), seen.location)
        residual = jnp.where(values < floor, jnp.minimum(raw - location, 0), raw - location)

        def mean(terms: Array) -> Array:
            return (weight * terms).sum() / (1e-9 + weight.sum())

        slope = influence(residual / seen.scale)
        excess, typical = mean(slope), mean(jnp.minimum(jnp.abs(residual), 2 * seen.scale))
        walled = (~finite | (residual < -WILD * seen.scale)).mean(dtype=dtype)
        early = jnp.maximum(0, 1 - 2 * step.astype(dtype) / num_steps.astype(dtype))
        likelihood = _LEAST_LIKELIHOOD + _FIRST_LIKELIHOOD * early + 2 * walled
        pull = weight * (slope - excess) + size / _FROM_ENSEMBLE * likelihood * own
        # With random signs in place of the pulls, the gradient's square is the information.
        bits = spread(step, size)
        signs = jnp.where(((bits ^ (bits >> 15)) * _GOLDEN) >> 31 == 0, weight, -weight)
        signs = jnp.where((values > floor) & (jnp.abs(residual) < 10 * seen.scale), signs, 0)
        return -(jnp.where(probing, signs * size**0.5, pull) * fitted).mean(), _Residuals(
            location + 0.5 * excess * seen.scale,
            jnp.maximum(seen.scale + 0.3 * (1.3 * typical - seen.scale), _SMALLEST_SCALE),
            0.9 * seen.typical + 0.1 * typical,
        )

    def improve(step: Array, carry: tuple) -> tuple:
        warp, seen, moments, fisher = carry
        probing, time = (step < 16) | (step % 8 == 0), step.astype(dtype)
        gradient, seen = jax.grad(loss, has_aux=True)(warp, seen, step, probing)
        gradient = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), gradient)

        def probe() -> tuple:
            share = jnp.maximum(1 / (1 + time), 1 / 16)
            measured = jax.tree.map(lambda f, g: f + share * (g * g - f), fisher, gradient)
            return warp, seen, moments, measured

        def move() -> tuple:
            direction, new = optimiser.update(gradient, moments)
            rate = (
                first_rate * (1 - time / num_steps.astype(dtype)) ** 2 * jnp.minimum(1, time / 50)
            )
            strictness = jnp.clip(_GOOD_FIT / seen.typical, 0.15, 1)

            def one(value: Array, slope: Array, f: Array, speed: Array, cost: Array) -> Array:
                unit = speed * rate / jnp.sqrt(f + 0.3)
                value, limit = (
                    value - unit * slope,
                    jnp.broadcast_to(cost, f.shape) * unit * strictness,
                )
                return value - jnp.clip(value, -limit, limit)

            return jax.tree.map(one, warp, direction, fisher, rates, penalties), seen, new, fisher

        return lax.cond(probing, probe, move)

    seen = _Residuals(*jnp.array([0, 1, 1], dtype))
    start = warp, seen, optimiser.init(warp), jax.tree.map(jnp.zeros_like, warp)
    warp, seen, *_ = lax.fori_loop(jnp.zeros_like(num_steps), num_steps, improve, start)
    return warp, seen.typical
