"""Tune a walk, and a Gaussian frame to judge it in, from the particles alone."""

import numpy as np

from rcadjax.base import AnyArray
from rcadjax.density import axes as linear
from rcadjax.posterior.adapt import cost, covers, flows, kernel, mixture, refit
from rcadjax.posterior.adapt.odds import FIRST, LOCAL
from rcadjax.posterior.adapt.state import Learning, Mode, Move
from rcadjax.posterior.checks import mixing
from rcadjax.posterior.checks.mixing import Forgetting
from rcadjax.posterior.checks.window import Window
from rcadjax.posterior.moves.walk import Walk
from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.search import follow_up, peaks

# Times a difference over sqrt(d), of which 1.7 is best on a Gaussian. The shortest free a particle
# from a narrow place.
_LONGEST = 3.0
_USUAL_CHANGE, _SAMPLED = 1.0, 256  # of the log-density in a step on a Gaussian; steps and slopes
_DEPTH = 30.0  # in the log-density
_FAR = 5.0  # sds, of a particle's mean over a window
SETTLING = 4  # sweeps, in which the particles change too fast for a walk's steps to last
_SEEDS = 16  # particles for each mode
_PRIOR = 10  # particles that the present frame is worth


def _moment_frame(problem: Problem, mode: Mode, u: np.ndarray) -> Mode:
    """The Gaussian of their bulk, drawn towards the present one as far as they are too few."""
    y, d = linear.shrink(u - mode.centre, mode.axes), problem.dimension
    if len(y) < 2:
        return refit.unfitted(problem, mode.centre, mode.axes)
    y, trust = linear.bulk(y), len(y) / (len(y) + _PRIOR)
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


def table(w: AnyArray, homes: np.ndarray, rng: np.random.Generator, rows: int = 4096) -> AnyArray:
    """Differences between particles of one mode, at many lengths."""
    (count, d), order = w.shape, np.argsort(homes, kind="stable")
    first = rng.integers(count, size=rows)
    low, high = (np.searchsorted(homes[order], homes[first], side) for side in ("left", "right"))
    sizes = _LONGEST * rng.random((rows, 1)) / d**0.5
    return (w[first] - w[order[rng.integers(low, high)]]) * sizes.astype(w.dtype)


def _shortened(steps: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Halfway to the length that the slopes ask for. A curved target is thinner than it is wide."""
    changes = np.abs(steps[:_SAMPLED] @ slopes[:_SAMPLED].T)
    return steps * (_USUAL_CHANGE / max(np.median(changes), _USUAL_CHANGE)) ** 0.5


def outliers(found: Forgetting) -> np.ndarray:
    return np.flatnonzero(found.apart.max(1) > _FAR)


def _replaced(problem: Problem, now: Learning, rows: np.ndarray) -> Learning:
    """These particles become copies of others."""
    kept = np.arange(len(now.particles.y))
    kept[rows] = problem.rng(1).choice(np.delete(kept, rows), len(rows))
    particles = problem.select(now.particles, kept)
    return now.replace(particles=particles, outputs=now.outputs.select(kept))


def _on_penalty(values: np.ndarray, d: int) -> np.ndarray:
    """Those on a flat far below the rest, which nothing would lead back to the mass."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    highest = values.max(where=np.isfinite(values), initial=-np.inf)
    return np.flatnonzero((counts[which] > 1) & (values < highest - _DEPTH - d))


def without_outliers(problem: Problem, now: Learning, window: Window) -> Learning:
    """Look for a new mode where they are. If there is none, a few become copies of other particles.

    Most were left in some narrow place by the first sweep, as Vrugt et al. (2009) found. If it has
    mass, the next window shows others moving in.
    """
    if window.sweeps < cost.FEWEST_SWEEPS or not len(rows := outliers(mixing.forgetting(window))):
        return now
    now = now.replace(search=follow_up.follow(problem, now.search, now.u[rows]))
    if not now.search.finished or len(rows) > problem.tolerance / 4 * problem.num_learners:
        return now
    return _replaced(problem, now, rows)


def begun(problem: Problem, now: Learning) -> Learning:
    """Each of several modes gets some particles, which no jump takes away until they have settled.

    A window then passes only if they have walked out, or if jumps come and go. Either weighs the
    mode, however badly its frame fits.
    """
    now = now.replace(search=now.search.replace(steps=now.steps - 1))  # its age begins anew
    if len(now.modes) > 1:
        kept = tuple(peak.replace(log_mass=0) for peak in peaks.for_frames(problem, now.search))
        u, count = now.u, min(_SEEDS * len(kept), len(now.u) // 2)
        u[:count] = peaks.folded(problem, now.search, peaks.draws(kept, count, problem.rng(1)))
        now = kernel.moved_to(problem, now, linear.shrink(u - now.frame.centre, now.frame.axes))
    rows = _on_penalty(now.outputs.values, problem.dimension)
    return retuned(problem, _replaced(problem, now, rows))


def retuned(problem: Problem, now: Learning) -> Learning:
    """With new frames, steps and flows, and a new window."""
    valid = np.isfinite(now.particles.value)
    if valid.sum() < 2:
        return now
    u, homes = now.u[valid], mixture.homes(problem, now)[valid]
    odds = mixture.evened(np.bincount(homes, minlength=len(now.modes)) / len(homes))
    modes = [
        _moment_frame(problem, mode, u[homes == k]).replace(odds=float(odds[k]))
        for k, mode in enumerate(now.modes)
    ]
    now = covers.helping(problem, refit.in_frames(problem, now, modes), walking=True)
    plain, rng = now.frame.unturned(), problem.rng()

    def evaluate(w: np.ndarray) -> np.ndarray:
        return problem.evaluate(plain.centre + plain.stretch(w)) - plain.offset

    w, count = (u - plain.centre) / plain.axes, np.int32(cost.walk_length(problem))
    steps, found = table(w, homes, rng), []
    with problem.exploring("Walks were being tuned at far points."):
        if problem.dimension <= flows.MOST:
            points = flows.measured(w[: problem.num_learners], evaluate)
            steps = _shortened(steps, points.slopes) if len(points.w) else steps
            found = list(flows.candidates(points, evaluate, rng))
    walk = Walk(steps, count, flows.table(found, problem.dimension, rng)).of(problem.layout.dtype)
    now = now.replace(move=Move(LOCAL if modes[1:] and now.age < SETTLING else FIRST, walk=walk))
    return kernel.reopen(problem, now).replace(warm_up=problem.spent)
