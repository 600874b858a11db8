"""The schedule of a whole climb: when it takes a Hessian, when it ends, and what it has found."""

import dataclasses
from typing import NamedTuple

import numpy as np

from rcadjax.base import USE_FLOAT64, AnyArray, namespace
from rcadjax.frames import axes as linear
from rcadjax.frames.bounds import Bounds
from rcadjax.inference.problem.problem import Problem
from rcadjax.inference.search import climb as climbs
from rcadjax.inference.search.climb import FIRST_SURVEYS, PATIENCE, READY_TO_TURN, SETTLED, Climb
from rcadjax.inference.state import Peak, Search

_MOST_ROUNDS = 400
_SUMMIT_ROUNDS, _SUMMIT_GAIN = 60, 0.003
_LARGEST_MISFIT = 10.0


class Ending(NamedTuple):
    fault: str = ""  # why the target has no distribution, if so
    rising: bool = False


def advance(problem: Problem, search: Search) -> tuple[Search, Ending | None]:
    """One round."""
    d = problem.dimension
    climb = climbs.survey(problem.evaluate, search.climb)
    if search.rounds < FIRST_SURVEYS and climb.change > SETTLED and np.isinf(climb.gain):
        search = dataclasses.replace(search, climb=climbs.stay(climb), rounds=search.rounds + 1)
        return search, None
    settled = climb.change < SETTLED
    climb = climbs.read_line_search(climb, problem.evaluate(climbs.line_search(climb)))
    resting = search.resting + 1 if climb.gain < 0.1 * climb.span**2 else 0
    search = Search(
        climb,
        search.first_value,
        search.rounds + 1,
        search.since_turn + 1,
        search.turn_change,
        resting,
    )
    if not climb.stale and (ending := _escape(problem, search)):
        return search, ending

    # A Hessian costs d^2, so it waits until the rounds since the last have cost as much.
    due = search.since_turn * (2 * d + 64) >= d * d * (1 if d <= 64 else 3)
    whitened = search.turn_change < (SETTLED if d <= 64 else 1.5) and (
        d > 64 or search.since_turn <= 3
    )
    can_turn = 1 < d <= linear.DENSE_LIMIT and not (resting and (whitened or climb.misfit < 0.1))
    growing = climb.change > 1 and climb.limits.max() > 5
    if (
        (resting and settled and not can_turn)
        or (resting >= PATIENCE and not growing)
        or climb.stale >= (3 if resting and not growing else PATIENCE)
        or search.rounds >= _MOST_ROUNDS
    ):
        return search, Ending()
    if can_turn and ((resting and settled) or (due and climb.change < READY_TO_TURN)):
        climb = climbs.turn(problem.evaluate, climb)
        search = dataclasses.replace(
            search, climb=climb, since_turn=0, turn_change=float(climb.change)
        )
    return search, None


def summit(problem: Problem, climb: Climb) -> Climb:
    """Go on for height alone, until two rounds in a row gain next to nothing."""
    gain = np.inf
    for _ in range(_SUMMIT_ROUNDS):
        climb = climbs.survey(problem.evaluate, climb)
        climb = climbs.read_steps(climb, problem.evaluate(climbs.steps(climb)))
        if gain + climb.gain < _SUMMIT_GAIN * climb.span**2:
            break
        gain = climb.gain
    return climb


def peak(problem: Problem, climb: Climb) -> Peak:
    level = float(problem.evaluate(climb.best_centre[None])[0])
    # Importance sampling from a Gaussian that fits badly finds too little mass.
    margin = 2 * float(np.fmin(climb.misfit, _LARGEST_MISFIT))
    margin = max(margin, float(np.fmin(climb.misfit**2 / 2, problem.dimension / 4)))
    log_mass = float(climb.best_score) - np.log(climbs.NUM_DRAWS)
    if not np.isfinite(log_mass):  # walls on all sides hid the draws
        log_mass = level + linear.log_volume(climb.best_axes)
    height = float(climb.value)
    return Peak(
        climb.best_centre, climb.best_axes, level, climb.centre, height, float(log_mass), margin
    )


def check_resolution(problem: Problem, centre: np.ndarray, axes: np.ndarray) -> None:
    spread = linear.spread(axes)
    x = problem.positions(np.stack([centre - spread, centre + spread]))
    coarse = np.abs(x[1] - x[0]) < 4 * np.spacing(np.abs(x).max(0))
    if coarse.any():
        raise ValueError(
            f"Cannot sample: {problem.layout.dtype} cannot tell apart the likely values of "
            f"{problem.name(coarse.argmax())}, near {x[0, coarse.argmax()]:.9g}. If that is a "
            "bound, check the sign of `logdensity` and that it is proper there. Otherwise centre "
            f"and rescale that parameter.{'' if problem.precision < 1e-10 else f' {USE_FLOAT64}.'}"
        )


def horizon(bounds: Bounds, origin: AnyArray, dtype: np.dtype) -> AnyArray:
    """The size of an unconstrained coordinate beyond which only overflow can be holding it."""
    xp, reach = namespace(origin), 1e14 if dtype == np.float32 else 1e60
    return xp.where(bounds.logarithmic, 1e4, reach * xp.maximum(1, xp.abs(origin)))


def _escape(problem: Problem, search: Search) -> Ending | None:
    """Describe a direction in which the density never falls."""
    climb, origin = search.climb, problem.start[0]
    far = horizon(problem.bounds, origin, problem.layout.dtype)
    gone = np.maximum(np.abs(climb.centre), linear.spread(climb.axes)) > far
    own_value = climb.value - problem.bounds.constrain(climb.centre, np)[1]
    rising = own_value > 2 * abs(search.first_value) + 1e9 + 1e-3 * abs(climb.value)
    if gone.any() and not rising:
        points = np.stack([climb.centre, np.where(gone, origin, climb.centre)])
        there, back = problem.evaluate_raw(problem.positions(points))
        if not there > back + 1 + 30 * problem.precision * abs(back):
            names = ", ".join(problem.name(i) for i in np.flatnonzero(gone)[:5])
            return Ending(
                f"the log-density does not fall off along {names}, so it has no distribution "
                "there. Give that parameter a prior or `bounds`, or remove it"
            )
    if gone.any() or rising:
        return Ending(
            "`logdensity` keeps rising, most of all along "
            f"{problem.name(np.abs(climb.centre).argmax())}: it has reached {climb.value:.3g}. "
            "Check its sign: pass the log-density, -f, not the potential or loss f. If the sign is "
            "right, the density is improper",
            rising=True,
        )
    return None


def degenerate(problem: Problem, axes: np.ndarray) -> str:
    """Describe a direction in which the axes have stretched beyond what the dtype can hold."""
    if axes.ndim == 1:
        return ""
    _, lengths, directions = np.linalg.svd(axes / linear.spread(axes))
    if lengths[-1] > 30 * np.finfo(problem.layout.dtype).eps * lengths[0]:
        return ""
    weights = np.abs(directions[0])
    names = ", ".join(problem.name(i) for i in np.flatnonzero(weights > weights.max() / 2)[:5])
    return (
        f"the log-density does not fall off along a combination of {names}, as far as "
        f"{problem.layout.dtype} can tell. Give them priors, or use float64 if they have some"
    )
