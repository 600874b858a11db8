"""Moves that follow a surrogate's force: try them where they could pay."""

import jax
import numpy as np

from rcadjax.posterior.adapt import kernel, odds
from rcadjax.posterior.adapt.state import Learning, Move
from rcadjax.posterior.moves import LADDER
from rcadjax.posterior.problem.problem import Problem

_GUIDED = Move(odds.with_floor(1.0 * (LADDER > 0.1)), kicks=8)


def retuned(now: Learning) -> Move:
    tuned = odds.tuned(now.move.odds, jax.device_get(now.window), bool(now.move.kicks))
    return now.move.replace(odds=np.asarray(tuned, np.float64))


def cheapest(problem: Problem, now: Learning) -> Learning:
    """Try a sweep with the force and one without, and keep what goes further for its cost."""

    def price(now: Learning) -> float:
        longest = float(jax.device_get(now.window).mean_jumps.max())
        return kernel.cost(now) / max(longest, 1e-12)

    if not now.move.kicks and price(now) <= 2:
        return now.replace(next_trial=3 * now.steps)
    tried = []
    for move in (Move(odds.EVEN), _GUIDED):
        now = kernel.take_sweep(problem, kernel.reopen(problem, now.replace(move=move)))
        tried.append((price(now), retuned(now)))
    return now.replace(move=min(tried, key=lambda pair: pair[0])[1], next_trial=3 * now.steps)
