"""`average`: an expectation under the target, to a stated error."""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rcadjax import loops
from rcadjax.base import (
    AnyArray,
    Array,
    Key,
    PyTree,
    check_count,
    check_positive,
    is_eager,
    is_traced,
    warn,
    with_own_transfers,
)
from rcadjax.density.functions import as_function
from rcadjax.ensemble.devices import capacity, check_fits, following, present_mesh
from rcadjax.ensemble.loop import over_particles, without_step
from rcadjax.ensemble.particles import Ensemble, check_ensemble
from rcadjax.kernels.random import key_words
from rcadjax.progress import progress_bar
from rcadjax.storage.checkpoint import Store
from rcadjax.tuning import averaging, pairs
from rcadjax.tuning.averaging import Averaging, Goal
from rcadjax.tuning.causes import Cause
from rcadjax.tuning.checkpoint import Keeper
from rcadjax.tuning.observed import Observed, unflatten
from rcadjax.tuning.pairs import Setup
from rcadjax.tuning.runner import Runner, counter
from rcadjax.tuning.tune import Tuned

_DEFAULT_EVALUATIONS = 10**9
_NOISE_ALLOWED = 0.01  # of a variance, by the model's own noise, as `tune` allows by default
_SUMS = 50  # of `observe` that are held for each particle, roughly


class Average(NamedTuple):
    """What `average` returns.

    Attributes:
        mean: the expectation of `observe`, in its structure.
        error: one standard error of each entry: its noise, what is left of the step's bias, and
            any drift. Of a complex mean, the real and imaginary parts have those parts of it.
        converged: whether every error is under its goal, and can be trusted.
        num_evaluations: of the log-density, without those of `tune`.
    """

    mean: PyTree
    error: PyTree
    converged: AnyArray
    num_evaluations: AnyArray


@with_own_transfers
@following("tuned")
def average(
    rng_key: Key,
    tuned: Tuned,
    observe: Callable[[PyTree], PyTree],
    *,
    rtol: float = 0.01,
    atol: float = 0.0,
    max_evaluations: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Average:
    """Average over particles and time until each error is under `atol + rtol * abs(mean)`.

    The step's bias is measured for this observable, by twins that take shorter steps, and taken
    off. The step is shortened if what may be left of it stands in the way.

    Args:
        tuned: from `tune`.
        observe: a function of one position, written in JAX.
        rtol: the error allowed, as a share of the mean.
        atol: the error allowed besides. An entry whose mean is zero needs it.
        max_evaluations: stop, not converged, rather than exceed this. By default a billion.
        checkpoint: a folder to save the work in. The same call then goes on from where it stopped,
            and so does one with a tighter goal or a larger budget. Without it, this works under
            jit and vmap.
        progress: show a bar. By default, in terminals and notebooks. Inside jit there is none.
    """
    if not isinstance(tuned, Tuned) or getattr(tuned.sampler, "slope_limit", None) is None:
        raise TypeError(
            "`tuned` must be what rcadjax.tune returned. For a sampler of your own, use "
            "rcadjax.estimate."
        )
    if checkpoint is not None and not is_eager():
        raise ValueError(
            "Inside jit or vmap, `average` is one program that never returns to Python, so it "
            "cannot save to `checkpoint`. Call it outside them, or leave that out."
        )
    runner, setup = _prepare(rng_key, tuned, observe)
    goal = _goal(runner, setup, tuned, rtol, atol, max_evaluations)
    steps = tuned.autocorrelation_steps
    state = runner.whole(_begin, setup, tuned.ensemble, steps)
    with contextlib.ExitStack() as stack:
        keeper, before = None, 0
        if checkpoint is not None:
            store = stack.enter_context(Store(checkpoint, "average"))
            keeper = Keeper(runner, setup, state, store)
            setup, state, before = keeper.resume()
        setup = dataclasses.replace(setup, measure=Observed(setup.measure.observe, state.shift))
        spent, first = counter(tuned.sampler.density), _counts(state)

        def evaluations(state: Averaging) -> AnyArray:
            counts = (now - then for now, then in zip(_counts(state), first, strict=True))
            return before + spent(functools.partial(setup.evaluations, runner), *counts)

        shown = progress if is_eager() else False
        bar = progress_bar(shown, initial=before, unit=" evaluations", unit_scale=True)
        stack.enter_context(bar)

        def step(state: Averaging) -> Averaging:
            state = _round(runner, setup, goal, state)
            if keeper:
                keeper.offer(state, int(evaluations(state)))
            if not bar.disable:
                _show(bar, goal, state, int(evaluations(state)))
            return state

        state = loops.until(
            lambda s: s.is_done, step, runner.whole(averaging.judge, setup, goal, state)
        )
    mean, error = runner.whole(_report, setup, state.mean, state.error)
    if not is_eager():
        return Average(mean, error, state.cause == 0, evaluations(state))
    if cause := Cause(int(state.cause)):
        warn(f"`average` has not converged. {_explain(cause, goal, state)}.")
    return Average(mean, error, not cause, evaluations(state))


def _prepare(rng_key: Key, tuned: Tuned, observe: Any) -> tuple[Runner, Setup]:
    ensemble, count = tuned.ensemble, check_ensemble(tuned.ensemble)
    layout = tuned.sampler.layout(ensemble.state.position, batched=1)
    sampler, mesh = tuned.sampler.bound(layout), present_mesh(ensemble.mesh, ensemble.flags)
    traced = as_function(observe, "observe").trace(layout.example(), name="observe", first=True)
    if not traced.result_size:
        raise ValueError("`observe` must return at least one number.")
    needed = _SUMS * count * traced.result_size * layout.dtype.itemsize
    check_fits("The sums", needed, capacity(mesh), "`observe` less, or tune fewer particles.")
    measure = Observed(traced, np.zeros((), layout.dtype))
    setup = Setup(
        sampler, measure, key_words(rng_key), _NOISE_ALLOWED, layout, averaging.REFINEMENTS
    )
    return Runner.of(sampler, layout, mesh, count), setup


def _goal(
    runner: Runner, setup: Setup, tuned: Tuned, rtol: Any, atol: Any, max_evaluations: Any
) -> Goal:
    def is_zero(value: Any) -> bool:
        return not is_traced(value) and np.ndim(value) == 0 and value == 0

    if is_zero(rtol) and is_zero(atol):
        raise ValueError("`rtol` and `atol` are both zero, which no average can reach.")
    rtol, atol = (
        0.0 if is_zero(value) else check_positive(name, value)
        for name, value in {"rtol": rtol, "atol": atol}.items()
    )
    budget = _DEFAULT_EVALUATIONS if max_evaluations is None else max_evaluations
    budget = check_count("max_evaluations", budget)
    per_sweep, per_probe = setup.evaluations(runner, 1, 0), setup.evaluations(runner, 0, 1)
    counts = budget, per_sweep, per_probe, runner.sweeps_in_a_call
    return Goal(rtol, atol, *map(float, counts), tuned.converged)  # type: ignore[call-arg]


def _begin(setup: Setup, ensemble: Ensemble, steps: AnyArray) -> Averaging:
    rows = ensemble._unpadded(without_step(ensemble.state))._replace(step=ensemble.step)
    return averaging.init(
        setup, over_particles(setup.sampler.kernel(setup.layout).enter, rows), steps
    )


def _round(runner: Runner, setup: Setup, goal: Goal, state: Averaging) -> Averaging:
    moves, found = pairs.advance(runner, setup, state.pairs, state.next_paired)
    alone = pairs.alone(runner, setup, state.pairs.factor, state.alone, state.next_alone)
    state = runner.whole(averaging.update, setup, state, moves, found, alone)
    return runner.whole(averaging.judge, setup, goal, state)


def _counts(state: Averaging) -> tuple[AnyArray, AnyArray]:
    """The sweeps and the probes so far."""
    counts = state.pairs.sweeps, state.sweeps_alone, state.pairs.rounds
    paired, alone, probes = jax.device_get(counts) if is_eager() else counts
    return averaging.PAIRED_COST * paired + alone, probes


def _report(setup: Setup, mean: Array, error: Array) -> tuple[PyTree, PyTree]:
    like = averaging.shapes(setup)
    return unflatten(mean, like), unflatten(error, like)


def _excess(goal: Goal, state: Averaging) -> np.ndarray:
    """Each error over its goal."""
    mean, error = jax.device_get((state.mean, state.error))
    with np.errstate(all="ignore"):
        return np.nan_to_num(error / (goal.atol + goal.rtol * abs(mean.astype(float))), nan=np.inf)


def _show(bar: Any, goal: Goal, state: Averaging, spent: int) -> None:
    growth = 1 if state.is_done else min(float(_excess(goal, state).max()), 1e6) ** 2
    bar.total = min(math.ceil(spent * max(growth, 1)), int(goal.budget))
    bar.update(spent - bar.n)


def _explain(cause: Cause, goal: Goal, state: Averaging) -> str:
    if cause != Cause.UNFINISHED:
        return cause.describe()
    worst = _excess(goal, state).argmax()
    mean, error = (float(np.asarray(values)[worst]) for values in (state.mean, state.error))
    opening = f"`max_evaluations` ({goal.budget:,.0f}) ran out"
    if not math.isfinite(error):
        return f"{opening} before any error had been measured"
    zero = abs(mean) <= 4 * error and not goal.atol
    return f"{opening}, with entry {worst} at {mean:.4g} give or take {error:.2g}" + zero * (
        ". That mean may be zero, which no relative error can be measured against: give `atol`"
    )
