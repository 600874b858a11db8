"""Run `sample` and `fit` on random fits, and count how often each is converged and wrong."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import rcadjax
from experiments import output
from experiments.efficiency.shape import WRONG
from experiments.output import Row
from experiments.small_fits import grid, kinds

_DRAWS = 20  # from each of 1,000 particles
HEADER = (
    *("method", "fits", "converged", "and wrong", "worst score", "median evaluations"),
    *("log Z within 2 errors", "worst, in errors"),
)


def _sample(seed: int, task: kinds.Task) -> tuple[Any, ...]:
    model = rcadjax.host(functools.partial(task.model.logdensity, xp=np), vectorized=True)
    options: dict[str, Any] = {"bounds": task.model.bounds, "args": (task.data,)}
    with warnings.catch_warnings(action="ignore"):
        found = rcadjax.sample(seed, model, task.start, num_draws=_DRAWS, **options)
    draws, evidence = found.draws.reshape(-1, len(task.start)), found.log_evidence
    return found.converged, draws, found.num_evaluations, evidence, found.log_evidence_error


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(
    models: tuple[kinds.Model, ...], count: int, which: Any, seed: Any, data: Any, start: Any
) -> Any:
    """Each box becomes the unit one, so that all models of one size share a program."""

    def at(model: kinds.Model, unit: Any) -> Any:
        low, high = model.bounds
        return model.logdensity(low + (high - low) * unit, data)

    each = [functools.partial(at, model) for model in models]
    return rcadjax.fit(seed, lambda x: jax.lax.switch(which, each, x), start, count, (0, 1))


def _fit(seed: int, task: kinds.Task, count: int = 256) -> tuple[Any, ...]:
    (low, high), d = task.model.bounds, len(task.start)
    group = kinds.UNSEEN if task.model.name in kinds.UNSEEN else kinds.TUNING
    names = [name for name, kind in group.items() if len(kind.ranges) == d]
    models = tuple(kinds.Model(name, log) for name in names for log in (False, True))
    start = (task.start - low) / (high - low)
    found = jax.device_get(
        _compiled(models, count, models.index(task.model), seed, task.data, start)
    )
    draws = low + (high - low) * found.positions
    return found.converged, draws, found.num_evaluations, np.nan, np.nan


METHODS: dict[str, Callable[[int, kinds.Task], tuple[Any, ...]]] = {
    "sample": _sample,
    "fit": _fit,
    "large-fit": functools.partial(_fit, count=1000 * _DRAWS),
}


def rows(count: int, names: list[str], methods: list[str]) -> list[Row]:
    found: dict[str, list[Any]] = {method: [] for method in methods}
    for number in range(count):
        task = kinds.draw(number, names)
        exact, log_evidence = task.model.truth(task.data)
        for method in methods:
            converged, draws, evaluations, own, error = METHODS[method](number, task)
            score = grid.score(draws, exact, task.model.is_flat)
            found[method].append((converged, score, evaluations, abs(own - log_evidence) / error))
    output.print_row(*HEADER, header=True)
    return [_row(method, np.array(found[method], float)) for method in methods]


def _row(method: str, found: np.ndarray) -> Row:
    _, scores, _, misses = found[found[:, 0] > 0].T
    wrong, evaluations = int((scores > WRONG).sum()), float(np.median(found[:, 2]))
    cells = len(found), len(scores), wrong, f"{scores.max(initial=0):.1f}", f"{evaluations:,.0f}"
    stated = np.isfinite(misses).any()
    evidence = ((misses < 2).sum(), f"{np.nanmax(misses):.1f}") if stated else ("", "")
    output.print_row(method, *cells, *evidence)
    return {"converged": len(scores), "wrong": wrong, "evaluations": evaluations}
