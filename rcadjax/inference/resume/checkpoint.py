"""Checkpoints as `sample` uses them: whether one belongs to the call that finds it, and `load`."""

import dataclasses
import os
from typing import Any

import jax
import numpy as np

from rcadjax.density.positions import Layout
from rcadjax.frames.axes import log_volume
from rcadjax.inference import stages
from rcadjax.inference.adapt import moves
from rcadjax.inference.problem.problem import Problem
from rcadjax.inference.resume import witnesses
from rcadjax.inference.resume.schema import SCHEMA
from rcadjax.inference.state import Peak, Run, Stage
from rcadjax.results.outcome import Outcome
from rcadjax.results.result import Result, make_result
from rcadjax.storage.checkpoint import Saved, Store, another_run, digest
from rcadjax.storage.records import from_record, to_record
from rcadjax.storage.schedule import Schedule
from rcadjax.storage.structure import describe_layout, rebuild

# What a file that lacks these settings was run with.
_LATER_SETTINGS: dict[str, Any] = {
    "periodic": [],
    "num_starts": None,
    "held": [],
    "has_aux": False,
    "through_zero": False,
}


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
        "held": [list(pair) for pair in problem.layout.held],
        "has_aux": problem.density.has_aux,
        "through_zero": bool(problem.bounds.stretch),
    }


def _aux(problem: Problem) -> dict[str, Any] | None:
    if (layout := problem.aux_layout) is None:
        return None
    return {"structure": describe_layout(layout), "shapes": list(map(list, layout.shapes))}


def _differences(before: dict[str, Any], now: dict[str, Any], on_host: bool) -> list[str]:
    """`num_draws` may rise, and an older release ran a host model in another dtype."""
    before, found = _LATER_SETTINGS | before, []
    for name, value in now.items():
        more = name == "num_draws" and value > before[name]
        if before[name] == value or more or (name == "dtype" and on_host):
            continue
        plain = name in ("bounds", "initial_position", "structure")
        label = "fixed coordinates" if name == "held" else name
        found.append(name if plain else f"{label} (was {before[name]}, now {value})")
    return found


def _with_later_fields(problem: Problem, run: Run) -> Run:
    """Fill in what an older file lacks, for a run that is to go on."""
    if run.frame is not None and not run.peaks:
        centre, axes = run.frame.centre.astype(np.float64), run.frame.axes.astype(np.float64)
        level = float(run.frame.offset)
        peak = Peak(centre, axes, level, centre, level, level + float(log_volume(axes)), 0.0)
        run = run.replace(peaks=(peak,))
    if run.learning is not None and run.learning.window.weights is None:
        run = moves.reopen(problem, run)
    problem.spent = run.num_evaluations
    if run.particles is not None and run.outputs is None:
        run = run.replace(outputs=problem.evaluate_outputs(np.asarray(run.particles.x)))
    if len(run.kept) < len(run.draws):
        run = run.replace(kept=tuple(map(problem.evaluate_outputs, run.draws)))
    return run.replace(num_evaluations=problem.spent)


def _for_more_draws(problem: Problem, run: Run, outcome: Outcome | None) -> Run:
    """A run that gave up stays as it ended."""
    if run.stage != Stage.DONE:
        return run
    if not run.draws and outcome is not None and not outcome.obstacle:
        # Version 1 kept no state that today's samplers could take up, so they start at its draws.
        return run.replace(
            stage=Stage.PLACE,
            draws=outcome.draws,
            origins=problem.bounds.unconstrain(outcome.draws[-1].astype(np.float64), np),
            caution=f"the first {len(outcome.draws)} draws are an older release's, and may have a "
            "bias of up to `tolerance`",
        )
    short = len(run.draws) < problem.num_draws and not run.obstacle
    return run.replace(stage=Stage.DRAW) if short else run


class Checkpoint:
    """Keeps one call's run in a folder. With no store it does nothing."""

    def __init__(self, problem: Problem, store: Store | None) -> None:
        self._problem, self._store = problem, store
        self._saved: tuple[int, bool] | None = None
        self._schedule, self._settings = Schedule(), {} if store is None else _settings(problem)

    def resume(self, limit: float) -> tuple[Run, Outcome | None]:
        problem, saved = self._problem, None if self._store is None else self._store.latest()
        if self._store is None or saved is None or not saved.run["tick"]:
            self.save(Run())  # a folder that cannot be written should fail before the work
            return Run(), None
        if not saved.settings.get("through_zero"):  # the run goes on with the curves that it had
            problem.rebound(stretch=())
            self._settings = _settings(problem)
        extra = {"affine": {"bounds": problem.bounds}}
        run, outcome = from_record([saved.run, saved.outcome], SCHEMA, extra)
        differences = _differences(saved.settings, self._settings, problem.on_host)
        first_seams = problem.bounds.seams
        problem.rebound(seams=run.seams or first_seams)
        with np.errstate(all="ignore"):
            differences = differences or list(filter(None, [witnesses.difference(problem, run)]))
        if not differences and (aux := saved.settings.get("aux")) and aux != (_aux(problem) or aux):
            differences = ["the names or shapes in `aux`"]
        if differences:
            raise another_run(differences)
        self._saved = run.tick, outcome is not None
        if run.unplanned is not None and limit > run.planned_for:
            run, outcome, self._saved = run.unplanned, None, None
            problem.rebound(seams=run.seams or first_seams)
        problem.seen = run.seen
        if run.frame is not None:
            run = run.replace(
                frame=problem.affine(run.frame.centre, run.frame.axes, run.frame.offset)
            )
        if run.particles is not None:
            run = run.replace(particles=problem.place(run.particles))
        if problem.num_draws > saved.settings["num_draws"]:
            run = _for_more_draws(problem, run, outcome)
            if outcome is not None and (run.stage != Stage.DONE or not outcome.obstacle):
                outcome, self._saved = None, None
        if run.stage == Stage.DONE and outcome is not None:
            return run, outcome
        self._store.claim()
        return _with_later_fields(problem, run), outcome

    def offer(self, run: Run) -> None:
        """Save if that is due. The draws never depend on this."""
        if self._schedule.is_due(run.stage):
            self.save(run)

    def save(self, run: Run, outcome: Outcome | None = None) -> None:
        mark = run.tick, outcome is not None
        if self._store is None or self._saved in (mark, (run.tick, True)):
            return
        with self._schedule.saving(run.stage):
            interim = None if outcome else stages.so_far(self._problem, run)
            settings = self._settings | {"aux": _aux(self._problem)}
            self._store.save(Saved(settings, *to_record((run, outcome, interim), SCHEMA)))
        self._saved = mark


def _listed(description: dict[str, Any], dtype: str) -> Layout:
    """A layout whose structure is only a list of the leaves."""
    shapes = tuple(map(tuple, description["shapes"]))
    return Layout(jax.tree.structure([0] * len(shapes)), shapes, np.dtype(dtype))


def load(path: str | os.PathLike[str]) -> Result:
    """The result that `sample(..., checkpoint=path)` returned. The model is not needed.

    While that run goes on, or if it was killed, this is the run so far, marked as not converged.
    Named tuples and other classes in the position come back as dicts, and `sampler` is None.
    """
    saved = Store(path, reading=True).latest()
    if saved is None:
        raise FileNotFoundError(f"There is no checkpoint in {path}.")
    if (record := saved.outcome or saved.interim) is None:
        raise ValueError(
            f"The run in {path} stopped while {saved.run['stage']}. Call `sample` again with the "
            "same arguments to finish it."
        )
    settings = _LATER_SETTINGS | saved.settings
    layout = _listed(settings, settings["dtype"]).holding(tuple(map(tuple, settings["held"])))
    aux: Any = settings.get("aux")
    aux_layout = aux and _listed(aux, settings["dtype"])
    result = make_result(from_record(record, SCHEMA, {}), layout, aux_layout, None)
    structures = dict.fromkeys(("draws", "bias", "invalid_position", "best"), settings)
    rebuilt = {
        name: rebuild(described["structure"], getattr(result, name))
        for name, described in (structures | {"aux": aux}).items()
        if getattr(result, name) is not None
    }
    # A dict's keys are sorted, so the coordinates of a class may have changed places.
    order = rebuild(
        settings["structure"], layout.holding(()).unflatten(np.arange(len(layout.is_free)))
    )
    order = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(order)])
    assert result._coordinates is not None
    return dataclasses.replace(result, **rebuilt, _coordinates=result._coordinates.reordered(order))
