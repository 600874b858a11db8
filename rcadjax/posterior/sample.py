"""`sample`: one call that tunes, runs, checks and reports."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rcadjax.base import (
    Key,
    PyTree,
    check_choice,
    check_count,
    check_positive,
    is_eager,
    warn,
    with_own_transfers,
    x64_enabled,
)
from rcadjax.density.device import DeviceDensity
from rcadjax.density.host.calls import Request
from rcadjax.density.host.model import HostDensity
from rcadjax.density.positions import Layout
from rcadjax.ensemble.devices import outside_any_mesh
from rcadjax.kernels.random import key_words
from rcadjax.posterior import effort, forecast, stages
from rcadjax.posterior.problem import arguments
from rcadjax.posterior.problem.answers import answer_on_device
from rcadjax.posterior.problem.placement import off_any_mesh
from rcadjax.posterior.problem.precision import in_float64, native_float64, rerounded
from rcadjax.posterior.problem.problem import OutOfBudget, Problem
from rcadjax.posterior.problem.space import read_space
from rcadjax.posterior.resume.checkpoint import Checkpoint
from rcadjax.posterior.run import Run, Stage
from rcadjax.progress import progress_bar
from rcadjax.results.result import Result, make_result
from rcadjax.storage.checkpoint import Store

_FEWEST_PARTICLES = 8
_DEFAULT_GRADIENTS = 5000  # for each particle; the paper's samplers get ten times as many


@with_own_transfers
@outside_any_mesh
def sample(
    rng_key: Key,
    logdensity: Callable[..., Any],
    initial_position: PyTree = None,
    num_particles: int = 1000,
    num_draws: int = 1,
    bounds: Any = None,
    tolerance: float = 0.02,
    method: str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    *,
    surrogate: Callable[..., Any] | None = None,
    initial_ensemble: PyTree | None = None,
    max_evaluations: int | None = None,
    devices: Sequence[Any] | None = None,
    periodic: Sequence[str | int] | None = None,
    num_starts: int | None = None,
    args: Sequence[Any] = (),
    has_aux: bool = False,
    evaluation_time: float | None = None,
    prior: Any = None,
) -> Result:
    """Draw from a log-density, given a rough start, with nothing to tune.

    Args:
        rng_key: an integer seed, or a JAX key.
        logdensity: a JAX function of one position, or a model wrapped by `host`. It need not be
            normalised.
        initial_position: any point at which `logdensity` is finite: an array, a pandas Series, a
            dataclass, or a dict or other pytree of these. It may be left out if every parameter
            has a prior or finite bounds.
        num_particles: independent chains, each of which gives one row of the draws.
        num_draws: draws kept from each particle, one autocorrelation time apart.
        bounds: a tuple (lower, upper), a list of one (low, high) for each coordinate, a
            `scipy.optimize.Bounds`, or a dict of these that may leave names out. The model is never
            evaluated on or outside them. Equal bounds hold a parameter fixed at that value.
        tolerance: how close to stationary the ensemble must be shown to be, as a relative error in
            a standard deviation. For a named method it also limits the step size's bias.
        method: "auto", which is exact, or the name of one of the paper's six samplers.
        checkpoint: a folder in which to keep the work. The same call goes on from it, and so
            does one with a higher `num_draws`.
        progress: show a bar. By default, in terminals and notebooks. Unless it is False, a run
            that passes half a minute also logs what it expects to cost.
        surrogate: a cheap approximation of `logdensity` in JAX, which guides the first climb
            and the moves. It is given `args` if it takes them, and returns its value alone.
        initial_ensemble: positions with a leading axis to start from, instead of the mode. They
            are repeated or thinned to the number of chains.
        max_evaluations: stop, not converged, rather than exceed this. By default
            5000 (d + 1) max(num_particles, 1000), ten times that for a named method, and more for
            a very cheap model, with the draws after the first not counted.
        devices: the devices to use. By default all of this process's.
        periodic: the names of angles and the like, or their indices in an array. `bounds` gives
            each period.
        num_starts: groups of probes in the search for modes, each of which begins a climb or two;
            1 turns it off. By default it goes on until they stop finding any.
        args: further arguments, for `logdensity(position, *args)`.
        has_aux: `logdensity` returns `(value, aux)`, where `aux` is a pytree of derived quantities.
            The result has them for every draw.
        evaluation_time: roughly, the seconds that one evaluation takes. The lower it is, the more
            evaluations are spent to save seconds. By default it is estimated from a JAX model's
            operations, and is a millisecond for a host model. A `max_evaluations` may raise it.
        prior: frozen SciPy distributions or NumPyro's, in the position's structure, which may leave
            names out. Its log-density is added to `logdensity`, and its support gives the bounds.

    Returns:
        A `Result`. If `converged` is false, a warning and `message` say why.
    """
    if not is_eager():
        raise TypeError(
            "`sample` makes decisions in Python, so it cannot run under jit or vmap. Use "
            "rcadjax.fit there; or call it once outside, and use its `sampler` with rcadjax.init "
            "and rcadjax.run inside."
        )
    model, guide = arguments.read_models(logdensity, surrogate, args, has_aux)
    # A host model works in float64, so the positions do too, whether or not x64 is on.
    widened = isinstance(model, HostDensity) and not x64_enabled()
    space = read_space(initial_position, bounds, prior, initial_ensemble, periodic, widened)
    model = space.prior.added_to(model, space.layout)
    guide = guide and space.prior.added_to(guide, space.given)
    density = off_any_mesh(model.bound(space.layout, first=True))
    budget = None if max_evaluations is None else check_count("max_evaluations", max_evaluations)
    problem = Problem(
        density=density,
        surrogate=None if guide is None else off_any_mesh(guide.bound(space.given)),
        layout=space.layout,
        bounds=space.bounds,
        given=space.start,
        root=np.asarray(key_words(rng_key)),
        num_particles=check_count("num_particles", num_particles, _FEWEST_PARTICLES),
        num_draws=check_count("num_draws", num_draws),
        tolerance=check_positive("tolerance", tolerance),
        method=check_choice("method", method, stages.METHODS),
        num_starts=None if num_starts is None else check_count("num_starts", num_starts),
        mesh=arguments.read_devices(devices, density, space.given),
        evaluation_time=max(
            arguments.read_evaluation_time(
                evaluation_time, density, space.given, guide is not None
            ),
            arguments.scarcity(budget),
        ),
        args=args,
        quantiles=space.quantiles,
        guessed=initial_position is None and initial_ensemble is None,
        log_prior_mass=float(space.log_prior_mass),
        in_float64=in_float64(model, space.layout),
        rerounded=_at_rows(off_any_mesh(rerounded(model, space.layout)), space.layout),
    )
    arguments.check_request(problem)

    with contextlib.ExitStack() as stack:
        if isinstance(model, HostDensity):
            stack.enter_context(model.channel.keeping_settings())
            stack.enter_context(native_float64())
        folder = None if checkpoint is None else stack.enter_context(Store(checkpoint))
        store = Checkpoint(problem, folder)
        found = store.resume(budget or _default_budget(problem, Run()))
        if isinstance(found, Run):
            found = store.conclude(_work(problem, found, store, budget, progress))
    outcome, sampler = found
    if sampler is not None:
        sampler = dataclasses.replace(sampler, density=model.frozen(density))
        if guide is not None and isinstance(sampler.surrogate, DeviceDensity):
            sampler = dataclasses.replace(sampler, surrogate=guide.frozen(sampler.surrogate))
    result = make_result(outcome, space.layout, problem.aux_layout, sampler)
    if outcome.obstacle or outcome.remark:  # a missing evidence alone is no cause for alarm
        opening = "" if result.converged else "`sample` has not converged. "
        warn(opening + result.message)
    return result


def _at_rows(density: DeviceDensity | None, layout: Layout) -> Any:
    return density and (lambda x: answer_on_device(density, Request(layout, x, True)).values)


def _default_budget(problem: Problem, run: Run) -> float:
    if run.stage in (Stage.BEST, Stage.DRAW):
        return math.inf
    gradients = _DEFAULT_GRADIENTS * (1 if problem.method == "auto" else 10)
    each = max(problem.dimension + 1, effort.walk_length(problem, problem.evaluation_time))
    return gradients * each * max(problem.num_particles, 1000) + run.spent_on_draws


def _work(
    problem: Problem, run: Run, store: Checkpoint, budget: int | None, progress: bool | None
) -> Run:
    """Take the run on, piece by piece, until it is done or the budget is."""
    problem.spent = run.num_evaluations
    bar = progress_bar(progress, initial=problem.spent, unit=" evaluations", unit_scale=True)
    logged = contextlib.nullcontext() if progress is False else forecast.Notice(problem, run)
    with bar, logged as notice, problem.ticking(None if bar.disable else bar.update):
        try:
            while run.stage != Stage.DONE:
                problem.budget = budget or _default_budget(problem, run)
                forecast.show(bar, problem, run)
                run = stages.advance(problem, run)
                store.offer(run)
                if notice:
                    notice.offer(run)
        except OutOfBudget:
            pass
        except BaseException:  # Ctrl-C, or the model's own error
            store.save(run)
            raise
        forecast.show(bar, problem, run)
    return run
