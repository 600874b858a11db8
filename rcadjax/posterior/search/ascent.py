"""The schedules of a whole climb: when it takes a Hessian, and when it ends."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from rcadjax import loops
from rcadjax.base import AnyArray, Array, Replaceable, namespace
from rcadjax.density import axes as linear
from rcadjax.posterior import arrays
from rcadjax.posterior.search import climb as climbs
from rcadjax.posterior.search.climb import Climb, Counted, Evaluate

_FIRST_SURVEYS = 4  # the most spent on the scales at the start before a step is taken
_PATIENCE = 12  # rounds without a better Gaussian, or without a gain
_SETTLED = 0.5  # a log-change of the axes below which they count as unchanged
_READY_TO_TURN = 2.0  # the same, below which a whole Hessian can be taken along them
_WHITENED = 1.5  # the same at a turn, below which a climb at rest needs no other
_MOST_ROUNDS = 400
_SHORTEST_LEG, _LONGEST_LEG = 3, 16  # rounds between two Hessians, on a fixed schedule


@dataclasses.dataclass(frozen=True)
class Ascent(Replaceable):
    """A whole climb that decides as it goes, and what its schedule depends on."""

    climb: Climb
    rounds: int = 0
    since_turn: int = 0  # rounds since the axes were turned by a whole Hessian
    turn_change: float = np.inf  # the largest log-change of an axis at that turn
    resting: int = 0  # rounds in a row that gained nothing
    will_turn: bool = False  # left to the next round, which a caller may not want
    ended: bool = False


def _needs_scales(surveyed: Climb, rounds: AnyArray) -> AnyArray:
    has_not_moved = namespace(surveyed.gain).isinf(surveyed.gain)
    return (rounds < _FIRST_SURVEYS) & (surveyed.change > _SETTLED) & has_not_moved


def advance(evaluate: Evaluate, counted: Counted, now: Ascent) -> Ascent:
    """One round, in NumPy. `counted` says which of the mass its Gaussians are scored by."""
    d, climb = len(now.climb.centre), now.climb
    if now.will_turn:
        climb = climbs.turn(evaluate, climb)
        now = now.replace(since_turn=0, turn_change=float(climb.change), will_turn=False)
    # A climb that begins with its scales takes a Hessian at once, if that costs only a few rounds.
    if not now.rounds and climb.change < _READY_TO_TURN and 1 < d * d < 4 * climbs.round_cost(d):
        climb = climbs.turn(evaluate, climb)
    climb = climbs.survey_with_noise(evaluate, climb)
    if _needs_scales(climb, now.rounds):
        return now.replace(climb=climbs.stay(climb), rounds=now.rounds + 1)
    settled, climb = (
        climb.change < _SETTLED,
        climbs.line_search_with_score(evaluate, climb, counted),
    )
    resting = now.resting + 1 if climb.gain < 0.1 * climb.span**2 else 0
    now = Ascent(climb, now.rounds + 1, now.since_turn + 1, now.turn_change, resting)

    # A Hessian costs d^2, so it waits until the rounds since the last have cost thrice as much.
    due = now.since_turn * climbs.round_cost(d) >= 3 * d * d
    whitened = now.turn_change < _WHITENED
    can_turn = 1 < d <= linear.DENSE_LIMIT and not (resting and (whitened or climb.misfit < 0.1))
    growing = climb.change > 1 and climb.limits.max() > 5
    if (
        (resting and settled and not can_turn)
        or (resting >= _PATIENCE and not growing)
        or climb.stale >= (3 if resting and not growing else _PATIENCE)
        or now.rounds >= _MOST_ROUNDS
    ):
        return now.replace(ended=True)
    is_ready = (resting and settled) or (due and climb.change < _READY_TO_TURN)
    return now.replace(will_turn=bool(can_turn and is_ready))


def summit(evaluate: Evaluate, climb: Climb, rounds: int, least_gain: float) -> Climb:
    """Go on for height alone, until two rounds in a row gain less than that between them."""
    for _ in range(rounds):
        gain = climb.gain
        climb = climbs.line_search(evaluate, climbs.survey(evaluate, climb))
        if gain + climb.gain < least_gain * climb.span**2 and climb.change < _SETTLED:
            break
    return climb


def _leg_length(d: int) -> int:
    return int(np.clip(d * d // climbs.round_cost(d), _SHORTEST_LEG, _LONGEST_LEG))


def fixed(evaluate: Evaluate, counted: Counted, climb: Climb, legs: Array) -> Climb:
    """With no decisions in Python: so many legs, each a Hessian and then a few rounds."""
    d = len(climb.centre)

    def onward(climb: Climb, after: Climb) -> Climb:
        """A climb that has ended is held still, and so is one that would overflow."""
        sound = jnp.isfinite(after.axes).all() & jnp.isfinite(after.centre).all()
        return arrays.chosen(sound & (climb.stale < _PATIENCE), after, climb)

    def leg(number: Array, climb: Climb) -> Climb:
        def one_round(place: Array, climb: Climb) -> Climb:
            seen = climbs.survey_with_noise(evaluate, climb)
            moved = climbs.line_search_with_score(evaluate, seen, counted)
            stays = _needs_scales(seen, number * _leg_length(d) + place) & (place + 1 < legs * 2)
            return onward(climb, arrays.chosen(stays, climbs.stay(seen), moved))

        if 1 < d <= linear.DENSE_LIMIT:
            turned = climbs.turn(evaluate, climb)
            climb = onward(climb, arrays.chosen(climb.change < _READY_TO_TURN, turned, climb))
        return loops.repeat(_leg_length(d), one_round, climb)

    return loops.repeat(legs, leg, climb)


def fixed_cost(d: int, legs: int) -> int:
    hessian = d * (d + 1) + 1 if 1 < d <= linear.DENSE_LIMIT else 0
    return legs * (hessian + _leg_length(d) * climbs.round_cost(d))
