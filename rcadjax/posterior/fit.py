"""`fit`: the parts of `sample` as a pure function, with a fixed amount of work."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax import compiled
from rcadjax.base import (
    MOST,
    Array,
    Key,
    LogDensity,
    PyTree,
    check_count,
    with_own_transfers,
)
from rcadjax.density import axes as linear
from rcadjax.density.affine import Affine
from rcadjax.density.bounds import Bounds
from rcadjax.density.host.model import HostDensity
from rcadjax.density.oracle import Density, as_density, reporting_failures
from rcadjax.density.positions import Layout
from rcadjax.ensemble.devices import with_auto_axes
from rcadjax.kernels.random import key_words
from rcadjax.posterior.adapt import odds
from rcadjax.posterior.adapt.rounds import Progress, Rounds, Schedule
from rcadjax.posterior.checks import audit, evidence, verdict
from rcadjax.posterior.checks.case import Case
from rcadjax.posterior.moves.metropolis import Metropolis, in_one_order
from rcadjax.posterior.problem import arguments, priors, roughness
from rcadjax.posterior.problem.precision import rerounded
from rcadjax.posterior.problem.problem import FEWEST_LEARNERS
from rcadjax.posterior.problem.rows import evaluate_rows, own_values
from rcadjax.posterior.problem.space import read_space
from rcadjax.posterior.proposal.cover import Cover
from rcadjax.posterior.proposal.labels import Labels
from rcadjax.posterior.search import fixed, fixed_second, improper, inward, symmetry
from rcadjax.posterior.search.climb import Evaluate
from rcadjax.posterior.search.peaks import MOST_CUT
from rcadjax.results.fit import Fit

_AS_GOOD = 0.8 * inward.LEADING
# Walks need a window long enough to forget in, and evaluations that take so few seconds.
_LONG, _CHEAP = 16, 3e-7


@with_own_transfers
def fit(
    rng_key: Key,
    logdensity: LogDensity,
    initial_position: PyTree = None,
    num_particles: int = 256,
    bounds: Any = None,
    num_rounds: int = 8,
    *,
    prior: Any = None,
) -> Fit:
    """Draw from a log-density under jit, vmap, scan or sharding.

    Nothing is raised or printed for a density that cannot be sampled, so look at `converged`.

    Args:
        initial_position: any point at which `logdensity` is finite. It may be left out if every
            parameter has a prior or finite bounds.
        num_particles: the number of draws. Fewer than 256 cost as much as 256.
        bounds: as for `sample`. They cannot be traced.
        num_rounds: the work, which is the same for any data. Doubling it doubles the climbs, the
            second search, the fits of the frame and the moves that are checked. From 16, a model
            of up to about 1,000 operations also takes walks, which need no frame.
        prior: as for `sample`. NumPyro's parameters may be traced, but not their supports.
    """
    count = check_count("num_particles", num_particles)
    space = read_space(initial_position, bounds, prior)
    layout, rounds = space.layout, check_count("num_rounds", num_rounds)
    model = space.prior.added_to(as_density(logdensity), layout)
    densities = (density := model.bound(layout, first=True)), rerounded(model, layout)
    walks = (
        rounds >= _LONG and arguments.read_evaluation_time(None, density, layout, False) < _CHEAP
    )
    schedule = Schedule(max(count, FEWEST_LEARNERS), layout.size, rounds, walks)
    work = functools.partial(_fit, layout, space.bounds, schedule, count)
    numbers = space.start[0], space.quantiles, space.log_prior_mass
    with reporting_failures(density):
        found = with_auto_axes(
            work, key_words(rng_key), densities, *(n.astype(layout.dtype) for n in numbers)
        )
        return jax.block_until_ready(found) if isinstance(density, HostDensity) else found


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


class _Found(NamedTuple):
    peaks: fixed.Peaks
    labels: Labels | None
    cover: Cover | None  # in the coordinates of the best peak
    log_evidence: Array  # the second search's own, and its error
    cut: Array  # the share of the mass that the labels' order moves beyond every peak


def _search(
    key: Array,
    own: Evaluate,
    unconstrained: Evaluate,
    bounds: Bounds,
    start: Array,
    quantiles: Array,
    schedule: Schedule,
) -> _Found:
    """`own` gives the model's value at rows of x."""
    keys, labels, unknown = jax.random.split(key, 3), None, jnp.full(2, jnp.nan, start.dtype)
    peaks = fixed.climb(keys[0], unconstrained, bounds, start, schedule.legs)
    cut = jnp.zeros((), start.dtype)
    if symmetry.is_possible(bounds):
        normals = jax.random.normal(keys[1], (schedule.watched, len(start)), start.dtype)
        near = normals[: symmetry.NUM_DRAWS].at[0].set(0)
        u = peaks.best().centre[None] + linear.stretch(near, peaks.best().axes)
        labels = symmetry.find(own, bounds, bounds.constrain(u, jnp)[0], 0.0)
        peaks = peaks.in_order(labels, bounds, peaks.centre).with_piece(labels, bounds, normals)
        cut = peaks.cut(labels, bounds, normals)[1].sum()
    if len(start) > linear.DENSE_LIMIT:
        return _Found(peaks, labels, None, unknown, cut)

    def in_order(u: Array) -> Array:
        return in_one_order(labels, bounds.constrain(u, jnp)[0], unconstrained(u))

    best, cover = peaks.best(), peaks.as_cover()
    origin, opinion = inward.rows_of(cover, peaks.score.argmax()[None]), unknown
    if steps := schedule.components:
        known = best.centre, linear.spread(best.axes), priors.spread(bounds, quantiles)
        base = inward.base(*inward.scales(bounds, start, *known), schedule.batch)
        cover, opinion = fixed_second.search(keys[2], in_order, base, cover, steps, schedule.batch)
    return _Found(peaks, labels, cover.seen_from(origin), opinion, cut)


def _cost(bounds: Bounds, schedule: Schedule) -> int:
    d, second = schedule.dimension, fixed_second.cost(schedule.components, schedule.batch)
    search = fixed.cost(d, schedule.legs) + symmetry.cost(d) * symmetry.is_possible(bounds) + second
    return search + schedule.sweeps * schedule.particles * (1 + schedule.walk) + 2 * roughness.COST


def _as_case(rounds: Rounds, end: Progress) -> Case:
    # The default of `sample` at 1000 particles, which is about the standard error of an sd.
    tolerance = 0.02 * math.sqrt(1000 / rounds.schedule.particles)
    x, values = end.particles.x[: rounds.schedule.watched], end.particles.value
    time = end.window.typical_time(end.odds, end.walk_jump)
    # A frame need not predict the tails if the cover serves the particles about as well.
    curved, leads = end.window.covered < _AS_GOOD, end.share > inward.LEADING
    if rounds.schedule.walk:  # which is to be judged as in `sample`, by what the particles forget
        curved = leads = jnp.zeros((), bool)
    judged = end.window, rounds.frame, x, values, time, end.odds[0]
    return Case(*judged, tolerance, tolerance, curved, MOST, leads)


@functools.partial(compiled.jit, static=(0, 1, 2, 3))
def _fit(
    layout: Layout,
    bounds: Bounds,
    schedule: Schedule,
    count: int,
    root: Array,
    densities: tuple[Density, Density | None],
    x: Array,
    quantiles: Array,
    log_prior_mass: Array,
) -> Fit:
    (density, other), x, quantiles, log_prior_mass = _constant(
        (densities, x, quantiles, log_prior_mass)
    )
    evaluate, start = functools.partial(evaluate_rows, density, layout), bounds.unconstrain(x, jnp)
    keys = jax.random.split(jax.random.wrap_key_data(root, impl="threefry2x32"), 3)
    zeros = np.zeros(layout.size, layout.dtype)
    plain = Affine(zeros, zeros + 1, zeros[0], bounds)
    horizon = improper.horizon(bounds, start, layout.dtype)

    def unconstrained(u: Array) -> Array:
        values, near = evaluate(plain, u)[1], jnp.abs(u) <= horizon[None]
        return jnp.where(jnp.isfinite(values) & near.all(1), values, -jnp.inf)

    with jax.default_matmul_precision("highest"):
        models = functools.partial(own_values, density, layout), unconstrained
        found = _search(keys[0], *models, bounds, start, quantiles, schedule)
        peaks, labels, cover, second, cut = found
        best = peaks.best()
        frame = Affine(best.centre, best.axes, best.level, bounds)
        test = Metropolis(odds.FIRST, None, cover, labels)
        rounds = Rounds(evaluate, frame, best.inverse, test, root, schedule)
        case = _as_case(rounds, end := rounds.run())

        # Noise is measured among the particles, since a climb may have fitted a single ripple.
        sds = end.particles.y.std(0, keepdims=True)

        def whitened(scores: Array) -> Array:
            return unconstrained(frame.centre[None] + frame.stretch(scores * sds))

        ways = jax.random.normal(keys[1], (roughness.NUM_LINES, layout.size), layout.dtype)
        normals = jnp.stack([2 * end.particles.y[: roughness.NUM_LINES] / sds, ways])
        noise = roughness.overall(whitened, normals, float(jnp.finfo(layout.dtype).eps))
        weights = end.window.weights
        log_evidence = evidence.log_mean(weights)
        log_evidence += evidence.log_unit(best.log_volume, layout.size, best.level)
        moved = other and functools.partial(own_values, other, layout)
        audited = audit.findings(audit.Subject(models[0], bounds, case.tolerance, moved), case.x)
        # Beside the verdict come the faults for which `sample` raises, warns or searches again.
        converged = (
            verdict.passes(case)
            & ~evidence.falls_short(log_evidence, evidence.effective_size(weights) ** -0.5, *second)
            & (cover is not None or peaks.agree())
            & (cut <= MOST_CUT * case.tolerance)
            & (noise < audit.TOO_COARSE)
            & ~end.infinite
            & jnp.stack([finding.sweeps_left == 0 for finding in audited]).all()
            & (log_prior_mass != jnp.inf)
            & ~fixed.suggest_more(unconstrained, peaks)
            & (jnp.abs(frame.centre[None] + frame.stretch(end.particles.y)).max(0) <= horizon).all()
        )
    x, cost = end.particles.x[:count], _cost(bounds, schedule)
    cost += audit.fixed_cost(schedule.watched, other is not None)
    log_evidence -= log_prior_mass
    if labels is not None:
        x = labels.arranged(x, jax.random.uniform(keys[2], x.shape))
        log_evidence += labels.log_orderings(layout.dtype)
    return Fit(
        layout.unflatten(x),
        converged,
        jnp.where(converged & evidence.is_supported(weights), log_evidence, jnp.nan),
        jnp.asarray(cost, jnp.int32 if cost <= MOST else float),
    )
