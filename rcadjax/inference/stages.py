"""The stages of a run in order: one more piece of work, what is left, and what to report."""

import math

import numpy as np

from rcadjax.inference import checks, evidence, learn, moves, start
from rcadjax.inference.modes import mixture, search
from rcadjax.inference.problem import Problem
from rcadjax.inference.result import sentences
from rcadjax.inference.state import Evidence, Outcome, Run, Stage
from rcadjax.inference.unadjusted import measure, step_size
from rcadjax.kernels.sampler import Sampler

METHODS = ("auto", *step_size.METHODS)
_USUAL_SWEEPS = 10  # only for the progress bar


def advance(problem: Problem, run: Run) -> Run:
    work = {
        Stage.CLIMB: start.advance,
        Stage.SEARCH: search.advance,
        Stage.PLACE: learn.begin,
        Stage.LEARN: learn.advance,
        Stage.MEASURE: measure.advance,
        Stage.DRAW: learn.draw if problem.method == "auto" else measure.draw,
    }[Stage(run.stage)]
    # Absurd points are tried on purpose, and overflow is dealt with where it matters.
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return work(problem, run).replace(tick=run.tick + 1, num_evaluations=problem.spent)


def sampler(problem: Problem, run: Run) -> Sampler | None:
    if problem.method != "auto":
        return step_size.sampler(problem, run) if run.step_size else None
    return None if run.frame is None else moves.sampler(problem, run)


def evaluations_left(problem: Problem, run: Run) -> int:
    """A forecast for the progress bar."""
    draws = problem.num_draws - max(len(run.draws), 1)
    if (now := run.measuring) is not None:
        time = now.time * draws - now.elapsed
        if run.stage == Stage.MEASURE:
            time += max(now.next_check, now.time / checks.MOST_MEMORY)
        period = step_size.sampler(problem, run).estimator.period(problem.dimension)
        each = max(time / run.step_size, 1) * 2 * problem.dimension / period
    elif run.learning is not None:
        sweeps = math.ceil(run.learning.time) * draws
        sweeps += max(_USUAL_SWEEPS, run.steps // 2) * (run.stage == Stage.LEARN)
        each = sweeps * moves.cost(moves.sampler(problem, run), problem.dimension)
    else:
        each = _USUAL_SWEEPS + 2 * draws
    return round(each * problem.num_particles)


def conclude(problem: Problem, run: Run) -> Outcome:
    """A run that has not converged gives its ensemble as it stands."""
    obstacle = run.obstacle
    if run.stage != Stage.DONE:
        reason = obstacle or f"only {len(run.draws)} of the draws had been taken"
        obstacle = f"`max_evaluations` ({problem.budget:,.0f}) ran out, and {reason}"
    found = run.evidence
    if obstacle := obstacle or run.doubt:
        found = Evidence()
    elif run.learning is not None:
        found = evidence.estimate(problem, run)
    bounds = np.array([problem.bounds.lower, problem.bounds.upper])
    return Outcome(
        draws=run.draws or (_ensemble(problem, run),),
        obstacle=obstacle,
        remark=sentences(run.remark, run.caution),
        bias=run.bias,
        invalid_position=None if run.invalid is None else run.invalid.x[0],
        num_evaluations=problem.spent,
        num_warmup_evaluations=run.num_warmup_evaluations,
        num_invalid=run.num_invalid,
        num_divergences=run.num_divergences,
        evidence=found,
        modes=mixture.weighed(problem, run),
        periods=np.where(
            np.isin(range(problem.dimension), problem.bounds.periodic), bounds, np.nan
        ),
    )


def _ensemble(problem: Problem, run: Run) -> np.ndarray:
    if run.measuring is not None:
        return measure.positions(problem, run)
    if run.particles is not None:
        x = np.asarray(run.particles.x)
        return x[np.arange(problem.num_particles) % len(x)]
    u = problem.start if run.origins is None else run.origins
    return problem.positions(learn.resized(u, problem.num_particles))
