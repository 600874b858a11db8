"""How much `sample` does, by what an evaluation costs. No clock is read, so a call is repeatable.

The times were measured on two CPU cores. Only their rough sizes matter.
"""

import numpy as np

from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.proposal.fitting import Work
from rcadjax.posterior.proposal.transport import Basis
from rcadjax.posterior.search.probes import NUM_KINDS, spare_places

# Seconds of our own work for each coordinate: of a probe, of a sweep, and of a move in a walk.
_PROBE, _SWEEP, _MOVE = 4e-7, 1e-6, 3e-9
_FEWEST_PROBES, MOST_PROBES_AT_ONCE = 2**10, 2**16
FORGETTING = 10  # moves of a walk for each coordinate in an autocorrelation time, on a Gaussian
_WINDOWS = 20  # autocorrelation times to settle, and then to pass
MOST_COMPONENTS = 64


def basis(d: int) -> Basis:
    return Basis(d, min(48 // d, 12) | 1)


def num_probes(problem: Problem) -> int:
    """About a second's worth. It is a power of two, so that few shapes are compiled."""
    affordable = 1 / (problem.evaluation_time + _PROBE * (problem.dimension + 1))
    return max(2 ** int(np.log2(affordable) + 0.2), _FEWEST_PROBES)


def least_climbs(problem: Problem) -> int:
    """In a search. A mode can lie in more directions as d grows, until the cost is held level."""
    return min(5 * problem.dimension, 1200 // problem.dimension)


def num_climbs(problem: Problem) -> int:
    """In one multistart: as many as cost what its probes do, and at least one of each kind."""
    affordable = num_probes(problem) / (8 * (problem.dimension + 4))
    return NUM_KINDS * 2 ** int(np.clip(np.log2(affordable / NUM_KINDS), 0, 2))


def num_plain(d: int, groups: int) -> int:
    """Starts at plain draws from the prior, in a multistart. A search has about a dozen or more."""
    return min(max(48 // d, spare_places(groups)), groups)


def capacity(problem: Problem) -> int:
    """Of the memory."""
    d = problem.dimension
    return max(min(max(6 * problem.num_learners, 16 * d), 2**22 // d), problem.num_learners)


def of_fit(problem: Problem, walking: bool) -> Work:
    """A walk does what a fit leaves undone, in fewer seconds."""
    d = problem.dimension
    rows, moving = max(3072 // (1 + 2 * walking), 16 * d), int(np.clip(16 * d, 256, 512))
    steps = int(np.clip(1024 // d, 8, 16)) // (1 + walking)
    return Work(rows, moving, steps, trial_steps=min(256 // d, steps // 2 + 2), trials=5)


def least_walk(problem: Problem) -> int:
    """The moves with which a short window passes on a Gaussian."""
    return FORGETTING * problem.dimension // 3


def walk_length(problem: Problem, evaluation_time: float) -> int:
    """As many moves as take twice as long as the rest of a sweep, or none if that is too few."""
    d = problem.dimension
    count = int(2 * _SWEEP * (d + 5) / (evaluation_time + _MOVE * (d + 10)))
    return max(count, least_walk(problem)) * (count >= d)


def walking_evaluations(problem: Problem) -> int:
    """The fewest in which walks alone could pass."""
    count = max(problem.num_particles, problem.num_learners)
    return _WINDOWS * FORGETTING * problem.dimension * count
