"""What each kind of work costs, in seconds. No clock is read, so a call always draws the same.

The constants were measured on two CPU cores. Only their rough sizes matter.
"""

from rcadjax.posterior.adapt.state import Learning
from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.search.state import Way

_SWEEP, _SWEEP_ENTRY = 0.008, 2e-7  # a sweep's return to Python, and each coordinate in it
_STEP, _STEP_ENTRY = 3e-8, 3e-9  # one move of a walk, and each coordinate in it
_DRAFT_ENTRY = 1e-6  # what a draft adds to a sweep, for each coordinate and frame
_COMPILING_WALK, _COMPILING_SWEEP, _COMPILING_FIT = 1.0, 2.0, 6.0
_FIT, _FIT_COORDINATE = 0.3, 0.02  # one fit of one frame
_GROWTH = 0.5  # of a cover, beside evaluations that match a short window's
_USUAL_FITS = 12  # in a run
BEST_TIME = 10  # moves of a walk for each coordinate in an autocorrelation time, on a Gaussian
_WINDOWS = 20  # autocorrelation times to settle, and then to pass
FEWEST_SWEEPS = 8  # in which a new window passes
_LONGEST_WAIT = 20  # sweeps. A first frame that needs more may be far too narrow somewhere


def _overhead(problem: Problem) -> float:
    return _SWEEP + _SWEEP_ENTRY * problem.dimension * problem.num_learners


def _step(problem: Problem) -> float:
    each = max(problem.evaluation_time, problem.scarcity) + _STEP + _STEP_ENTRY * problem.dimension
    return each * problem.num_learners


def of_sweep(problem: Problem, evaluations: int) -> float:
    """With so many evaluations for each particle."""
    return _overhead(problem) + evaluations * _step(problem)


def is_short(problem: Problem, now: Learning) -> bool:
    """Whether a draft of the sweep's programs has yet cost less than compiling them well would."""
    parts = len(now.modes) * (1 + now.is_fitted) + 10 * now.search.second.share
    entries = len(now.particles.y) * problem.dimension * parts
    return (now.steps + FEWEST_SWEEPS) * entries * _DRAFT_ENTRY < _COMPILING_SWEEP


def walk_length(problem: Problem) -> int:
    """Twice as long as the rest of a sweep, or what lets a short window pass on a Gaussian."""
    return max(int(2 * _overhead(problem) / _step(problem)), BEST_TIME * problem.dimension // 3)


def walking_evaluations(problem: Problem, sweeps: float = 0) -> float:
    """Until the checks pass, given a forecast of the sweeps, or else at the least."""
    count = walk_length(problem)
    sweeps = max(sweeps, _WINDOWS * max(BEST_TIME * problem.dimension / count, 1))
    return sweeps * (count + 2) * max(problem.num_particles, problem.num_learners)


def of_walking(problem: Problem, sweeps: float = 0) -> float:
    each = walk_length(problem) + 2
    evaluations = walking_evaluations(problem, sweeps)
    return evaluations / (each * problem.num_learners) * of_sweep(problem, each)


def of_fits(problem: Problem, now: Learning, count: int = _USUAL_FITS) -> float:
    each = (_FIT + _FIT_COORDINATE * problem.dimension) * len(now.modes)
    return _COMPILING_FIT * (not now.is_fitted) + count * each


def walks_first(problem: Problem, now: Learning) -> bool:
    untried = now.search.way == Way.FIRST and not now.is_fitted
    return untried and of_walking(problem) < of_fits(problem, now)


def patience(problem: Problem, now: Learning, evaluations: int) -> float:
    """The sweeps that cost as much as the cheapest change would, with the window after it."""
    if now.search.second.leads:  # its tails leave no place far too narrow
        return min(2 * FEWEST_SWEEPS + _GROWTH / of_sweep(problem, evaluations), 2 * _LONGEST_WAIT)
    if now.is_fitted or now.search.way != Way.FIRST:
        return _LONGEST_WAIT if now.stalled else FEWEST_SWEEPS  # a like fit has a like window
    change = _COMPILING_WALK if walks_first(problem, now) else of_fits(problem, now, 1)
    return min(FEWEST_SWEEPS + change / of_sweep(problem, evaluations), _LONGEST_WAIT)
