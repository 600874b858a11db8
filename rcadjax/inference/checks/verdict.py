"""Apply the checks to the present window: how far it is from passing, and what is in the way."""

import math

import numpy as np

from rcadjax.inference.adapt import mixture, moves
from rcadjax.inference.checks import mixing as checks
from rcadjax.inference.checks.window import Window
from rcadjax.inference.problem.problem import Problem
from rcadjax.inference.state import Level, Run

_FIRST_JUDGEMENT, _GROWTH = 8, 1.5  # of a window, for forgetting
_STUCK = 3.0  # a log-weight at which a particle stays put for some twenty sweeps
# Doubt of a flow's tails, in units of the tolerance, and for how many sweeps it calls for fits.
# After that it may be a cliff, and only proposals that fall short gradually still count.
_DOUBTS = ((1, 26), (3, 60))


def judge(problem: Problem, run: Run, window: Window) -> tuple[Run, float]:
    """Note what keeps the window from passing, and forecast the sweeps until it does."""
    run, left = _mixing(problem, run, window)
    assert run.particles is not None
    if not left and (lost := int((~np.isfinite(run.particles.value)).sum())):
        return run.replace(obstacle=f"{lost} particles had found no valid point"), 1
    if not left and run.modes and (obstacle := mixture.unweighed(problem, run)):
        return run.replace(obstacle=obstacle), math.inf
    return run, left


def _mixing(problem: Problem, run: Run, window: Window) -> tuple[Run, float]:
    assert run.learning is not None and run.frame is not None and run.particles is not None
    learning, sweeps = run.learning, int(window.sweeps)
    if obstacle := _doubtful_tail(problem, run, window):
        return run.replace(obstacle=obstacle), math.inf
    # More particles resolve a smaller error, so they are held to one.
    tolerance = problem.tolerance * math.sqrt(problem.num_learners / len(run.particles.y))
    # The weights of a curved tail are found out more slowly. Among modes, a tail's share of the
    # whole variance understates its share of its own mode's.
    if learning.level == Level.FLOW or run.modes:
        tolerance /= 2
    renewal = checks.renewal(window, 0 if learning.move.kicks else learning.move.odds[0], tolerance)
    if not renewal.sweeps_left:
        return run.with_learning(time=float(renewal.time)), 0

    if run.steps < _FIRST_JUDGEMENT * _GROWTH:
        slowest = problem.name_along(run.frame.axes, renewal.missing.argmax())
        run = run.replace(obstacle=f"the ensemble had not been shown to cover {slowest}")

    time = moves.typical_time(learning.move, window) - 1
    mostly_renewed = learning.level == Level.FLOW and time < 2
    time = max(time, learning.time if learning.earlier_sweeps else 1)
    if sweeps >= max(_FIRST_JUDGEMENT, _GROWTH * learning.earlier_sweeps):
        if learning.earlier_sums is not None:
            found = checks.forgetting(window, learning.earlier_sums, learning.earlier_sweeps)
            time = float(found.memory.max()) * sweeps
            obstacle = _not_forgotten(problem, run, found)
            if not obstacle:
                return run.with_learning(time=time), 0
            run = run.replace(obstacle=obstacle)
            if found.memory.max() <= checks.MOST_MEMORY:  # so more of this window would not help
                time = math.inf
        run = run.with_learning(earlier_sums=window.sums, earlier_sweeps=sweeps, time=time)
    assert run.learning is not None and window.surprises is not None
    if mostly_renewed and window.surprises.excess[1] > _STUCK:
        return run, float(renewal.sweeps_left)  # that particle will not be seen to forget
    due = _GROWTH * max(run.learning.earlier_sweeps, _FIRST_JUDGEMENT)
    return run, min(
        float(renewal.sweeps_left), max(time / checks.MOST_MEMORY, due, sweeps + 1) - sweeps
    )


def _not_forgotten(problem: Problem, run: Run, found: checks.Forgetting) -> str:
    def name(scores: np.ndarray) -> str:
        assert run.frame is not None
        return problem.name_along(run.frame.axes, scores[1:].argmax() % problem.dimension)

    advice = (
        "The target may be improper, split into separate modes, or too heavy-tailed or curved for "
        "the frame. Give weak parameters priors or `bounds`, or write any hierarchy in non-centred "
        "form"
    )
    if found.memory.max() > checks.MOST_MEMORY:
        return f"particles had not forgotten where they started in {name(found.memory)}. {advice}"
    if found.drift.max() > problem.tolerance:
        return f"the ensemble was still drifting in {name(found.drift)}. {advice}"
    if found.strays.any():
        worst = name(found.strays + found.memory)
        return f"some particles were stuck apart from the rest, most of all in {worst}. {advice}"
    return ""


def _doubtful_tail(problem: Problem, run: Run, window: Window) -> str:
    """Each further fit of a flow follows a narrow neck or ridge a little further."""
    assert run.learning is not None and run.frame is not None
    if run.learning.level != Level.FLOW or window.sweeps < 2:
        return ""
    whole, gradual = checks.doubt(window)
    fresh = any(whole > most * problem.tolerance and run.steps < until for most, until in _DOUBTS)
    if not fresh and not gradual > checks.lasting_doubt(problem.tolerance):
        return ""
    name = problem.name_along(run.frame.axes, window.missed[0].argmax())
    return (
        f"the frame had not followed the tail of {name}, which may narrow to a neck or a ridge. "
        "Write any hierarchy in non-centred form, or give that parameter a tighter prior"
    )
