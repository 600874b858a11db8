"""The schedules of a whole climb: when it takes a Hessian, and when it ends."""

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax import loops
from rcadjax.base import AnyArray, Array, T, namespace
from rcadjax.density import axes as linear
from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.search import climb as climbs
from rcadjax.posterior.search import improper
from rcadjax.posterior.search.climb import Climb, Evaluate
from rcadjax.posterior.search.state import Ascent, Peak

_FIRST_SURVEYS = 4  # the most spent on the scales at the start before a step is taken
_PATIENCE = 12  # rounds without a better Gaussian, or without a gain
_SETTLED = 0.5  # a log-change of the axes below which they count as unchanged
_READY_TO_TURN = 2.0  # the same, below which a whole Hessian can be taken along them
_MOST_ROUNDS = 400
_SHORTEST_LEG, _LONGEST_LEG = 3, 16  # rounds between two Hessians, on a fixed schedule
_LARGEST_MISFIT = 10.0


def begin(problem: Problem, u: np.ndarray, value: float, axes: np.ndarray | None = None) -> Climb:
    draws = problem.rng().standard_normal((climbs.NUM_DRAWS, problem.dimension))
    climb = climbs.begin(u, np.float64(value), problem.precision, draws)
    return climb if axes is None else climb.replace(axes=axes)


def _needs_scales(surveyed: Climb, rounds: AnyArray) -> AnyArray:
    has_not_moved = namespace(surveyed.gain).isinf(surveyed.gain)
    return (rounds < _FIRST_SURVEYS) & (surveyed.change > _SETTLED) & has_not_moved


def advance(problem: Problem, evaluate: Evaluate, now: Ascent) -> Ascent | Peak:
    """One round. It raises `Unconverged` if the target has no distribution."""
    d, climb = problem.dimension, climbs.survey_with_noise(evaluate, now.climb)
    if _needs_scales(climb, now.rounds):
        return now.replace(climb=climbs.stay(climb), rounds=now.rounds + 1)
    settled, climb = climb.change < _SETTLED, climbs.line_search_with_score(evaluate, climb)
    resting = now.resting + 1 if climb.gain < 0.1 * climb.span**2 else 0
    now = Ascent(
        climb, now.first_value, now.rounds + 1, now.since_turn + 1, now.turn_change, resting
    )
    if not climb.stale:
        improper.check_falls(problem, now)

    # A Hessian costs d^2, so it waits until the rounds since the last have cost as much.
    due = now.since_turn * climbs.round_cost(d) >= d * d * (1 if d <= 64 else 3)
    whitened = now.turn_change < (_SETTLED if d <= 64 else 1.5) and (d > 64 or now.since_turn <= 3)
    can_turn = 1 < d <= linear.DENSE_LIMIT and not (resting and (whitened or climb.misfit < 0.1))
    growing = climb.change > 1 and climb.limits.max() > 5
    if (
        (resting and settled and not can_turn)
        or (resting >= _PATIENCE and not growing)
        or climb.stale >= (3 if resting and not growing else _PATIENCE)
        or now.rounds >= _MOST_ROUNDS
    ):
        return _peak(problem, evaluate, climb)
    if can_turn and ((resting and settled) or (due and climb.change < _READY_TO_TURN)):
        climb = climbs.turn(evaluate, climb)
        return now.replace(climb=climb, since_turn=0, turn_change=float(climb.change))
    return now


def _settled(evaluate: Evaluate, climb: Climb) -> Climb:
    """With the scales of the place where it stands."""
    for _ in range(_PATIENCE):
        if climb.change < _SETTLED:
            break
        climb = climbs.stay(*climbs.survey(evaluate, [climb]))
    return climb


def _peak(problem: Problem, evaluate: Evaluate, climb: Climb) -> Peak:
    improper.check_axes(problem, climb.best_axes)
    level = float(evaluate(climb.best_centre[None])[0])
    # Importance sampling from a Gaussian that fits badly finds too little mass.
    margin = 2 * float(np.fmin(climb.misfit, _LARGEST_MISFIT))
    margin = max(margin, float(np.fmin(climb.misfit**2 / 2, problem.dimension / 4)))
    log_mass = float(climb.best_score) - np.log(climbs.NUM_DRAWS)
    if not np.isfinite(log_mass):  # walls on all sides hid the draws
        log_mass = level + linear.log_volume(climb.best_axes)
    centre, axes, height = climb.best_centre, climb.best_axes, float(climb.value)
    predicted = level - np.sum(linear.shrink(climb.centre - centre, axes) ** 2) / 2
    tip = _settled(evaluate, climb).axes if height > predicted + 1 else None
    return Peak(centre, axes, level, climb.centre, height, float(log_mass), margin, tip)


def summit(evaluate: Evaluate, climb: Climb, rounds: int, least_gain: float) -> Climb:
    """Go on for height alone, until two rounds in a row gain less than that between them."""
    for _ in range(rounds):
        gain = climb.gain
        (climb,) = climbs.line_search(evaluate, climbs.survey(evaluate, [climb]), climbs.LADDER)
        if gain + climb.gain < least_gain * climb.span**2 and climb.change < _SETTLED:
            break
    return climb


def _choose(condition: Array, chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _leg_length(d: int) -> int:
    return int(np.clip(d * d // climbs.round_cost(d), _SHORTEST_LEG, _LONGEST_LEG))


def fixed(evaluate: Evaluate, climb: Climb, legs: int) -> Climb:
    """With no decisions in Python: so many legs, each a Hessian and then a few rounds."""
    d = len(climb.centre)

    def onward(climb: Climb, after: Climb) -> Climb:
        """A climb that has ended is held still, and so is one that would overflow."""
        sound = jnp.isfinite(after.axes).all() & jnp.isfinite(after.centre).all()
        return _choose(sound & (climb.stale < _PATIENCE), after, climb)

    def one_round(climb: Climb, number: Array) -> tuple[Climb, None]:
        seen = climbs.survey_with_noise(evaluate, climb)
        moved = climbs.line_search_with_score(evaluate, seen)
        return onward(climb, _choose(_needs_scales(seen, number), climbs.stay(seen), moved)), None

    def leg(climb: Climb, numbers: Array) -> tuple[Climb, None]:
        if 1 < d <= linear.DENSE_LIMIT:
            turned = climbs.turn(evaluate, climb)
            climb = onward(climb, _choose(climb.change < _READY_TO_TURN, turned, climb))
        return loops.scan(one_round, climb, numbers)[0], None

    numbers = np.arange(legs * _leg_length(d), dtype=np.int32).reshape(legs, -1)
    return loops.scan(leg, climb, numbers)[0]


def fixed_cost(d: int, legs: int) -> int:
    hessian = d * (d + 1) + 1 if 1 < d <= linear.DENSE_LIMIT else 0
    return legs * (hessian + _leg_length(d) * climbs.round_cost(d))
