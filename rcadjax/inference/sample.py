"""`sample`: one call that tunes, runs, checks and reports."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from rcadjax.base import (
    Key,
    LogDensity,
    PyTree,
    check_choice,
    check_count,
    check_positive,
    is_eager,
    warn,
    with_own_transfers,
    x64_enabled,
)
from rcadjax.density.host.model import HostDensity
from rcadjax.density.oracle import as_density
from rcadjax.density.positions import Layout, as_arrays, check_finite
from rcadjax.density.precision import in_float64
from rcadjax.ensemble.devices import capacity, check_fits, check_runs, choose_mesh, outside_any_mesh
from rcadjax.ensemble.footprint import footprint
from rcadjax.ensemble.run import count_particles
from rcadjax.frames.read_bounds import read_bounds
from rcadjax.frames.read_periodic import read_periodic
from rcadjax.inference import stages
from rcadjax.inference.modes import seams
from rcadjax.inference.problem import OutOfBudget, Problem
from rcadjax.inference.result import Result, make_result
from rcadjax.inference.resume import Checkpoint
from rcadjax.inference.state import Run, Stage
from rcadjax.kernels.random import key_words
from rcadjax.kernels.samplers import as_surrogate
from rcadjax.machine import host_memory
from rcadjax.progress import progress_bar

_FEWEST_PARTICLES = 8
_DEFAULT_GRADIENTS = 5000  # for each particle; the paper's samplers get ten times as many
_WORKING_ARRAYS = 50  # float64 arrays of particles x d that a run may hold at once


@with_own_transfers
@outside_any_mesh
def sample(
    rng_key: Key,
    logdensity: LogDensity,
    initial_position: PyTree,
    num_particles: int = 1000,
    num_draws: int = 1,
    bounds: Any = None,
    tolerance: float = 0.02,
    method: str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    *,
    surrogate: LogDensity | None = None,
    initial_ensemble: PyTree | None = None,
    max_evaluations: int | None = None,
    devices: Sequence[Any] | None = None,
    periodic: Sequence[str | int] | None = None,
    num_starts: int | None = None,
) -> Result:
    """Draw from a log-density, given a rough start, with nothing to tune.

    Args:
        initial_position: any point at which `logdensity` is finite.
        num_draws: draws kept from each particle, one autocorrelation time apart.
        bounds: a tuple (lower, upper), a list of one (low, high) for each coordinate, a
            `scipy.optimize.Bounds`, or a dict of these that may leave names out. The model is never
            evaluated on or outside them.
        tolerance: how close to stationary the ensemble must be shown to be, as a relative error in
            a standard deviation. For a named method it also limits the step size's bias.
        method: "auto", which is exact, or the name of one of the paper's six samplers.
        checkpoint: a folder in which to keep the work. The same call goes on from it.
        progress: show a bar. By default, in terminals and notebooks.
        surrogate: a cheap approximation of `logdensity` that JAX can differentiate.
        initial_ensemble: positions with a leading axis to start from, instead of the mode. They
            are repeated or thinned to the number of chains.
        max_evaluations: stop, not converged, rather than exceed this. By default
            5000 (d + 1) max(num_particles, 1000), ten times that for a named method, with the
            draws after the first not counted.
        devices: the devices to use. By default all of this process's.
        periodic: the names of angles and the like, or their indices in an array. `bounds` gives
            each period.
        num_starts: climbs in the search for modes; 1 turns it off. By default it goes on until
            they stop finding any.

    Returns:
        A `Result`. If `converged` is false, a warning and `message` say why.
    """
    if not is_eager():
        raise TypeError(
            "`sample` makes decisions in Python, so it cannot run under jit or vmap. Use "
            "rcadjax.fit there; or call it once outside, and use its `sampler` with rcadjax.init "
            "and rcadjax.run inside."
        )
    model = as_density(logdensity)
    # A host model works in float64, so the positions do too, whether or not x64 is on.
    widened = isinstance(model, HostDensity) and not x64_enabled()
    position, dtype = as_arrays(initial_position, "initial_position")
    given = Layout.of(position, dtype)
    layout = Layout.of(position, np.dtype(np.float64)) if widened else given
    start = _flat(jax.tree.map(lambda leaf: leaf[None], position), layout, "initial_position")
    limits = read_bounds(bounds, layout, start[0], initial_position)
    limits = dataclasses.replace(limits, periodic=read_periodic(periodic, layout, limits))
    limits.check_inside(limits.wrapped(start), layout, "initial_position")
    if initial_ensemble is not None:
        ensemble, _ = as_arrays(initial_ensemble, "initial_ensemble")
        start = _flat(ensemble, layout, "initial_ensemble")
        limits.check_inside(limits.wrapped(start), layout, "initial_ensemble")
    start = limits.wrapped(start)
    density, guide = model.bound(layout), as_surrogate(surrogate)
    calls_back = footprint(density, None, given).calls_back
    if devices is None and not calls_back and jax.local_device_count() > 1:
        devices = jax.local_devices()
    problem = Problem(
        density=density,
        surrogate=None if guide is None else guide.bound(given),
        layout=layout,
        bounds=dataclasses.replace(limits, seams=seams.first(limits, start)),
        given=start,
        root=np.asarray(key_words(rng_key)),
        num_particles=check_count("num_particles", num_particles, _FEWEST_PARTICLES),
        num_draws=check_count("num_draws", num_draws),
        tolerance=check_positive("tolerance", tolerance),
        method=check_choice("method", method, stages.METHODS),
        num_starts=None if num_starts is None else check_count("num_starts", num_starts),
        mesh=None if devices is None else choose_mesh(devices, calls_back),
        in_float64=in_float64(model, layout),
    )
    check_runs(problem.mesh, "sample")
    _check_request(problem)
    budget = None if max_evaluations is None else check_count("max_evaluations", max_evaluations)

    with contextlib.ExitStack() as stack:
        if isinstance(model, HostDensity):
            stack.enter_context(model.channel.keeping_settings())
            stack.enter_context(jax.enable_x64(True))
        store = Checkpoint(problem, checkpoint)
        run, outcome = store.resume()
        if outcome is None or run.stage != Stage.DONE:
            run = _work(problem, run, store, budget, progress)
            outcome = stages.conclude(problem, run)
            store.save(run, outcome)
    if sampler := stages.sampler(problem, run):
        sampler = dataclasses.replace(sampler, density=model.frozen(density))
        if guide is not None and sampler.surrogate is not None:
            sampler = dataclasses.replace(sampler, surrogate=guide.frozen(sampler.surrogate))
    result = make_result(outcome, layout, sampler)
    if outcome.obstacle or outcome.remark:  # a missing evidence alone is no cause for alarm
        opening = "" if result.converged else "`sample` has not converged. "
        warn(opening + result.message)
    return result


def _flat(positions: PyTree, layout: Layout, name: str) -> np.ndarray:
    count_particles(positions, name)
    if (found := Layout.of(positions, layout.dtype, batched=1)) != layout:
        raise ValueError(
            f"`{name}` must be shaped like `initial_position`, {layout.shapes}, behind one leading "
            f"axis, but has {found.structure} and {found.shapes}."
        )
    check_finite(positions, name, layout.dtype)
    return layout.flatten(jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), positions), np)


def _check_request(problem: Problem) -> None:
    if problem.tolerance > 0.5:
        raise ValueError(
            f"`tolerance` is a fraction, so 2% is 0.02; {problem.tolerance} is too large."
        )
    if problem.surrogate is not None and problem.method.startswith("lmc"):
        raise ValueError(f"{problem.method} takes the whole gradient, so leave out `surrogate`.")
    elements = problem.num_particles * problem.dimension
    check_fits(
        f"{problem.num_particles:,} particles x {problem.num_draws:,} draws x "
        f"{problem.dimension:,} coordinates",
        elements * problem.num_draws * problem.layout.dtype.itemsize,
        host_memory() / 3,  # they are gathered, stacked and saved
        "Lower `num_draws` or `num_particles`; or, for means alone, pass the tuned `sampler` of a "
        "smaller run to rcadjax.estimate, or to rcadjax.run with `observe`.",
    )
    check_fits(
        f"Tuning with {problem.num_particles:,} particles",
        elements * 8 * _WORKING_ARRAYS,
        min(host_memory(), 4 * capacity(problem.mesh)),
        "Lower `num_particles` and raise `num_draws`, or pass the tuned `sampler` of a smaller run "
        "to rcadjax.run or rcadjax.estimate.",
    )


def _default_budget(problem: Problem, run: Run) -> float:
    if run.stage == Stage.DRAW:
        return math.inf
    gradients = _DEFAULT_GRADIENTS * (1 if problem.method == "auto" else 10)
    return gradients * (problem.dimension + 1) * max(problem.num_particles, 1000)


def _work(
    problem: Problem, run: Run, store: Checkpoint, budget: int | None, progress: bool | None
) -> Run:
    """Take the run on, piece by piece, until it is done or the budget is."""
    problem.spent = run.num_evaluations
    with progress_bar(progress, initial=problem.spent, unit=" evaluations", unit_scale=True) as bar:
        try:
            while run.stage != Stage.DONE:
                problem.budget = budget or _default_budget(problem, run)
                if not bar.disable:
                    left = stages.evaluations_left(problem, run)
                    bar.total = min(problem.spent + left, problem.budget)
                    bar.set_description(run.stage, refresh=False)
                run = stages.advance(problem, run)
                bar.update(problem.spent - bar.n)
                store.offer(run)
        except OutOfBudget:
            pass
        except BaseException:  # Ctrl-C, or the model's own error
            store.save(run)
            raise
        bar.total = bar.n
    return run
