"""Refit the frame to the remembered evaluations, and enlarge it while that pays."""

import numpy as np

from rcadjax.frames import axes as linear
from rcadjax.frames import fitting, polish
from rcadjax.inference.adapt import rebase
from rcadjax.inference.problem.problem import Problem
from rcadjax.inference.state import Learning, Level, Run

_FLOW_LIMIT = 128  # coordinates; a draw from a flow costs their cube
_TURN_FROM = 32  # with fewer, the fit finds the marginals' axes by itself
_STEPS = {Level.AFFINE: 300, Level.MARGINALS: 1000, Level.TURNED: 1000, Level.FLOW: 2000}
_DIAGONAL_STEPS = 400  # enough where each coordinate is fitted apart from the rest
_PROGRESS = 0.7  # a fit that cuts the residual by less has exhausted its level
_WORTH = 0.85  # a flow must cut it to this share to be kept
_FAILED_FLOW = 0.3  # a residual at which a flow along other axes is tried
_POOR_FLOW = 0.2  # a residual at which a flow that the particles have outgrown is begun again
# A target fitted to this squared residual for each coordinate gets so many sweeps with no network.
_NEAR_GAUSSIAN, _WITHOUT_NETWORK = 0.008, 40
_FAR_FROM_GAUSSIAN = 0.016  # the same, for a target so large that each fit of a flow is slow


def has_enough_data(problem: Problem, learning: Learning) -> bool:
    d = problem.dimension
    unknowns = d * (d + 3) // 2 if d <= rebase.DENSE_FIT else 6 * d
    return int(learning.memory.count) >= min(1.5 * unknowns, len(learning.memory.values))


def next_level(problem: Problem, run: Run) -> Level:
    assert run.learning is not None
    level, d = Level(run.learning.level), problem.dimension
    if level == Level.LAPLACE or problem.method != "auto":
        return Level.AFFINE
    if not run.learning.exhausted:
        return level
    if level == Level.AFFINE:
        return Level.MARGINALS
    if level == Level.MARGINALS and _TURN_FROM < d <= linear.DENSE_LIMIT:
        return Level.TURNED
    misfit = run.learning.residual**2 / d
    if d > rebase.DENSE_FIT:
        worthwhile = d <= _FLOW_LIMIT and misfit > _FAR_FROM_GAUSSIAN
    else:
        worthwhile = d > 1 and (misfit > _NEAR_GAUSSIAN or run.steps >= _WITHOUT_NETWORK)
    return Level.FLOW if worthwhile and run.steps >= run.learning.retry else level


def refit(problem: Problem, run: Run) -> Run:
    assert run.learning is not None
    level, rng = next_level(problem, run), problem.rng(run.tick)
    before, unchanged = run.learning, run
    if level == Level.TURNED != before.level:
        run = rebase.turned(problem, run)
    if level == Level.FLOW != before.level:
        run = _best_new_flow(problem, run, rng)
    else:
        diagonal = problem.dimension > rebase.DENSE_FIT and level != Level.FLOW
        steps = _DIAGONAL_STEPS if diagonal else _STEPS[level]
        run = _fitted(problem, run, level, steps, rng)
        if level == Level.FLOW and _residual(run) > _POOR_FLOW and rebase.has_left_its_frame(run):
            run = min(run, _best_new_flow(problem, run, rng), key=_residual)
    if level == Level.FLOW and _residual(run) > _FAILED_FLOW and run.steps >= before.retry:
        turned = _best_of(problem, rebase.with_turned_flows(problem, run, rng), rng)
        run = min(run, turned, key=_residual).with_learning(retry=2 * run.steps)
    assert run.learning is not None
    if level == Level.FLOW != before.level and not _residual(run) < _WORTH * before.residual:
        return unchanged.with_learning(retry=2 * run.steps)
    if level == Level.TURNED != before.level and not _residual(run) < before.residual:
        return unchanged.with_learning(level=level)
    exhausted = level == Level.AFFINE or _residual(run) > _PROGRESS * before.residual
    run = run.with_learning(level=level, exhausted=exhausted)
    if level != Level.FLOW:
        return rebase.recentred(problem, run)
    return _polished(problem, run) if before.level == Level.FLOW else run  # one fit often does


def _best_new_flow(problem: Problem, run: Run, rng: np.random.Generator) -> Run:
    """Models mostly list the parameters that govern the rest either first or last. Try both."""
    order = np.arange(problem.dimension)
    return _best_of(
        problem, [rebase.with_new_flow(problem, run, way, rng) for way in (order, order[::-1])], rng
    )


def _best_of(problem: Problem, trials: list[Run], rng: np.random.Generator) -> Run:
    steps = _STEPS[Level.FLOW]
    halfway = [_fitted(problem, trial, Level.FLOW, steps // 2, rng) for trial in trials]
    return _fitted(problem, min(halfway, key=_residual), Level.FLOW, steps, rng)


def _residual(run: Run) -> float:
    assert run.learning is not None
    return run.learning.residual


def _fitted(problem: Problem, run: Run, level: Level, steps: int, rng: np.random.Generator) -> Run:
    assert run.learning is not None and run.particles is not None
    warp, residual = problem.on_one_device(
        fitting.fit,
        run.learning.warp,
        run.learning.memory,
        run.particles.y,
        run.particles.value,
        np.asarray(level >= Level.MARGINALS, run.particles.y.dtype),
        np.int32(steps),
        rng.integers(2**32, dtype=np.uint32),
    )
    return run.with_learning(warp=warp, residual=float(residual))


def _polished(problem: Problem, run: Run) -> Run:
    assert run.learning is not None and run.particles is not None
    if problem.dimension > polish.MOST_COORDINATES:
        return run
    data = run.learning.memory, run.particles.y, run.particles.value
    return run.with_learning(warp=problem.on_one_device(polish.polish, run.learning.warp, *data))
