"""Checkpoints as `sample` uses them: whether one belongs to the call that finds it, and `load`."""

import dataclasses
import os
from typing import Any

import jax
import numpy as np

from rcadjax.density.positions import Layout
from rcadjax.frames.axes import log_volume
from rcadjax.inference import moves
from rcadjax.inference.problem import Problem
from rcadjax.inference.result import Result, make_result
from rcadjax.inference.schema import SCHEMA
from rcadjax.inference.state import Outcome, Peak, Run
from rcadjax.storage.checkpoint import Saved, Store, digest
from rcadjax.storage.records import from_record, to_record
from rcadjax.storage.schedule import Schedule
from rcadjax.storage.structure import describe_layout, rebuild

# What a file that lacks these settings was run with.
_LATER_SETTINGS: dict[str, Any] = {"periodic": [], "num_starts": None}


def _settings(problem: Problem) -> dict[str, Any]:
    """Everything that shapes the draws. `max_evaluations` does not, so it may be raised."""
    with np.errstate(over="ignore"):
        start = problem.start.astype(np.float32)
    return {
        "rng_key": problem.root.tolist(),
        "structure": describe_layout(problem.layout),
        "shapes": [list(shape) for shape in problem.layout.shapes],
        "dtype": problem.layout.dtype.name,
        "bounds": digest({"bounds": np.array([problem.bounds.lower, problem.bounds.upper])}),
        "initial_position": digest({"start": start}),
        "num_particles": problem.num_particles,
        "num_draws": problem.num_draws,
        "tolerance": problem.tolerance,
        "method": problem.method,
        "surrogate": problem.surrogate is not None,
        "periodic": list(problem.bounds.periodic),
        "num_starts": problem.num_starts,
    }


def _with_later_fields(problem: Problem, run: Run) -> Run:
    """Fill in what a file from before the search for modes lacks."""
    if run.frame is not None and not run.peaks:
        centre, axes = run.frame.centre.astype(np.float64), run.frame.axes.astype(np.float64)
        level = float(run.frame.offset)
        peak = Peak(centre, axes, level, centre, level, level + float(log_volume(axes)), 0.0)
        run = run.replace(peaks=(peak,))
    if run.learning is not None and run.learning.window.weights is None:
        run = moves.reopen(problem, run)
    return run


class Checkpoint:
    """Keeps one call's run in a folder. With no path it does nothing."""

    def __init__(self, problem: Problem, path: str | os.PathLike[str] | None) -> None:
        self._problem, self._store = problem, None if path is None else Store(path)
        self._saved: tuple[int, bool] | None = None
        self._schedule, self._settings = Schedule(), {} if path is None else _settings(problem)

    def resume(self) -> tuple[Run, Outcome | None]:
        problem, saved = self._problem, None if self._store is None else self._store.latest()
        if saved is None or not saved.run["tick"]:
            self.save(Run())  # a folder that cannot be written should fail before the work
            return Run(), None
        extra = {"affine": {"bounds": problem.bounds}}
        run, outcome = from_record([saved.run, saved.outcome], SCHEMA, extra)
        before = _LATER_SETTINGS | saved.settings
        differences = [
            name
            if name in ("bounds", "initial_position", "structure")
            else f"{name} (was {before[name]}, now {value})"
            for name, value in self._settings.items()
            if before[name] != value and not (name == "dtype" and problem.on_host)
        ]
        problem.cut(run.seams or problem.bounds.seams)
        differences = differences or self._model_differences(run)
        if differences:
            raise ValueError(
                "The checkpoint belongs to another run, which differs in "
                f"{', '.join(differences)}. It has been left as it is. Use the same arguments, or "
                "another `checkpoint` path."
            )
        self._saved = run.tick, outcome is not None
        if run.frame is not None:
            run = run.replace(
                frame=problem.affine(run.frame.centre, run.frame.axes, run.frame.offset)
            )
        if run.particles is not None:
            run = run.replace(particles=problem.place(run.particles))
        return _with_later_fields(problem, run), outcome

    def _model_differences(self, run: Run) -> list[str]:
        """Evaluate the model at a few points whose values were saved. These are not counted."""
        if run.fingerprint is None:
            return []
        then, now = run.fingerprint.values, self._problem.evaluate(run.fingerprint.u)
        slack = 30 * self._problem.precision * (1 + np.abs(then)) + 10 * run.roughness + 1e-6
        if run.search is not None:
            slack += 10 * run.search.climb.noise
        with np.errstate(invalid="ignore"):
            changed = np.flatnonzero(np.isfinite(then) & ~(np.abs(now - then) <= slack))
        return [
            f"logdensity (was {then[i]:.9g} at a saved point, now {now[i]:.9g})"
            for i in changed[:1]
        ]

    def offer(self, run: Run) -> None:
        """Save if that is due. The draws never depend on this."""
        if self._schedule.is_due(run.stage):
            self.save(run)

    def save(self, run: Run, outcome: Outcome | None = None) -> None:
        mark = run.tick, outcome is not None
        if self._store is None or self._saved in (mark, (run.tick, True)):
            return
        with self._schedule.saving(run.stage):
            self._store.save(Saved(self._settings, *to_record((run, outcome), SCHEMA)))
        self._saved = mark


def load(path: str | os.PathLike[str]) -> Result:
    """The result that `sample(..., checkpoint=path)` returned. The model is not needed.

    Named tuples and other classes in the position come back as dicts, and `sampler` is None.
    """
    saved = Store(path).latest()
    if saved is None:
        raise FileNotFoundError(f"There is no checkpoint in {path}.")
    if saved.outcome is None:
        raise ValueError(
            f"The run in {path} stopped while {saved.run['stage']}. Call `sample` again with the "
            "same arguments to finish it."
        )
    shapes = tuple(tuple(shape) for shape in saved.settings["shapes"])
    layout = Layout(
        jax.tree.structure([0] * len(shapes)), shapes, np.dtype(saved.settings["dtype"])
    )
    result = make_result(from_record(saved.outcome, SCHEMA, {}), layout, None)
    return dataclasses.replace(
        result,
        **{
            name: rebuild(saved.settings["structure"], getattr(result, name))
            for name in ("draws", "bias", "invalid_position")
            if getattr(result, name) is not None
        },
    )
