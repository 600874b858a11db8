"""Run `sample` and `fit` on random fits, and count how often each is converged and wrong."""

import functools
import warnings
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
        first = rcadjax.sample(seed, model, task.start, **options)
        more = rcadjax.sample(seed, model, task.start, num_draws=_DRAWS, **options)
    draws = more.draws.reshape(-1, len(task.start))
    return more.converged, draws, first.num_evaluations, more.log_evidence, more.log_evidence_error


@functools.partial(jax.jit, static_argnums=0)
def _compiled(model: kinds.Model, seed: Any, data: Any, start: Any) -> rcadjax.Fit:
    return rcadjax.fit(seed, lambda x: model.logdensity(x, data), start, bounds=model.bounds)


def _fit(seed: int, task: kinds.Task) -> tuple[Any, ...]:
    found = jax.device_get(_compiled(task.model, seed, task.data, task.start))
    return found.converged, found.positions, found.num_evaluations, found.log_evidence, np.nan


METHODS = {"sample": _sample, "fit": _fit}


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
