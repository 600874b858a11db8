"""Refit the frame to the remembered evaluations, and enlarge it while that pays."""

import dataclasses

import jax
import numpy as np

from rcadjax.frames import axes as linear
from rcadjax.frames import fitting
from rcadjax.frames.flow import Autoregressive
from rcadjax.frames.maps import Linear
from rcadjax.frames.warp import Warp
from rcadjax.inference import curvature
from rcadjax.inference.problem import Problem
from rcadjax.inference.state import Learning, Level, Run

FLOW_LIMIT = 64  # the most coordinates for a fitted dense map, and for a flow
_TURN_FROM = 32  # with fewer, the fit finds the marginals' axes by itself
_STEPS = {Level.AFFINE: 300, Level.MARGINALS: 1000, Level.TURNED: 1000, Level.FLOW: 2000}
_DIAGONAL_STEPS = 400  # enough where each coordinate is fitted apart from the rest
_PROGRESS = 0.7  # a fit that cuts the residual by less has exhausted its level
_WORTH = 0.85  # a flow must cut it to this share to be kept
_POOR_FLOW = 0.2  # a residual at which a flow that the particles have outgrown is begun again


# A target fitted to this squared residual for each coordinate gets so many sweeps with no network.
_NEAR_GAUSSIAN, _WITHOUT_NETWORK = 0.008, 40
_MOST_PARTICLES = 4096  # from which moments are taken


def fresh_warp(problem: Problem) -> Warp:
    d = problem.dimension
    return Warp.identity(d, problem.layout.dtype, dense=d <= FLOW_LIMIT)


def has_enough_data(problem: Problem, learning: Learning) -> bool:
    d = problem.dimension
    unknowns = d * (d + 3) // 2 if d <= FLOW_LIMIT else 6 * d
    return int(learning.memory.count) >= min(1.5 * unknowns, len(learning.memory.values))


def next_level(problem: Problem, run: Run) -> Level:
    assert run.learning is not None
    level, d = Level(run.learning.level), problem.dimension
    if level == Level.LAPLACE or problem.method != "auto":
        return Level.AFFINE
    if not run.learning.exhausted:
        return level
    if level == Level.AFFINE:
        return Level.MARGINALS
    if level == Level.MARGINALS and _TURN_FROM < d <= linear.DENSE_LIMIT:
        return Level.TURNED
    if run.learning.residual**2 < _NEAR_GAUSSIAN * d and run.steps < _WITHOUT_NETWORK:
        return level
    return Level.FLOW if 1 < d <= FLOW_LIMIT and run.steps >= run.learning.retry else level


def refit(problem: Problem, run: Run) -> Run:
    assert run.learning is not None
    level, rng = next_level(problem, run), problem.rng(run.tick)
    before, unchanged = run.learning, run
    if level == Level.TURNED != before.level:
        run = _turned(problem, run)
    if level == Level.FLOW != before.level:
        run = _best_new_flow(problem, run, rng)
    else:
        steps = _STEPS[level] if problem.dimension <= FLOW_LIMIT else _DIAGONAL_STEPS
        run = _fitted(problem, run, level, steps, rng)
        if level == Level.FLOW and _residual(run) > _POOR_FLOW and _has_left_its_frame(run):
            run = min(run, _best_new_flow(problem, run, rng), key=_residual)
    assert run.learning is not None
    if level == Level.FLOW != before.level and not _residual(run) < _WORTH * before.residual:
        return unchanged.with_learning(retry=2 * run.steps)
    if level == Level.TURNED != before.level and not _residual(run) < before.residual:
        return unchanged.with_learning(level=level)
    exhausted = level == Level.AFFINE or _residual(run) > _PROGRESS * before.residual
    run = run.with_learning(level=level, exhausted=exhausted)
    return run if level == Level.FLOW else _recentred(problem, run)


def _best_new_flow(problem: Problem, run: Run, rng: np.random.Generator) -> Run:
    """Models mostly list the parameters that govern the rest either first or last. Try both."""
    order, steps = np.arange(problem.dimension), _STEPS[Level.FLOW]
    trials = [_with_new_flow(problem, run, way, rng) for way in (order, order[::-1])]
    best = min(
        (_fitted(problem, trial, Level.FLOW, steps // 2, rng) for trial in trials), key=_residual
    )
    return _fitted(problem, best, Level.FLOW, steps, rng)


def _residual(run: Run) -> float:
    assert run.learning is not None
    return run.learning.residual


def _fitted(problem: Problem, run: Run, level: Level, steps: int, rng: np.random.Generator) -> Run:
    assert run.learning is not None and run.particles is not None
    warp, residual = problem.jit(fitting.fit)(
        run.learning.warp,
        run.learning.memory,
        run.particles.y,
        run.particles.value,
        np.asarray(level >= Level.MARGINALS, run.particles.y.dtype),
        np.int32(steps),
        rng.integers(2**32, dtype=np.uint32),
    )
    return run.with_learning(warp=warp, residual=float(residual))


def _bulk(run: Run) -> np.ndarray:
    """The particles' y, with outliers drawn in."""
    assert run.particles is not None
    y = np.asarray(run.particles.y, np.float64)[:_MOST_PARTICLES]
    low, high = np.quantile(y, [0.16, 0.84], axis=0)
    return np.clip(y, 2 * low - high, 2 * high - low)


def _has_left_its_frame(run: Run) -> bool:
    y = _bulk(run)
    return bool((np.abs(y.mean(0)) > 1.5).any() or (np.abs(np.log(y.std(0))) > np.log(2.5)).any())


def _with_new_flow(problem: Problem, run: Run, order: np.ndarray, rng: np.random.Generator) -> Run:
    """Start a flow with the parameters in this order, around the particles as they now lie.

    A flow fits best in the model's own parameters, where few of them govern the rest. So the affine
    part becomes triangular in that order, and leaves all but strong correlations to the flow.
    """
    assert run.frame is not None
    old, y = run.frame.axes.astype(np.float64), _bulk(run)
    root = linear.spectral(np.cov(y.T), lambda v: np.sqrt(np.maximum(v, 1e-4 * v.max()))) @ old
    scale = linear.spread(root)
    triangle = np.linalg.qr((root / scale)[:, order], mode="r")
    back = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
    back = np.where((np.abs(back) < 1) & ~np.eye(len(back), dtype=bool), 0, back)
    rank = np.argsort(order)
    axes = np.linalg.inv(back)[rank][:, rank] * scale
    run = _in_axes(problem, run, run.frame.centre + y.mean(0) @ old, axes)
    flow = Autoregressive.identity(rank, problem.layout.dtype, rng)
    plain = Warp.identity(problem.dimension, problem.layout.dtype, dense=False)
    return run.with_learning(warp=dataclasses.replace(plain, flow=flow))


def _recentred(problem: Problem, run: Run) -> Run:
    """If the fit has moved far, move the affine part after it, so that fits stay well scaled."""
    assert run.learning is not None and run.frame is not None
    warp = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), run.learning.warp)
    matrix, shift = warp.linear.matrix, warp.linear.shift
    lengths = np.linalg.svd(matrix, compute_uv=False) if matrix.ndim == 2 else matrix
    far = max(np.abs(np.log(lengths)).max() / np.log(3), np.abs(shift).max() / 3) > 1
    if not (far or problem.method != "auto"):
        return run
    back = np.linalg.inv(matrix) if matrix.ndim == 2 else 1 / matrix
    axes = linear.rescale(back, run.frame.axes.astype(np.float64))
    rest = Linear.identity(problem.dimension, problem.layout.dtype, matrix.ndim == 2)
    if run.learning.level == Level.AFFINE and matrix.ndim == 2:
        axes = linear.aligned(axes)
    run = _in_axes(problem, run, run.frame.centre + run.frame.stretch(shift), axes)
    assert run.learning is not None
    warp = dataclasses.replace(run.learning.warp, linear=rest)
    exhausted = run.learning.exhausted and not (far and run.steps < 8)
    return run.with_learning(warp=warp, exhausted=exhausted)


def _in_axes(problem: Problem, run: Run, centre: np.ndarray, axes: np.ndarray) -> Run:
    """The same particles and memory, in the coordinates of a new affine part."""
    assert run.learning is not None and run.frame is not None and run.particles is not None
    old, new = run.frame, problem.affine(centre, axes, run.frame.offset)
    wide = new.axes.astype(np.float64)
    shift = linear.shrink(old.centre.astype(np.float64) - new.centre, wide)
    change = linear.shrink(old.axes.astype(np.float64), wide)

    def moved(y: np.ndarray) -> np.ndarray:
        return (linear.stretch(np.asarray(y), change) + shift).astype(problem.layout.dtype)

    memory = dataclasses.replace(run.learning.memory, points=moved(run.learning.memory.points))
    return run.replace(
        frame=new,
        particles=problem.place(dataclasses.replace(run.particles, y=moved(run.particles.y))),
        learning=dataclasses.replace(run.learning, memory=memory),
    )


def _turned(problem: Problem, run: Run) -> Run:
    """Lay the frame along the axes on which the target is a product, if it has any.

    In high dimension no fit to scattered values finds them, but three Hessians give them exactly.
    """
    assert run.learning is not None and run.frame is not None and run.particles is not None
    frame, y = run.frame, np.asarray(run.particles.y, np.float64)
    axes, middle = frame.axes.astype(np.float64), np.median(y, axis=0)
    error = problem.precision * (abs(frame.offset) + problem.dimension) + run.roughness
    length = curvature.difference_length(np.float64(error), problem.dimension)
    places = frame.centre + linear.stretch(np.stack([middle, y[0], y[1]]), axes)
    hessians = np.stack([curvature.hessian(problem.evaluate, u, axes, length) for u in places])
    if not np.isfinite(hessians).all():
        return run
    turn = curvature.shared_axes(hessians)
    turn *= linear.shrink(y, turn).std(0).mean()
    run = _in_axes(problem, run, places[0], turn @ axes)
    return run.with_learning(warp=fresh_warp(problem))
