"""`fit`: the parts of `sample` as a pure function, with a fixed amount of work."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from rcadjax import compiled
from rcadjax.base import MOST, Array, Key, LogDensity, PyTree, check_count, with_own_transfers
from rcadjax.density.bounds import Bounds
from rcadjax.density.device import relative
from rcadjax.density.host.model import HostDensity
from rcadjax.density.oracle import Density, as_density, reporting_failures
from rcadjax.density.positions import Layout
from rcadjax.ensemble.devices import with_auto_axes
from rcadjax.kernels.random import key_words
from rcadjax.posterior import effort, fit_rounds
from rcadjax.posterior import round as rounds
from rcadjax.posterior.arrays import Random
from rcadjax.posterior.checks import audit, evidence, verdict
from rcadjax.posterior.fit_rounds import Schedule
from rcadjax.posterior.problem import arguments, priors, roughness
from rcadjax.posterior.problem.precision import rerounded
from rcadjax.posterior.problem.problem import FEWEST_LEARNERS
from rcadjax.posterior.problem.rows import own_values
from rcadjax.posterior.problem.space import read_space
from rcadjax.posterior.search import improper, rule, symmetry, valleys
from rcadjax.posterior.search.state import Target
from rcadjax.results.fit import Fit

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
        num_rounds: the work, which is the same for any data. Doubling it doubles the components
            that can be added, their fits, and the moves that are checked. From 16, a model of up
            to about 1,000 operations also takes walks, which need no fit.
        prior: as for `sample`. NumPyro's parameters may be traced, but not their supports.
    """
    count = check_count("num_particles", num_particles)
    space = read_space(initial_position, bounds, prior)
    layout, num_rounds = space.layout, check_count("num_rounds", num_rounds)
    model = space.prior.added_to(as_density(logdensity), layout)
    densities = (density := model.bound(layout, first=True)), rerounded(model, layout)
    seconds = arguments.read_evaluation_time(None, density, layout, False)
    walk = effort.FORGETTING * layout.size * (num_rounds >= _LONG and seconds < _CHEAP)
    schedule = Schedule(max(count, FEWEST_LEARNERS), layout.size, num_rounds, walk)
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
    start, own = bounds.unconstrain(x, jnp), functools.partial(own_values, density, layout)
    horizon = improper.horizon(bounds, start, layout.dtype)

    def evaluate(u: Array) -> Array:
        x, log_jacobian = bounds.constrain(u, jnp)
        values = relative(own(x), 0, log_jacobian).astype(u.dtype)
        is_near = (jnp.abs(u) <= horizon[None]).all(1)
        return jnp.where(jnp.isfinite(values) & is_near, values, -jnp.inf)

    # The default of `sample` at 1000 particles, which is about the standard error of an sd.
    tolerance, watched = 0.02 * math.sqrt(1000 / schedule.particles), schedule.watched
    precision, prior = float(jnp.finfo(layout.dtype).eps), priors.spread(bounds, quantiles)
    target = Target(evaluate, own, bounds, start[None], prior, precision, tolerance)
    random = Random(root, layout.dtype)
    with jax.default_matmul_precision("highest"):
        state, _, walk_jump = fit_rounds.run(target, schedule, root, random)
        search, u, weights = state.search, state.particles.u, state.window.weights
        x = bounds.constrain(u, jnp)[0]
        case = rounds.as_case(target, state, x[:watched], walk_jump, MOST)
        case = case._replace(unreached=tolerance)
        # Noise is measured among the particles, since a climb may have fitted a single ripple.
        ways = random.normal(roughness.NUM_LINES, layout.size)
        normals = jnp.stack([2 * state.scaled(u[: roughness.NUM_LINES]), ways])
        noise = roughness.overall(
            lambda y: evaluate(state.centre[None] + state.scale[None] * y), normals, precision
        )
        moved = other and functools.partial(own_values, other, layout)
        audited = audit.findings(audit.Subject(own, bounds, tolerance, moved), case.x)
        findings = [*audited, rounds.outgrown(state), rounds.unweighed(target, state)]
        # Beside the verdict come the faults for which `sample` raises, or takes another round.
        parts = [
            verdict.passes(case),
            jnp.stack([finding.sweeps_left == 0 for finding in findings]).all(),
            ~rule.is_missing_mass(target, search, state.final_bar),
            ~valleys.is_still_finding(target, search),
            noise < audit.TOO_COARSE,
            log_prior_mass != jnp.inf,
            (10 * jnp.abs(u).max(0) <= horizon).all(),
        ]
        converged = jnp.stack(parts).all()
        cost = schedule.cost(search.labels is not None) + 2 * roughness.COST + valleys.COST
        cost += audit.fixed_cost(watched, other is not None)
        log_evidence = evidence.log_mean(weights) + evidence.log_unit(layout.size) - log_prior_mass
        if search.labels is not None:
            x, before = search.labels.arranged(x, random.uniform(*x.shape)), own(case.x)
            converged &= symmetry.holds(own(x[:watched]), before, noise, tolerance)
            log_evidence += search.labels.log_orderings(layout.dtype)
            cost += 2 * watched
    return Fit(
        layout.unflatten(x[:count]),
        converged,
        jnp.where(converged & evidence.is_supported(weights), log_evidence, jnp.nan),
        jnp.asarray(cost, jnp.int32 if cost <= MOST else float),
    )
