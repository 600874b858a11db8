"""`tune`: one of the paper's samplers, fitted to a black box."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from rcadjax.base import (
    MOST,
    AnyArray,
    Array,
    Key,
    LogDensity,
    PyTree,
    check_choice,
    check_positive,
    is_eager,
    is_traced,
    warn,
    with_own_transfers,
)
from rcadjax.density.oracle import as_density
from rcadjax.density.positions import Layout, as_arrays, check_finite
from rcadjax.density.units import check_start, fixed_bounds
from rcadjax.ensemble.devices import capacity, check_fits, check_runs, choose_mesh, following
from rcadjax.ensemble.footprint import footprint
from rcadjax.ensemble.particles import Ensemble
from rcadjax.ensemble.run import check_size, count_particles, init
from rcadjax.kernels.random import key_words
from rcadjax.kernels.sampler import Sampler
from rcadjax.tuning import methods, rounds, warm_up
from rcadjax.tuning.causes import Cause
from rcadjax.tuning.rounds import Request
from rcadjax.tuning.runner import Runner, counter

_FEWEST_PARTICLES = 8
_DEFAULT_STEPS, _USUAL_PARTICLES = 20_000, 256  # fewer particles get as many steps in all
_VECTORS = 40  # that are held for each particle, roughly


class Tuned(NamedTuple):
    """What `tune` returns.

    Attributes:
        sampler: for `init`, `run` and `estimate`. It holds a JAX model's data as they were.
        ensemble: the particles, which have forgotten their start.
        converged: whether they have, and the bias was shown to be within the tolerance.
        bias: a measured bound on the relative bias of any parameter's standard deviation.
        autocorrelation_steps: the integrated autocorrelation time of the slowest direction.
        num_evaluations: of the log-density, in all.
    """

    sampler: Sampler
    ensemble: Ensemble
    converged: AnyArray
    bias: AnyArray
    autocorrelation_steps: AnyArray
    num_evaluations: AnyArray


@with_own_transfers
@following("positions")
def tune(
    rng_key: Key,
    logdensity: LogDensity,
    positions: PyTree,
    *,
    tolerance: float = 0.01,
    method: str = "rcad_u",
    bounds: Any = None,
    max_steps: int | None = None,
    devices: Sequence[Any] | None = None,
) -> Tuned:
    """Choose a sampler's scale, step, friction and surrogate, and bring particles to equilibrium.

    It is a pure function, for jit, vmap and sharding. It is local: it does not look for other
    modes, and particles that settle in separate ones mean that it has not converged. Outside jit,
    a warning then gives the cause.

    Args:
        logdensity: a JAX function of one position, or a model wrapped by `host`.
        positions: rough starts, whose leading axis counts the particles. They may all be one
            point. A few hundred suit most targets.
        tolerance: the most relative bias that the step may leave in each standard deviation.
        method: the estimator and the dynamics: "rcad_u", "rcad_o", "rcd_u", "rcd_o", "lmc_u" or
            "lmc_o".
        bounds: as for `sample`.
        max_steps: stop, not converged, after so many. By default 20,000, and more with fewer
            than 256 particles.
        devices: as for `init`.
    """
    root, model = key_words(rng_key), as_density(logdensity)
    method = check_choice("method", method, methods.METHODS)
    tolerance = check_positive("tolerance", tolerance)
    if not is_traced(tolerance) and tolerance >= 1:
        raise ValueError(f"`tolerance` is a relative bias, so must be below 1, not {tolerance}.")
    arrays, dtype = as_arrays(positions, "positions")
    if (count := count_particles(arrays, "positions")) < _FEWEST_PARTICLES:
        raise ValueError(
            f"`positions` holds {count} particles, and `tune` learns from at least "
            f"{_FEWEST_PARTICLES}. Its leading axis counts them; a few hundred suit most targets."
        )
    default = _DEFAULT_STEPS * max(_USUAL_PARTICLES, count) // count
    limit = default if max_steps is None else min(check_size("max_steps", max_steps, 1), MOST // 4)
    check_finite(arrays, "positions", dtype)
    layout = Layout.of(arrays, dtype, batched=1)
    box = fixed_bounds(bounds, layout, positions)
    layout = layout.holding(box.held)
    check_start(box, layout, arrays, "positions")
    density = model.bound(layout, first=True)
    mesh = choose_mesh(devices, footprint(density, None, layout).calls_back, arrays)
    check_runs(mesh, "tune")
    needed = _VECTORS * count * layout.size * dtype.itemsize
    check_fits("Tuning", needed, capacity(mesh), "Give fewer `positions`: hundreds are enough.")

    spent = counter(model)
    runner = Runner.for_tuning(density, box, layout, mesh, count)
    request = Request(density, root, tolerance, limit, runner.sweeps_in_a_call, layout, box, method)
    warm, search = rounds.complete(
        runner, request, runner.whole(_begin, request, arrays, rare=True)
    )
    sampler, x, time = runner.whole(rounds.final, search)
    sampler = dataclasses.replace(sampler, density=model.frozen(density))
    ensemble = init(runner.whole(_last_key, request), sampler, x, devices=devices)

    def planned(steps: AnyArray, tries: AnyArray, sweeps: AnyArray, probes: AnyArray) -> AnyArray:
        start = runner.rows * (1 + 2 * layout.size * sampler.estimator.remembers)
        paired = search.setup.evaluations(runner, search.setup.paired_cost * sweeps, probes)
        return warm_up.evaluations(runner, steps, tries) + paired + start

    total = spent(planned, warm.steps, warm.rounds, search.pairs.sweeps, search.pairs.rounds)
    if not is_eager():
        return Tuned(sampler, ensemble, search.cause == 0, search.bias, time, total)
    if cause := Cause(int(search.cause)):
        ran_out = f"`max_steps` ({limit:,}) ran out. " * (cause < Cause.IMPROPER)
        warn(f"`tune` has not converged. {ran_out}{cause.describe()}.")
    return Tuned(sampler, ensemble, not cause, float(search.bias), int(time), total)


def _begin(request: Request, positions: PyTree) -> warm_up.WarmUp:
    return rounds.init(request, request.layout.flatten(positions))


def _last_key(request: Request) -> Array:
    return request.key_for(2)
