"""A periodic parameter is a bounded one whose ends are joined. Cut it far from every mode."""

import numpy as np

from rcadjax.frames.bounds import Bounds
from rcadjax.inference.problem.problem import Problem
from rcadjax.inference.search import peaks as known
from rcadjax.inference.state import Run, Scouting, Stage

_PLACES = np.arange(16) / 16  # few, because each cut is a program of its own
_MOST_MOVES = 3


def _crowding(bounds: Bounds, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How close to these points each place lies: (places, periodic coordinates)."""
    lower, upper = np.array([bounds.lower, bounds.upper])[:, bounds.periodic]
    turns = (x[:, bounds.periodic] - lower) / (upper - lower)
    gaps = np.abs((turns - _PLACES[:, None, None] + 0.5) % 1 - 0.5)
    return np.einsum("k,pkc->pc", weights, (gaps + 0.05) ** -2)


def first(bounds: Bounds, x: np.ndarray) -> tuple[float, ...]:
    """The seams that lie opposite these starts."""
    return tuple(_PLACES[_crowding(bounds, x, np.ones(len(x))).argmin(0)].tolist())


def moved(problem: Problem, run: Run) -> Run | None:
    """If a mode lies at a seam, move the seam, and climb to every mode again."""
    if not problem.bounds.periodic or run.seam_moves >= _MOST_MOVES:
        return None
    kept, old = known.massive(run.peaks), np.array(problem.bounds.seams)
    x = problem.bounds.constrain(np.array([peak.top for peak in kept]), np)[0]
    crowding = _crowding(problem.bounds, x, known.shares(kept) ** 0.5)
    present = crowding[(old * len(_PLACES)).astype(int), np.arange(len(old))]
    new = np.where(crowding.min(0) < present / 3, _PLACES[crowding.argmin(0)], old)
    if (new == old).all():
        return None
    problem.require(len(x))  # so that the cut is not moved for a run that stops here
    problem.rebound(seams=tuple(new.tolist()))
    u = problem.bounds.unconstrain(x, np)
    return run.replace(
        stage=Stage.CLIMB,
        seams=problem.bounds.seams,
        seam_moves=run.seam_moves + 1,
        origins=u[:1],
        peaks=(),
        fingerprint=None,
        scouting=Scouting(0, 0, u[1:], problem.evaluate(u)[1:], np.ones(len(u) - 1, bool)),
    )
