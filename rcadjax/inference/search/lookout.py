"""Follow up a point that lies far above what the frame predicts. It may lead to another mode."""

import dataclasses

import numpy as np

from rcadjax.inference.problem.problem import Problem
from rcadjax.inference.search import peaks as known
from rcadjax.inference.search import scouts
from rcadjax.inference.state import Run, Stage

FAR_ABOVE = 5.0  # in the log-density
_SHARE = 0.05  # of all evaluations, which may go on fruitless follow-ups while the frame is learned


def after_sweep(problem: Problem, run: Run, decisive: bool) -> Run:
    """Look into the last sweep's surprises, always if the run is about to be judged on it."""
    assert run.learning is not None and run.frame is not None
    if not decisive and run.fruitless > _SHARE * problem.spent:
        return run
    surprises = run.learning.window.surprises
    assert surprises is not None
    y = np.asarray(surprises.y, np.float64)[np.asarray(surprises.excess) > FAR_ABOVE]
    return follow(problem, run, run.frame.centre + run.frame.stretch(y))


def follow(problem: Problem, run: Run, u: np.ndarray) -> Run:
    """If one of these points leads to a new mode with mass, go back to the search with it."""
    if run.merged or not len(u):
        return run
    before, spent = run, problem.spent
    with problem.exploring():
        values = problem.evaluate(u)
        u, values = u[np.isfinite(values)], values[np.isfinite(values)]
        away = known.homes(problem, run.peaks, u, values, run.roughness) < 0
        ends = scouts.climb(problem, run.peaks, u[away], values[away], run.roughness)
        if len(ends.u):
            run = known.admit(problem, run, ends.u[0], float(ends.values[0]))
    if known.has_new_mode(before, run):
        return _begin_again(run)
    return run.replace(fruitless=run.fruitless + problem.spent - spent)


def _begin_again(run: Run) -> Run:
    """The particles stay where they are, but the frames and any draws were of part of the mass."""
    assert run.frame is not None
    y = run.particles.y if run.particles is not None else run.measuring and run.measuring.chains.y
    return run.replace(
        stage=Stage.SEARCH,
        scouting=dataclasses.replace(run.scouting, quiet=0),
        origins=run.frame.centre + run.frame.stretch(np.asarray(y, np.float64)),
        particles=None,
        learning=None,
        measuring=None,
        modes=(),
        outputs=None,
        draws=(),
        kept=(),
        best=None,
        bias=None,
        obstacle="the search for modes had not finished",
    )
