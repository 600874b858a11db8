"""Refit one mode's frame to its evaluations, and try other frames while it fits poorly."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from rcadjax.base import AnyArray
from rcadjax.density import axes as linear
from rcadjax.density.affine import Affine
from rcadjax.posterior.adapt.frames import FRAMES
from rcadjax.posterior.adapt.frames.base import LINEAR, Cloud, Gaussian
from rcadjax.posterior.adapt.state import Learning, Mode
from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.proposal import fitting
from rcadjax.posterior.proposal.fitting import Scope
from rcadjax.posterior.proposal.memory import Memory
from rcadjax.posterior.proposal.regression import WILD
from rcadjax.posterior.proposal.triangular import FULL, Term, Triangular
from rcadjax.posterior.search import curvature

_STEPS = 16  # of Gauss-Newton, at most
_PROGRESS = 0.7  # a fit that cuts the residual by less has stalled
_EXACT = 0.03  # a residual at which a curved frame needs no rival
# Beyond so many coordinates a fit gets half as many steps, and the memory is too small to determine
# correlations, which stay as the climb's Hessian left them.
_COSTLY = 64
_WORTH = 0.85  # another frame must cut it to this share
_NEAR_GAUSSIAN = 0.09  # a residual for each coordinate, added in squares, that calls for no curves


class Evaluations(NamedTuple):
    """Those that one mode is fitted to, in the coordinates y of `frame`."""

    frame: Affine
    memory: Memory
    y: AnyArray  # the particles
    values: AnyArray
    worth: float = 1.0  # the share of those rows that are distinct particles

    def along(self, problem: Problem, centre: np.ndarray, axes: np.ndarray) -> "Evaluations":
        """The same, in the coordinates of another affine frame."""
        old, new = self.frame, problem.affine(centre, axes, self.frame.offset)
        if (old.centre == new.centre).all() and (old.axes == new.axes).all():
            return self
        wide = new.axes.astype(np.float64)
        shift = linear.shrink(old.centre.astype(np.float64) - new.centre, wide)
        change = linear.shrink(old.axes.astype(np.float64), wide)
        points, y = (
            (linear.stretch(np.asarray(rows), change) + shift).astype(problem.layout.dtype)
            for rows in (self.memory.points, self.y)
        )
        return self._replace(frame=new, memory=self.memory.replace(points=points), y=y)

    @property
    def are_enough(self) -> bool:
        """To determine a Gaussian."""
        d = self.y.shape[1]
        unknowns = d * (d + 3) // 2 if d <= _COSTLY else 6 * d
        return int(self.memory.count) >= min(1.5 * unknowns, len(self.memory.values))


def of(now: Learning) -> Evaluations:
    return Evaluations(now.frame, now.memory, now.particles.y, now.particles.value)


def unfitted(problem: Problem, centre: np.ndarray, axes: np.ndarray, pull: float = 0) -> Mode:
    dtype = problem.layout.dtype
    centre, axes = (array.astype(dtype).astype(np.float64) for array in (centre, axes))
    return Mode(centre, axes, Triangular.identity(FULL, problem.dimension, dtype, pull))


def in_frames(problem: Problem, now: Learning, modes: list[Mode]) -> Learning:
    """With these modes, and every point in the coordinates of the heaviest."""
    heaviest = max(modes, key=lambda mode: mode.odds)
    frame, memory, y, *_ = of(now).along(problem, heaviest.centre, heaviest.axes)
    particles = problem.place(dataclasses.replace(now.particles, y=y))
    return now.replace(frame=frame, modes=tuple(modes), particles=particles, memory=memory)


def is_curved(mode: Mode) -> bool:
    return mode.family in FRAMES and Term.STRETCH in FRAMES[mode.family].terms


def _fitted(problem: Problem, mode: Mode, data: Evaluations, scope: Scope) -> Mode:
    terms, steps = scope.terms, scope.most_steps
    if problem.dimension > _COSTLY:
        terms, steps = terms if is_curved(mode) else terms & ~Term.LINEAR, steps // 2
    traced = Scope(np.int32(terms), np.int32(steps), np.bool_(scope.by_likelihood))
    _, *local = data.along(problem, mode.centre, mode.axes)
    warp, residual = problem.on_one_device(fitting.fit, mode.warp, *local, traced)
    if scope.terms != LINEAR:
        return mode.replace(warp=warp, residual=float(residual))
    shift, change = warp.affine(problem.dimension)  # which the axes take over
    centre, axes = mode.centre + linear.stretch(shift, mode.axes), linear.rescale(change, mode.axes)
    return unfitted(problem, centre, axes).replace(family=mode.family, residual=float(residual))


def _challenger(problem: Problem, family: str, cloud: Cloud, data: Evaluations) -> Mode | None:
    frame = FRAMES[family]
    trials = [
        unfitted(problem, *start, frame.pull).replace(family=family)
        for start in frame.starts(cloud)
    ]
    if frame.first:
        trials = [_fitted(problem, trial, data, frame.first) for trial in trials]
    best = min(trials, key=lambda trial: trial.residual, default=None)
    return best and _fitted(problem, best, data, Scope(frame.terms, _STEPS))


def _hessians(problem: Problem, now: Learning, axes: np.ndarray, points: np.ndarray) -> np.ndarray:
    error = problem.precision * (abs(now.frame.offset) + problem.dimension) + now.search.noise
    length = curvature.difference_length(np.float64(error), problem.dimension)
    return np.stack([curvature.hessian(problem.evaluate, u, axes, length) for u in points])


def refit(problem: Problem, now: Learning, before: Mode, data: Evaluations) -> Mode:
    d, names = problem.dimension, list(FRAMES)
    mode = before.replace(family=before.family or names[0])
    mode = _fitted(problem, mode, data, Scope(FRAMES[mode.family].terms, _STEPS))
    if problem.method != "auto" or not mode.residual < WILD:
        return before.fitted_as(mode, _PROGRESS)

    # Hessians that cost more than a sweep are taken once, when fits have stopped gaining.
    last_resort = mode.residual > _PROGRESS * before.residual and not before.has_had_hessians
    offered = last_resort or 3 * d * d < problem.num_learners
    due = now.age >= before.next_trial
    near = _NEAR_GAUSSIAN * d**0.5
    particles = data.frame.centre + data.frame.stretch(
        np.asarray(data.y[: problem.num_learners], float)
    )
    for family, frame in FRAMES.items():
        goal = mode.residual  # for another frame to be taken instead
        if Term.STRETCH in frame.terms:
            needed = mode.residual > (_EXACT if is_curved(mode) else near)
            worthwhile, goal = due and before.family and needed, _WORTH * goal
        elif is_curved(mode):  # it may have won by chance, and it holds the run to a harder check
            worthwhile, goal = due and before.stalled and frame.terms != LINEAR, max(goal, near)
        else:
            worthwhile = (due or last_resort) and names.index(family) > names.index(mode.family)
        hessians = functools.partial(_hessians, problem, now, mode.axes) if offered else None
        cloud = Cloud(Gaussian(mode.centre, mode.axes), particles, hessians)
        other = _challenger(problem, family, cloud, data) if worthwhile else None
        if other and other.residual < goal:
            mode = other
    return before.fitted_as(mode, _PROGRESS).replace(
        has_had_hessians=before.has_had_hessians or last_resort,
        next_trial=2 * now.age if due and before.family else before.next_trial,
    )
