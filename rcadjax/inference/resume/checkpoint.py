"""Checkpoints as `sample` uses them: whether one belongs to the call that finds it."""

import dataclasses
from typing import Any

import numpy as np

from rcadjax.density.tracing import Traced
from rcadjax.frames import flow
from rcadjax.inference import report
from rcadjax.inference.adapt import kernel, refit
from rcadjax.inference.adapt.state import Learning
from rcadjax.inference.problem.arguments import COSTLY
from rcadjax.inference.problem.problem import Problem
from rcadjax.inference.resume import witnesses
from rcadjax.inference.resume.schema import SCHEMA
from rcadjax.inference.run import Run, Stage, Tuned
from rcadjax.inference.search import effort
from rcadjax.inference.search.state import Search, Way
from rcadjax.kernels.moves import LADDER
from rcadjax.results.outcome import Outcome
from rcadjax.storage import marks
from rcadjax.storage.checkpoint import Saved, Store, another_run, digest
from rcadjax.storage.records import from_record, to_record
from rcadjax.storage.schedule import Schedule
from rcadjax.storage.structure import describe_layout

# What a file that lacks these settings was run with.
LATER_SETTINGS: dict[str, Any] = {
    "periodic": [],
    "num_starts": None,
    "held": [],
    "has_aux": False,
    "through_zero": False,
    "evaluation_time": COSTLY,
    "scarcity": 0.0,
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
        "evaluation_time": problem.evaluation_time,
    }


def _aux(problem: Problem) -> dict[str, Any] | None:
    if (layout := problem.aux_layout) is None:
        return None
    return {"structure": describe_layout(layout), "shapes": list(map(list, layout.shapes))}


def _differences(before: dict[str, Any], now: dict[str, Any], on_host: bool) -> list[str]:
    """`num_draws` may rise, and an older release ran a host model in another dtype."""
    before, found = LATER_SETTINGS | before, []
    for name, value in now.items():
        more = name == "num_draws" and value > before[name]
        if before[name] == value or more or (name == "dtype" and on_host):
            continue
        plain = name in ("bounds", "initial_position", "structure")
        label = "fixed coordinates" if name == "held" else name
        found.append(name if plain else f"{label} (was {before[name]}, now {value})")
    return found


def _has_chosen_a_way(problem: Problem, run: Run) -> bool:
    """Until it has, a run that was stopped by a limit is just like one that had none."""
    now = run.state
    adapted = isinstance(now, Learning) and (now.is_fitted or now.move.walk is not None)
    return adapted or now.search.way != Way.FIRST or effort.depends_on_cost(problem, now.search)


def _in_this_process(problem: Problem, run: Run) -> Run:
    """With today's bounds and dtype, and on these devices."""
    if isinstance(now := run.state, Search):
        return run
    now = dataclasses.replace(
        now, frame=problem.affine(now.frame.centre, now.frame.axes, now.frame.offset)
    )
    if isinstance(now, Learning):
        now = _with_every_rung(now.replace(particles=problem.place(now.particles)))
        now = _with_usable_warps(problem, now, run)
    return run.replace(state=now)


def _with_every_rung(now: Learning) -> Learning:
    """A move that is newer than the file has no odds until they are next tuned."""
    rows = now.move.odds, now.window.tried, now.window.jumps
    odds, tried, jumps = (np.pad(row, (0, len(LADDER) - len(row))) for row in rows)
    window = now.window.replace(tried=tried, jumps=jumps)
    return now.replace(move=now.move.replace(odds=odds), window=window)


def _with_usable_warps(problem: Problem, now: Learning, run: Run) -> Learning:
    """Those of version 2 cannot be fitted, so a run that is still learning fits its memory anew."""
    if not (old := [mode.warp for mode in now.modes if isinstance(mode.warp, flow.Warp)]):
        return now
    if run.stage == Stage.LEARN:
        modes = (refit.unfitted(problem, m.centre, m.axes).replace(odds=m.odds) for m in now.modes)
        return kernel.reopen(problem, now.replace(modes=tuple(modes)))
    pairs = zip(now.modes, flow.alike(old), strict=True)
    return now.replace(modes=tuple(mode.replace(warp=warp) for mode, warp in pairs))


def _with_outputs(problem: Problem, run: Run) -> Run:
    """Evaluate those that an older file lacks, for a run that is to go on."""
    problem.spent, now = run.num_evaluations, run.state
    if isinstance(now, Learning):
        x, placed = np.asarray(now.particles.x), np.isfinite(now.particles.value)
        if np.isnan(now.outputs.values[placed]).any():
            run = run.replace(state=now.replace(outputs=problem.evaluate_outputs(x)))
    if len(run.kept) < len(run.draws):
        run = run.replace(kept=tuple(map(problem.evaluate_outputs, run.draws)))
    return run.replace(num_evaluations=problem.spent)


def _for_more_draws(problem: Problem, run: Run, outcome: Outcome | None) -> Run:
    """A run that gave up stays as it ended."""
    if isinstance(run.state, Tuned) and outcome is not None and not outcome.obstacle:
        search = run.state.search.replace(
            origins=problem.bounds.unconstrain(outcome.draws[-1].astype(np.float64), np),
            remark=f"the first {len(outcome.draws)} draws are an older release's, and may have a "
            "bias of up to `tolerance`",
        )
        return run.replace(state=search, stage=Stage.LEARN, draws=outcome.draws)
    short = run.stage == Stage.DONE and 0 < len(run.draws) < problem.num_draws and not run.failure
    return run.replace(stage=Stage.DRAW) if short else run


class Checkpoint:
    """Keeps one call's run in a folder. With no store it does nothing."""

    def __init__(self, problem: Problem, store: Store | None) -> None:
        self._problem, self._store = problem, store
        self._saved: tuple[int, bool] | None = None
        self._schedule, self._settings = Schedule(), {} if store is None else _settings(problem)
        traced = getattr(problem.density, "function", None)
        self._mark = marks.mark(traced) if store and isinstance(traced, Traced) else None

    def resume(self, limit: float) -> tuple[Run, Outcome | None]:
        problem, saved = self._problem, None if self._store is None else self._store.latest()
        if self._store is None or saved is None or not saved.run["tick"]:
            self.save(Run())  # a folder that cannot be written should fail before the work
            return Run(), None
        # The run goes on with the curves of the bounds, and the time, that it began with.
        began = LATER_SETTINGS | saved.settings
        problem.rebound(stretch=problem.bounds.stretch if began["through_zero"] else ())
        problem.evaluation_time = began["evaluation_time"]
        self._settings = _settings(problem)
        extra = {"affine": {"bounds": problem.bounds}}
        run, outcome = from_record([saved.run, saved.outcome], SCHEMA, extra)
        differences = _differences(saved.settings, self._settings, problem.on_host)
        first_seams = problem.bounds.seams
        problem.rebound(seams=run.seams or first_seams)
        with np.errstate(all="ignore"):
            differences = differences or list(filter(None, [self._difference(saved, run)]))
        if differences:
            raise another_run(differences)
        self._saved = run.tick, outcome is not None
        if run.unplanned is not None and limit > run.state.search.limit:
            run, outcome, self._saved = run.unplanned, None, None
            problem.rebound(seams=run.seams or first_seams)
        if _has_chosen_a_way(problem, run):
            problem.scarcity = began["scarcity"]
        problem.seen, run = run.seen, _in_this_process(problem, run)
        if problem.num_draws > saved.settings["num_draws"]:
            run = _for_more_draws(problem, run, outcome)
            if outcome is not None and (run.stage != Stage.DONE or not outcome.obstacle):
                outcome, self._saved = None, None
        if run.stage == Stage.DONE and outcome is not None:
            return run, outcome
        self._store.claim()
        return _with_outputs(problem, run), outcome

    def _difference(self, saved: Saved, run: Run) -> str:
        """Saved values show most changes, and say by how much. A JAX model's trace shows any."""
        if found := witnesses.difference(self._problem, run):
            return found
        if (aux := saved.settings.get("aux")) and aux != (_aux(self._problem) or aux):
            return "the names or shapes in `aux`"
        if found := witnesses.changed_aux(self._problem, run):
            return found
        then = saved.run.get("mark")
        changed = then and self._mark and marks.differ(then, self._mark)
        return "logdensity (its operations, its data or its `aux`)" if changed else ""

    def offer(self, run: Run) -> None:
        """Save if that is due. The draws never depend on this."""
        if self._schedule.is_due(run.stage):
            self.save(run)

    def save(self, run: Run, outcome: Outcome | None = None) -> None:
        mark = run.tick, outcome is not None
        if self._store is None or self._saved in (mark, (run.tick, True)):
            return
        with self._schedule.saving(run.stage):
            interim = None if outcome else report.so_far(self._problem, run)
            settings = self._settings | {"aux": _aux(self._problem)}
            settings["scarcity"] = self._problem.scarcity
            record, *reports = to_record((run, outcome, interim), SCHEMA)
            self._store.save(Saved(settings, record | {"mark": self._mark}, *reports))
        self._saved = mark
