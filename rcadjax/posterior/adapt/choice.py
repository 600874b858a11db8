"""What to do about a window that has not passed: wait, refit, walk, or give up.

Fitted frames spare evaluations, and walks spare seconds. A run walks first if that could be
quicker, turns to fits when its forecast says that it is not, and falls back on walks if no frame
fits.
"""

import enum

import numpy as np

from rcadjax.posterior.adapt import cost, covers, kernel, walks
from rcadjax.posterior.adapt.state import Learning
from rcadjax.posterior.checks import mixing, verdict
from rcadjax.posterior.checks.case import Case
from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.search.state import Way

_GIVE_UP = 150  # typical autocorrelation times, after which some direction is plainly far slower
_FEWEST_SWEEPS = 400  # before giving up
# A frame that has stopped gaining does not fit if so few independent proposals are accepted, once
# every kind has had the sweeps to be tried; or if it has still not passed after many more.
_POOR, _TRIED, _TOO_LONG = 0.35, 8, 100
_SOON = 3  # times the sweeps so far, within which a forecast is worth waiting for
_MOST_TRIES = 3  # of fits, each begun afresh
_LAST_RESORT = 10  # times the cost so far, which walks may be expected to add rather than give up


class Choice(enum.Enum):
    WAIT = enum.auto()
    REFIT = enum.auto()
    WALK = enum.auto()
    RETUNE = enum.auto()  # a walk's steps and frames
    TURN_TO_FITS = enum.auto()  # with new particles
    TURN_TO_COVER = enum.auto()
    FALL_BACK = enum.auto()
    GIVE_UP = enum.auto()


def _most_sweeps(problem: Problem) -> int:
    return 2000 + 50 * problem.dimension


def _has_run_long(problem: Problem, now: Learning, case: Case) -> bool:
    most = np.clip(_GIVE_UP * case.typical_time, _FEWEST_SWEEPS, _most_sweeps(problem))
    return bool(now.age > most)


def _patience(problem: Problem, now: Learning, sweeps: int) -> float:
    """Wait on a window while that should cost less than a change, or than the sweeps before it."""
    allowed = max(cost.patience(problem, now, kernel.cost(now)), now.age - sweeps)
    return max(allowed - sweeps / 2, allowed / 3)  # a forecast that does not fall loses credit


def _with_frames(problem: Problem, now: Learning, case: Case, left: float) -> Choice:
    # Fits grow rarer, since a run that needs many has little to gain from each.
    sweeps = int(case.window.sweeps)
    if sweeps <= now.age // 8 or left <= _patience(problem, now, sweeps):
        return Choice.WAIT
    if covers.leads(now):
        return Choice.REFIT
    if now.search.way == Way.FALLBACK or cost.walks_first(problem, now):
        return Choice.WALK
    if covers.outdoes_fits(now):
        return Choice.TURN_TO_COVER
    walking, sweep = cost.of_walking(problem), cost.of_sweep(problem, kernel.cost(now))
    spent = cost.of_fits(problem, now) + now.age * sweep
    if _has_run_long(problem, now, case):
        affordable = walking < _LAST_RESORT * spent and not now.move.kicks
        return Choice.FALL_BACK if affordable else Choice.GIVE_UP
    poor = case.window.mean_jumps[0] < _POOR
    if not now.stalled or now.age <= (_TRIED if poor else _TOO_LONG) or now.move.kicks:
        return Choice.REFIT
    if walking < spent:
        return Choice.FALL_BACK
    # A bad fit strands particles, which then spoil every later fit. Each try gets twice as long.
    stranded = poor and left > _SOON * now.age and not covers.is_needed(now)
    due = now.search.tries < _MOST_TRIES and now.age > 2 * _TRIED * 2**now.search.tries
    return Choice.TURN_TO_FITS if stranded and due else Choice.REFIT


def _with_walks(problem: Problem, now: Learning, case: Case) -> Choice:
    """Windows double in length, unless one looks like passing sooner."""
    sweeps = int(case.window.sweeps)
    if now.age <= walks.SETTLING:
        return Choice.RETUNE if 2 * sweeps >= now.age else Choice.WAIT
    if not (mixing.is_due(case.window) and case.window.earlier_sweeps):
        return Choice.WAIT
    if now.search.way == Way.FIRST and verdict.first_failure(case) is None:
        return Choice.TURN_TO_FITS  # what is lacking lies where no particle walks
    found = mixing.forgetting(case.window)
    needed = mixing.time_to_forget(found, sweeps)
    left = max(needed - sweeps, sweeps)
    if now.search.way == Way.FIRST:
        # Fits take far longer than usual where walks are slow, and early forecasts are gloomy.
        stake = min(now.steps, max(now.steps, needed - sweeps) / _LAST_RESORT)
        if cost.of_walking(problem, stake) > cost.of_fits(problem, now):
            return Choice.TURN_TO_FITS
    elif _has_run_long(problem, now, case) and now.age + left > 2 * _most_sweeps(problem):
        return Choice.GIVE_UP
    if needed < sweeps / 2:  # an early drift or stray would take long to fade from this window
        return Choice.RETUNE
    # Once the particles have settled, new steps would be no better.
    patience = _SOON if found.drift.max() <= case.tolerance else 1
    promising = left < patience * now.age and not len(walks.outliers(found))
    return Choice.WAIT if 2 * sweeps < now.age or promising else Choice.RETUNE


def choose(problem: Problem, now: Learning, case: Case, left: float) -> Choice:
    """`left` is the checks' forecast of the sweeps until the window passes."""
    if now.move.walk is None:
        return _with_frames(problem, now, case, left)
    return _with_walks(problem, now, case)
