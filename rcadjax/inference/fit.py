"""`fit`: the parts of `sample` as a pure function, with a fixed amount of work."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax.base import (
    MOST,
    Array,
    Key,
    LogDensity,
    PyTree,
    check_count,
    is_traced,
    node,
    with_own_transfers,
)
from rcadjax.density.host.model import HostDensity
from rcadjax.density.oracle import Density, as_density, reporting_failures
from rcadjax.density.positions import Layout, as_arrays, check_finite
from rcadjax.ensemble import export
from rcadjax.ensemble.devices import with_auto_axes
from rcadjax.frames.affine import Affine
from rcadjax.frames.bounds import Bounds
from rcadjax.frames.read_bounds import read_bounds
from rcadjax.inference.adapt import unreached
from rcadjax.inference.adapt.rounds import Progress, Rounds, Schedule
from rcadjax.inference.checks import evidence, verdict
from rcadjax.inference.checks.case import Case
from rcadjax.inference.problem import float64, roughness
from rcadjax.inference.problem.problem import FEWEST_LEARNERS, evaluate_rows
from rcadjax.inference.search import fixed, improper
from rcadjax.kernels.random import key_words


@node
class Fit:
    """The result of `fit`: a pytree of arrays, which gain a leading axis under vmap.

    Attributes:
        positions: one independent draw a particle, along the first axis of each leaf.
        converged: whether the draws passed every check.
        log_evidence: NaN unless they did, and the importance weights support it.
        num_evaluations: the same for any data.
    """

    positions: PyTree
    converged: Array
    log_evidence: Array
    num_evaluations: Array


export.register(Fit)


@with_own_transfers
def fit(
    rng_key: Key,
    logdensity: LogDensity,
    initial_position: PyTree,
    num_particles: int = 256,
    bounds: Any = None,
    num_rounds: int = 8,
) -> Fit:
    """Draw from a log-density with one mode, under jit, vmap, scan or sharding.

    Nothing is raised or printed for a density that cannot be sampled, so look at `converged`.

    Args:
        initial_position: any point at which `logdensity` is finite.
        num_particles: the number of draws. Fewer than 256 cost as much as 256.
        bounds: as for `sample`. They cannot be traced.
        num_rounds: the work, which is the same for any data. Doubling it doubles the climbs, the
            fits of the frame and the moves that are checked.
    """
    count = check_count("num_particles", num_particles)
    position, dtype = as_arrays(initial_position, "initial_position", single=True)
    layout = Layout.of(position, dtype)
    check_finite(position, "initial_position", dtype)
    known = layout.flatten(jax.tree.map(_if_known, position), np)
    limits = read_bounds(bounds, layout, known, initial_position).without_fixed()
    layout = layout.holding(limits.held)
    limits.check_inside(known[layout.is_free], layout, "initial_position")
    limits = limits.through_zero(known[layout.is_free])
    rounds = check_count("num_rounds", num_rounds)
    schedule = Schedule(max(count, FEWEST_LEARNERS), layout.size, rounds)
    density = as_density(logdensity).bound(layout, first=True)
    work = functools.partial(_fit, layout, limits, schedule, count)
    with reporting_failures(density):
        found = with_auto_axes(work, key_words(rng_key), density, position)
        return jax.block_until_ready(found) if isinstance(density, HostDensity) else found


def _if_known(leaf: Any) -> np.ndarray:
    return np.full(leaf.shape, np.nan) if is_traced(leaf) else np.asarray(leaf, np.float64)


@jax.custom_jvp
def _constant(inputs: PyTree) -> PyTree:
    return inputs


@_constant.defjvp
def _refuse(*_: Any) -> Any:
    raise TypeError(
        "`fit` accepts or rejects each move, so its result has no useful derivative. Pass its data "
        "through jax.lax.stop_gradient. The gradient of `log_evidence` is the mean gradient of "
        "`logdensity` at the draws; or differentiate rcadjax.run with a named sampler."
    )


def _as_case(rounds: Rounds, end: Progress) -> Case:
    # The default of `sample` at 1000 particles, which is about the standard error of an sd.
    tolerance = 0.02 * math.sqrt(1000 / rounds.schedule.particles)
    x, values = end.particles.x[: rounds.schedule.watched], end.particles.value
    time = end.window.typical_time(end.odds)
    return Case(
        end.window, rounds.frame, x, values, time, end.odds[0], tolerance, tolerance, True, MOST
    )


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _fit(
    layout: Layout,
    bounds: Bounds,
    schedule: Schedule,
    count: int,
    root: Array,
    density: Density,
    position: PyTree,
) -> Fit:
    density, position = _constant((density, position))
    x = layout.flatten(jax.tree.map(lambda leaf: jnp.asarray(leaf, layout.dtype), position))
    evaluate, start = functools.partial(evaluate_rows, density, layout), bounds.unconstrain(x, jnp)
    keys = jax.random.split(jax.random.wrap_key_data(root, impl="threefry2x32"), 3)
    zeros = np.zeros(layout.size, layout.dtype)
    plain = Affine(zeros, zeros + 1, zeros[0], bounds)
    horizon = improper.horizon(bounds, start, layout.dtype)

    def unconstrained(u: Array) -> Array:
        values, near = evaluate(plain, u)[1], jnp.abs(u) <= horizon[None]
        return jnp.where(jnp.isfinite(values) & near.all(1), values, -jnp.inf)

    with jax.default_matmul_precision("highest"):
        peaks = fixed.search(keys[0], unconstrained, bounds, start, schedule.legs)
        best = peaks.best()
        frame = Affine(best.centre, best.axes, best.level, bounds)
        rounds = Rounds(evaluate, frame, best.inverse, root, schedule)
        case = _as_case(rounds, end := rounds.run())

        def whitened(y: Array) -> Array:
            return unconstrained(frame.centre[None] + frame.stretch(y))

        normals = jax.random.normal(keys[1], (2, roughness.NUM_LINES, layout.size), layout.dtype)
        noise = roughness.overall(whitened, normals, float(jnp.finfo(layout.dtype).eps))
        # Beside the verdict come the faults for which `sample` raises, warns or searches again.
        converged = (
            verdict.passes(case)
            & (unreached.share(keys[2], rounds, end, peaks) <= case.tolerance)
            & (noise < float64.TOO_COARSE)
            & ~end.infinite
            & (jnp.abs(frame.centre[None] + frame.stretch(end.particles.y)).max(0) <= horizon).all()
        )
    weights = end.window.weights
    log_evidence = evidence.log_mean(weights)
    log_evidence += evidence.log_unit(best.log_volume, layout.size, best.level)
    cost = fixed.cost(layout.size, schedule.legs) + schedule.sweeps * schedule.particles
    cost += unreached.COST + roughness.COST
    return Fit(
        layout.unflatten(end.particles.x[:count]),
        converged,
        jnp.where(converged & evidence.is_supported(weights), log_evidence, jnp.nan),
        jnp.asarray(cost, jnp.int32 if cost <= MOST else float),
    )
