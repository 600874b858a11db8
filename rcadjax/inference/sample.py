"""`sample`: one call that tunes, runs, checks and reports."""

import contextlib
import dataclasses
import math
import os
import warnings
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
    x64_enabled,
)
from rcadjax.density.device import DeviceDensity
from rcadjax.density.host.model import HostDensity
from rcadjax.density.oracle import as_density
from rcadjax.density.positions import Layout, as_arrays, check_finite
from rcadjax.density.precision import in_float64
from rcadjax.ensemble.devices import capacity, check_fits, choose_mesh
from rcadjax.ensemble.footprint import footprint
from rcadjax.ensemble.run import count_particles
from rcadjax.frames.read_bounds import read_bounds
from rcadjax.inference import mode, rounding, warm_up, whitening
from rcadjax.inference.problem import OutOfBudget, Problem
from rcadjax.inference.result import Result, make_result
from rcadjax.inference.resume import Keeper
from rcadjax.inference.state import Stage, Tuning
from rcadjax.inference.unadjusted import measure, step_size
from rcadjax.kernels.random import key_words
from rcadjax.kernels.samplers import as_surrogate
from rcadjax.machine import host_memory
from rcadjax.progress import progress_bar

_STAGES = {
    Stage.MODE: mode.advance,
    Stage.WARM_UP: warm_up.advance,
    Stage.MEASURE: measure.advance,
    Stage.DRAW: measure.draw,
}
_FEWEST_PARTICLES = 8
_DEFAULT_GRADIENTS = 5000  # for each particle; the paper's samplers get ten times as many
_WORKING_ARRAYS = 50  # float64 arrays of particles x d that tuning may hold at once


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
) -> Result:
    """Draw from a log-density, given a rough start, with nothing to tune.

    Args:
        initial_position: any point at which `logdensity` is finite.
        num_draws: draws kept from each particle, one autocorrelation time apart.
        bounds: a tuple (lower, upper), a list of one (low, high) for each coordinate, a
            `scipy.optimize.Bounds`, or a dict of these that may leave names out. The model is never
            evaluated on or outside them.
        tolerance: the relative error in a standard deviation that the step size may cause.
        method: "auto", or the name of one of the paper's six samplers.
        checkpoint: a folder in which to keep the work. The same call goes on from it.
        progress: show a bar. By default, in terminals and notebooks.
        surrogate: a cheap approximation of `logdensity` that JAX can differentiate.
        initial_ensemble: positions with a leading axis to start from, instead of the mode. They
            are repeated or cut to `num_particles`.
        max_evaluations: stop, not converged, rather than exceed this. By default
            5000 (d + 1) max(num_particles, 1000), ten times that for a named method, with the
            draws after the first not counted.
        devices: the devices to use. By default all of this process's.

    Returns:
        A `Result`. If `converged` is false, a warning and `message` say why.
    """
    if not is_eager():
        raise TypeError(
            "`sample` makes decisions in Python, so it cannot run under jit or vmap. Call it once "
            "outside, and use its `sampler` with rcadjax.init and rcadjax.run inside."
        )
    model = as_density(logdensity)
    # A host model works in float64, so the positions do too, whether or not x64 is on.
    widened = isinstance(model, HostDensity) and not x64_enabled()
    position, dtype = as_arrays(initial_position, "initial_position")
    given = Layout.of(position, dtype)
    layout = Layout.of(position, np.dtype(np.float64)) if widened else given
    start = _flat(jax.tree.map(lambda leaf: leaf[None], position), layout, "initial_position")
    limits = read_bounds(bounds, layout, start[0], initial_position)
    limits.check_inside(start, layout, "initial_position")
    if initial_ensemble is not None:
        ensemble, _ = as_arrays(initial_ensemble, "initial_ensemble")
        start = _flat(ensemble, layout, "initial_ensemble")
        limits.check_inside(start, layout, "initial_ensemble")
    density, guide = model.bound(layout), as_surrogate(surrogate)
    calls_back = footprint(density, None, given).calls_back
    if devices is None and not calls_back and jax.local_device_count() > 1:
        devices = jax.local_devices()
    problem = Problem(
        density=density,
        surrogate=None if guide is None else guide.bound(given),
        layout=layout,
        bounds=limits,
        start=limits.unconstrain(start, np),
        root=np.asarray(key_words(rng_key)),
        num_particles=check_count("num_particles", num_particles, _FEWEST_PARTICLES),
        num_draws=check_count("num_draws", num_draws),
        tolerance=check_positive("tolerance", tolerance),
        method=check_choice("method", method, step_size.METHODS),
        mesh=None if devices is None else choose_mesh(devices, calls_back),
        in_float64=in_float64(model, layout),
    )
    _check_request(problem)
    budget = None if max_evaluations is None else check_count("max_evaluations", max_evaluations)

    with contextlib.ExitStack() as stack:
        if isinstance(model, HostDensity):
            stack.enter_context(model.channel.keeping_settings())
            stack.enter_context(jax.enable_x64(True))
        keeper = Keeper(problem, checkpoint)
        state = _work(problem, keeper, budget, progress)
        final = _conclude(problem, state)
        keeper.save(state, final)
    sampler = None
    if state.stage != Stage.WARM_UP and state.report:
        sampler = step_size.build(problem, state, method)
        sampler = dataclasses.replace(sampler, density=model.frozen(density))
        if guide is not None and isinstance(sampler.surrogate, DeviceDensity):
            sampler = dataclasses.replace(sampler, surrogate=guide.frozen(sampler.surrogate))
    result = make_result(final, layout, sampler)
    if result.message:
        opening = "" if result.converged else "`sample` has not converged. "
        warnings.warn(opening + result.message, stacklevel=2)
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


def _default_budget(problem: Problem, state: Tuning) -> float:
    if state.stage == Stage.DRAW:
        return math.inf
    gradients = _DEFAULT_GRADIENTS * (1 if problem.method == "auto" else 10)
    return gradients * (problem.dimension + 1) * max(problem.num_particles, 1000)


def _advance(problem: Problem, state: Tuning) -> Tuning:
    """One piece of work. Before a verdict or an error, see whether float32 is to blame."""
    try:
        after = _STAGES[Stage(state.stage)](problem, state)
    except ValueError as error:
        if cause := rounding.lost_values(problem, np.array(problem.suspects)):
            raise ValueError(f"Cannot sample: {cause}.") from error
        raise
    if after.invalid and not state.invalid:
        floor = after.witness["values"].min() - 10
        if cause := rounding.lost_values(problem, after.invalid["u"][None], floor):
            return after.give_up(cause)
    if after.stage == Stage.DONE and after.obstacle:
        return after.give_up(
            rounding.lost_values(problem, np.array(problem.suspects)) or after.obstacle
        )
    if after.stage != state.stage and state.stage in (Stage.WARM_UP, Stage.MEASURE):
        u = whitening.unwhiten(after.frame, after.particles["z"])
        if cause := rounding.changed_moments(problem, u):
            return after.give_up(cause)
    return after


def _work(problem: Problem, keeper: Keeper, budget: int | None, progress: bool | None) -> Tuning:
    """Take the state on, piece by piece, until it is done or the budget is."""
    state = keeper.resume()
    problem.spent = state.num_evaluations
    with progress_bar(progress, initial=problem.spent, unit=" evaluations", unit_scale=True) as bar:
        try:
            while state.stage != Stage.DONE:
                problem.budget = budget or _default_budget(problem, state)
                if not bar.disable:
                    left = measure.evaluations_left(problem, state)
                    bar.total = min(problem.spent + left, problem.budget)
                    bar.set_description(state.stage, refresh=False)
                # Overflow is expected of wild particles, and is dealt with where it matters.
                with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                    advanced = _advance(problem, state)
                state = advanced.replace(tick=state.tick + 1, num_evaluations=problem.spent)
                bar.update(problem.spent - bar.n)
                keeper.offer(state)
        except OutOfBudget:
            pass
        except BaseException:  # Ctrl-C, or the model's own error
            keeper.save(state)
            raise
        bar.total = bar.n
    return state


def _conclude(problem: Problem, state: Tuning) -> Tuning:
    """The state as it is reported. One that has not converged gives its ensemble as it stands."""
    if state.stage != Stage.DONE:
        reason = state.obstacle or f"only {len(state.draws)} of the draws had been taken"
        state = state.replace(
            obstacle=f"`max_evaluations` ({problem.budget:,.0f}) ran out, and {reason}",
            num_evaluations=problem.spent,
        )
    if state.invalid:
        state = state.replace(invalid={"x": problem.positions(state.invalid["u"])})
    if state.draws:
        return state
    if state.particles:
        return state.replace(draws={"0": measure.positions(problem, state)})
    rows = np.arange(problem.num_particles) % len(problem.start)
    return state.replace(draws={"0": problem.positions(problem.start[rows])})
