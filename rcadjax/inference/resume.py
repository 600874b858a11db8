"""When `sample` saves, and whether a checkpoint belongs to the call that finds it."""

import os
import time
from typing import Any

import numpy as np

from rcadjax.inference.problem import Problem
from rcadjax.inference.state import Tuning
from rcadjax.storage.checkpoint import Saved, Store, describe_layout, digest

_SHORTEST_INTERVAL = 2.0  # seconds
_WORK_PER_SAVE = 20  # so that saving takes at most a twentieth of the time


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
    }


class Keeper:
    """Keeps one call's state in a checkpoint folder. With no path it does nothing."""

    def __init__(self, problem: Problem, path: str | os.PathLike[str] | None) -> None:
        self._problem, self._store = problem, None if path is None else Store(path)
        self._saved: tuple[int, bool] | None = None
        self._stage, self._due = "", 0.0

    def resume(self) -> Tuning:
        saved = None if self._store is None else self._store.latest()
        if saved is None or not saved.state.tick:
            self.save(Tuning())  # a folder that cannot be written should fail before the work
            return Tuning()
        differences = [
            name
            if name in ("bounds", "initial_position", "structure")
            else f"{name} (was {saved.settings[name]}, now {value})"
            for name, value in _settings(self._problem).items()
            if saved.settings[name] != value and not (name == "dtype" and self._problem.on_host)
        ] or self._model_differences(saved.state)
        if differences:
            raise ValueError(
                "The checkpoint belongs to another run, which differs in "
                f"{', '.join(differences)}. It has been left as it is. Use the same arguments, or "
                "another `checkpoint` path."
            )
        self._saved = saved.state.tick, saved.final is not None
        return saved.state

    def _model_differences(self, state: Tuning) -> list[str]:
        """Evaluate the model at a few points whose values were saved. These are not counted."""
        if not state.witness:
            return []
        then, now = state.witness["values"], self._problem.evaluate(state.witness["u"])
        slack = 30 * self._problem.precision * (1 + np.abs(then)) + 10 * state.roughness + 1e-6
        changed = np.flatnonzero(np.isfinite(then) & ~(np.abs(now - then) <= slack))
        return [
            f"logdensity (was {then[i]:.9g} at a saved point, now {now[i]:.9g})"
            for i in changed[:1]
        ]

    def offer(self, state: Tuning) -> None:
        """Save if a stage has ended or enough time has passed. The draws never depend on this."""
        if state.stage != self._stage or time.monotonic() >= self._due:
            self.save(state)

    def save(self, state: Tuning, final: Tuning | None = None) -> None:
        if self._store is None or self._saved in (
            (state.tick, True),
            (state.tick, final is not None),
        ):
            return
        started = time.monotonic()
        self._store.save(Saved(_settings(self._problem), state, final))
        self._saved, self._stage = (state.tick, final is not None), state.stage
        spent = time.monotonic() - started
        self._due = time.monotonic() + max(_SHORTEST_INTERVAL, _WORK_PER_SAVE * spent)
