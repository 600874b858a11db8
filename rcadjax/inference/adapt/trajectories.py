"""Moves that follow a force, from differences or a surrogate: try them where they could pay."""

import math

import jax
import numpy as np

from rcadjax.inference.adapt import kernel, odds
from rcadjax.inference.adapt.state import Learning, Move
from rcadjax.inference.problem.problem import Problem
from rcadjax.kernels.moves import LADDER

_KICKS = (2, 6)
_SURROGATE_KICKS = 8


def _candidates(problem: Problem, evaluations_per_jump: float) -> list[Move]:
    """Those that could cost less than the present moves, cheapest first.

    A trajectory that differences k of d coordinates jumps at most k / d, for k evaluations a kick.
    """
    d, long, found = problem.dimension, odds.with_floor(1.0 * (LADDER > 0.1)), []
    if problem.surrogate is not None and evaluations_per_jump > 2:
        found.append(Move(long, _SURROGATE_KICKS))
    for kicks in _KICKS:
        if evaluations_per_jump > 1.5 * kicks * (d + 1):
            found += [Move(long, kicks, k) for k in sorted({d // 4, d} - {0})]
    return found


def retuned(now: Learning) -> Move:
    tuned = odds.tuned(now.move.odds, jax.device_get(now.window), bool(now.move.kicks))
    return now.move.replace(odds=np.asarray(tuned, np.float64))


def cheapest(problem: Problem, now: Learning) -> Learning:
    """Try each kind of move that could be cheaper for one sweep, and keep the cheapest."""

    def price(now: Learning) -> float:
        longest = float(jax.device_get(now.window).mean_jumps.max())
        return kernel.cost(problem, now) / max(longest, 1e-12)

    best, lowest = now.move, price(now)
    trials = _candidates(problem, lowest)
    if best.kicks or trials:
        trials.insert(0, Move(odds.EVEN))
        lowest = lowest if best.kicks else math.inf
    for move in trials:
        if move.kicks * move.coordinates and move.kicks * (problem.dimension + 1) > lowest:
            continue
        now = kernel.take_sweep(problem, kernel.reopen(problem, now.replace(move=move)))
        if price(now) < lowest:
            best, lowest = retuned(now), price(now)
    return now.replace(move=best, next_trial=3 * now.steps)
