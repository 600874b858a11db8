"""Tune a walk, and a Gaussian frame to judge it in, from the particles alone."""

import numpy as np

from rcadjax.frames import axes as linear
from rcadjax.inference.adapt import cost, covers, kernel, mixture, refit
from rcadjax.inference.adapt.odds import FIRST
from rcadjax.inference.adapt.state import Learning, Mode, Move
from rcadjax.inference.problem.problem import Problem
from rcadjax.kernels.walk import Walk

_ROWS = 4096
_SCALINGS, _SINGLES = 0.1, 0.3  # shares of the steps: of all, and of the rest
# Times a difference over sqrt(d), of which 1.7 is best on a Gaussian. Lengths are log-uniform.
_LONGEST, _SHORTEST = 4.0, 0.13
_PRIOR = 10  # particles that the present frame is worth


def _moment_frame(problem: Problem, mode: Mode, u: np.ndarray) -> Mode:
    """The Gaussian of these particles, drawn towards the present one as far as they are too few."""
    y, d = linear.shrink(u - mode.centre, mode.axes), problem.dimension
    if len(y) < 2:
        return refit.unfitted(problem, mode.centre, mode.axes)
    trust = len(y) / (len(y) + _PRIOR)
    change = scale = np.sqrt(trust * y.var(0) + 1 - trust)
    if mode.axes.ndim == 2:
        scores = (y - y.mean(0)) / scale
        chance = 2 * np.log1p((d / len(y)) ** 0.5)  # how far the log of an eigenvalue strays
        change = scale * linear.spectral(
            trust * scores.T @ scores / len(y) + (1 - trust) * np.eye(d),
            lambda values: np.where(np.abs(np.log(values)) > chance, values, 1) ** 0.5,
        )
    centre = mode.centre + linear.stretch(trust * y.mean(0), mode.axes)
    return refit.unfitted(problem, centre, linear.aligned(linear.rescale(change, mode.axes)))


def table(
    u: np.ndarray, homes: np.ndarray, axes: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Differences between particles of one mode, whole or in a single parameter; and scalings."""
    (count, d), order = u.shape, np.argsort(homes, kind="stable")
    first = rng.integers(count, size=_ROWS)
    low, high = (np.searchsorted(homes[order], homes[first], side) for side in ("left", "right"))
    scaling, single, length = rng.random((3, _ROWS, 1))
    chosen = np.arange(d) == rng.integers(d, size=(_ROWS, 1))
    steps = u[first] - u[order[rng.integers(low, high)]]
    steps = linear.shrink(steps * np.where(single < _SINGLES, chosen, d**-0.5), axes)
    steps = np.hstack([steps * (scaling >= _SCALINGS), (scaling < _SCALINGS) * d**-0.5])
    return steps * _LONGEST * (_SHORTEST / _LONGEST) ** length


def retuned(problem: Problem, now: Learning) -> Learning:
    """With new frames and steps, and a new window."""
    valid = np.isfinite(now.particles.value)
    if valid.sum() < 2:
        return now
    now = covers.helping(problem, now)
    u, homes = now.u[valid], mixture.homes(problem, now)[valid]
    odds = mixture.evened(np.bincount(homes, minlength=len(now.modes)) / len(homes))
    modes = [
        _moment_frame(problem, mode, u[homes == k]).replace(odds=float(odds[k]))
        for k, mode in enumerate(now.modes)
    ]
    now = refit.in_frames(problem, now, modes)
    steps = table(u, homes, now.frame.axes, problem.rng()).astype(problem.layout.dtype)
    walk = Walk(steps, np.asarray(cost.walk_length(problem), np.int32))
    now = now.replace(move=Move(FIRST, walk=walk))
    return kernel.reopen(problem, now).replace(warm_up=problem.spent)
