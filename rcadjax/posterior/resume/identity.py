"""Whether a checkpoint belongs to the call that finds it: by its settings, and by its model."""

import dataclasses

import numpy as np

from rcadjax.density.host.audits import is_valid
from rcadjax.density.tracing import Traced
from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.problem.seen import joined
from rcadjax.posterior.resume.lasting import Lasting
from rcadjax.results.outcome import Point, as_points
from rcadjax.storage import recognition
from rcadjax.storage.checkpoint import digest
from rcadjax.storage.records import Record
from rcadjax.storage.structure import describe_layout

_SHARE, _FEWEST, _MOST = 0.008, 32, 1024  # of the run's evaluations are made again, within limits
_NO_MASS = 10.0  # in the log-density, below the lowest draw


def _digest(name: str, rows: np.ndarray) -> str:
    with np.errstate(over="ignore"):
        return digest({name: rows.astype(np.float32)})


def settings(problem: Problem) -> Record:
    """Everything that shapes the draws. `max_evaluations` does not, so it may be raised."""
    return {
        "rng_key": problem.root.tolist(),
        "structure": describe_layout(problem.layout),
        "shapes": [list(shape) for shape in problem.layout.shapes],
        "dtype": problem.layout.dtype.name,
        "bounds": digest({"bounds": np.array([problem.bounds.lower, problem.bounds.upper])}),
        "initial_position": _digest("x", problem.given),
        "num_particles": problem.num_particles,
        "num_draws": problem.num_draws,
        "tolerance": problem.tolerance,
        "method": problem.method,
        "surrogate": problem.surrogate is not None,
        "periodic": list(problem.bounds.periodic),
        "num_starts": problem.num_starts,
        "held": [list(pair) for pair in problem.layout.held],
        "has_aux": problem.density.has_aux,
    }


def aux_structure(problem: Problem) -> Record | None:
    if (layout := problem.aux_layout) is None:
        return None
    return {"structure": describe_layout(layout), "shapes": list(map(list, layout.shapes))}


def trace(problem: Problem) -> Record | None:
    traced = getattr(problem.density, "function", None)
    return recognition.mark(traced) if isinstance(traced, Traced) else None


def other_settings(problem: Problem, before: Record) -> list[str]:
    """`num_draws` may rise, and an older release ran a host model in another dtype."""
    now, found = settings(problem), []
    # Before format 4 the start was stored unconstrained, by either of two curves.
    for bounds in (problem.bounds, dataclasses.replace(problem.bounds, stretch=())):
        if before["initial_position"] == _digest("start", bounds.unconstrain(problem.given, np)):
            before = before | {"initial_position": now["initial_position"]}
    for name, value in now.items():
        more = name == "num_draws" and value > before[name]
        if before[name] == value or more or (name == "dtype" and problem.on_host):
            continue
        plain = name in ("bounds", "initial_position", "structure")
        label = "fixed coordinates" if name == "held" else name
        found.append(name if plain else f"{label} (was {before[name]}, now {value})")
    return found


def near_points(stored: Lasting) -> Point | None:
    """The stored evaluations where there is mass."""
    outcome = stored.outcome
    own = [] if outcome is None else [*as_points(outcome.draws[:8], outcome.kept), outcome.best]
    if (points := joined(*own, *stored.near)) is None or not is_valid(points.values).any():
        return None
    return points.rows(np.flatnonzero(is_valid(points.values))[: 8 * _MOST])


def _other_values(problem: Problem, stored: Lasting, near: Point) -> str:
    count = int(np.clip(_SHARE * stored.num_evaluations, _FEWEST, _MOST))
    rows = recognition.outermost(near.x, count, np.argsort(near.values))
    x, values, least = near.x[rows], near.values[rows], problem.tolerance / 4
    level = 30 * problem.precision * np.abs(values).max()
    found = recognition.changed(problem.evaluate_raw, x, values, least, stored.noise, level)
    if found or (far := joined(*stored.far)) is None:
        return found

    def evaluate(x: np.ndarray) -> np.ndarray:
        with problem.exploring("The model was being compared with the one in the checkpoint."):
            return problem.evaluate_raw(x)

    # The nearest invalid points tell of a wall, and any of the others of a new mode.
    walled, middle, sd = ~is_valid(far.values), near.x.mean(0), near.x.std(0) + 1e-30
    walls = recognition.all_round((far.x[walled] - middle) / sd, nearest=True)
    low = problem.rng().permutation(np.flatnonzero(~walled))
    failed = np.mean(~(far.values[walled] < 0)) if walled.any() else 0
    failure_rate = failed * getattr(stored.outcome, "num_invalid", 0) / stored.num_evaluations
    far = far.rows(recognition.by_turns(count, np.flatnonzero(walled)[walls], low))
    floor = values.min() - _NO_MASS
    return recognition.changed_far(evaluate, far.x, far.values, floor, stored.noise, failure_rate)


def other_model(problem: Problem, stored: Lasting, aux: Record | None, mark: Record | None) -> str:
    """Describe a change that matters, if there is one. These evaluations are not counted."""
    if (near := near_points(stored)) and (found := _other_values(problem, stored, near)):
        return found
    if aux and aux != (aux_structure(problem) or aux):
        return "the names or shapes in `aux`"
    if (outcome := stored.outcome) and outcome.kept and (kept := outcome.kept[0]).aux:
        rows = np.flatnonzero(is_valid(kept.values))[:_FEWEST]
        first, second = (problem.evaluate_outputs(outcome.draws[0][rows]) for _ in range(2))
        valid = is_valid(first.values) & is_valid(second.values)
        leaves = (one.select(valid).aux for one in (kept.select(rows), first, second))
        for then, now, again in zip(*leaves, strict=False):
            if recognition.leaf_changed(then, now, again, problem.tolerance / 4):
                return "the values in `aux`"
    changed = stored.trace and mark and recognition.differ(stored.trace, mark)
    return "logdensity (its operations, its data or its `aux`)" if changed else ""
