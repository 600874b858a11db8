"""The stages of a run in order: one more piece of work, and what to report."""

import numpy as np

from rcadjax.frames import axes as linear
from rcadjax.inference.adapt import learn, mixture, moves
from rcadjax.inference.checks import evidence
from rcadjax.inference.problem.problem import Problem
from rcadjax.inference.search import optimum, peaks, start
from rcadjax.inference.search import waves as search
from rcadjax.inference.state import Run, Stage
from rcadjax.inference.unadjusted import measure, step_size
from rcadjax.kernels.sampler import Sampler
from rcadjax.results.outcome import Evidence, Outcome, Weighed
from rcadjax.results.outputs import Outputs
from rcadjax.results.result import sentences

METHODS = ("auto", *step_size.METHODS)


def advance(problem: Problem, run: Run) -> Run:
    work = {
        Stage.CLIMB: start.advance,
        Stage.SEARCH: search.advance,
        Stage.PLACE: learn.begin,
        Stage.LEARN: learn.advance,
        Stage.MEASURE: measure.advance,
        Stage.BEST: optimum.advance,
        Stage.DRAW: learn.draw if problem.method == "auto" else measure.draw,
    }[Stage(run.stage)]
    # Absurd points are tried on purpose, and overflow is dealt with where it matters.
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        run = work(problem, run)
    run = run.replace(tick=run.tick + 1, num_evaluations=problem.spent, seen=problem.seen)
    finished = run.stage == Stage.DRAW and len(run.draws) >= problem.num_draws
    return run.replace(stage=Stage.DONE) if finished else run


def sampler(problem: Problem, run: Run) -> Sampler | None:
    if problem.method != "auto":
        return step_size.sampler(problem, run) if run.step_size else None
    return None if run.frame is None else moves.sampler(problem, run)


def _lacking(problem: Problem, run: Run) -> str:
    """What keeps an unfinished run from being all that was asked for, but for its best fit."""
    short = len(run.draws) < problem.num_draws
    return run.obstacle or f"only {len(run.draws)} of the draws had been taken" * short


def conclude(problem: Problem, run: Run) -> Outcome:
    obstacle = run.obstacle
    if run.stage != Stage.DONE:
        spent = f"`max_evaluations` ({problem.budget:,.0f}) ran out"
        if reason := _lacking(problem, run):
            obstacle = f"{spent}, and {reason}"
        else:
            short = f"{spent} before the best fit was found, so `best` is only the best draw"
            run = run.replace(remark=sentences(run.remark, short))
    found = run.evidence
    if obstacle := obstacle or run.doubt:
        found = Evidence()
    elif run.learning is not None:
        found = evidence.estimate(problem, run)
    return _outcome(problem, run, obstacle, found, mixture.weighed(problem, run), problem.spent)


def so_far(problem: Problem, run: Run) -> Outcome:
    """What `load` reports until the call returns."""
    stage = "about to end" if run.stage == Stage.DONE else f"still {run.stage}"
    obstacle = sentences(f"the run was {stage} when it was saved", _lacking(problem, run))
    with np.errstate(all="ignore"):
        return _outcome(problem, run, obstacle, Evidence(), None, run.num_evaluations)


def _outcome(
    problem: Problem, run: Run, obstacle: str, found: Evidence, modes: Weighed | None, spent: int
) -> Outcome:
    """A run with no draws yet gives its particles, or else draws from its best Gaussians."""
    draws, kept = run.draws[: problem.num_draws], run.kept[: problem.num_draws]
    if not draws:
        x, outputs = _ensemble(problem, run)
        draws, kept = (x,), (outputs,)
    bounds = np.array([problem.bounds.lower, problem.bounds.upper])
    return Outcome(
        draws=draws,
        obstacle=obstacle,
        remark=sentences(run.remark, run.caution),
        bias=run.bias,
        invalid_position=None if run.invalid is None else run.invalid.x[0],
        num_evaluations=spent,
        num_warmup_evaluations=run.num_warmup_evaluations,
        num_invalid=run.num_invalid,
        num_divergences=run.num_divergences,
        evidence=found,
        modes=modes,
        periods=np.where(
            np.isin(range(problem.dimension), problem.bounds.periodic), bounds, np.nan
        ),
        kept=kept,
        best=optimum.highest(
            run.best if run.draws else problem.seen.highest, optimum.of_draws(draws, kept)
        ),
    )


def _ensemble(problem: Problem, run: Run) -> tuple[np.ndarray, Outputs]:
    count = problem.num_particles
    unknown = Outputs.unknown(count, problem.layout.dtype)
    if run.measuring is not None:
        return measure.positions(problem, run), unknown
    if run.particles is not None and (placed := np.isfinite(run.particles.value)).any():
        rows = np.resize(np.flatnonzero(placed), count)
        outputs = unknown if run.outputs is None else run.outputs.select(rows)
        return np.asarray(run.particles.x)[rows], outputs
    given, rng = problem.start if run.origins is None else run.origins, problem.rng(run.tick)
    u = learn.resized(given, count)
    if len(given) == 1 and run.peaks:
        u = peaks.draws(peaks.massive(run.peaks), count, rng)
    elif len(given) == 1 and run.search and np.isfinite((climb := run.search.climb).best_score):
        u = climb.best_centre + linear.stretch(rng.standard_normal(u.shape), climb.best_axes)
    return problem.positions(u), unknown
