"""Change the affine part of the frame to suit the next fit, carrying particles and memory along."""

import dataclasses

import jax
import numpy as np

from rcadjax.frames import axes as linear
from rcadjax.frames.flow import Autoregressive
from rcadjax.frames.maps import Linear
from rcadjax.frames.warp import Warp
from rcadjax.inference.problem.problem import Problem
from rcadjax.inference.search import curvature
from rcadjax.inference.state import Level, Run

DENSE_FIT = 64  # the most coordinates for a fitted dense map
_SAME_UNITS = 4.0  # parameters whose log-sds round to one multiple of this are not rescaled
_MOST_PARTICLES = 4096  # from which moments are taken


def fresh_warp(problem: Problem) -> Warp:
    d = problem.dimension
    return Warp.identity(d, problem.layout.dtype, dense=d <= DENSE_FIT)


def _bulk(run: Run) -> np.ndarray:
    """The particles' y, with outliers drawn in."""
    assert run.particles is not None
    y = np.asarray(run.particles.y, np.float64)[:_MOST_PARTICLES]
    low, high = np.quantile(y, [0.16, 0.84], axis=0)
    return np.clip(y, 2 * low - high, 2 * high - low)


def has_left_its_frame(run: Run) -> bool:
    y = _bulk(run)
    return bool((np.abs(y.mean(0)) > 1.5).any() or (np.abs(np.log(y.std(0))) > np.log(2.5)).any())


def with_new_flow(problem: Problem, run: Run, order: np.ndarray, rng: np.random.Generator) -> Run:
    """Start a flow with the parameters in this order, around the particles as they now lie.

    A flow fits best in the model's own parameters, where few of them govern the rest. So the affine
    part becomes triangular in that order, and leaves all but strong correlations to the flow.
    """
    assert run.frame is not None
    old, y = run.frame.axes.astype(np.float64), _bulk(run)
    root = linear.spectral(np.cov(y.T), lambda v: np.sqrt(np.maximum(v, 1e-4 * v.max()))) @ old
    scale = linear.spread(root)
    back = np.linalg.inv(linear.triangular((root / scale)[:, order]))
    back = np.where((np.abs(back) < 1) & ~np.eye(len(back), dtype=bool), 0, back)
    rank = np.argsort(order)
    axes = np.linalg.inv(back)[rank][:, rank] * scale
    run = _in_axes(problem, run, run.frame.centre + y.mean(0) @ old, axes)
    flow = Autoregressive.identity(rank, problem.layout.dtype, rng)
    plain = Warp.identity(problem.dimension, problem.layout.dtype, dense=False)
    return run.with_learning(warp=dataclasses.replace(plain, flow=flow))


def with_turned_flows(problem: Problem, run: Run, rng: np.random.Generator) -> list[Run]:
    """Flows along the particles' principal axes, which the fit may turn further."""
    assert run.frame is not None
    d, dtype, u = problem.dimension, problem.layout.dtype, run.frame.stretch(_bulk(run))
    scale = np.exp(np.round(np.log(u.std(0) / np.median(u.std(0))) / _SAME_UNITS) * _SAME_UNITS)
    _, lengths, directions = np.linalg.svd((u - u.mean(0)) / scale / len(u) ** 0.5, False)
    axes = np.maximum(lengths, 1e-4 * lengths[0])[:, None] * directions * scale
    run = _in_axes(problem, run, run.frame.centre + u.mean(0), axes)
    plain = dataclasses.replace(
        Warp.identity(d, dtype, False), turn=Linear.identity(d, dtype, True)
    )
    flows = (Autoregressive.identity(rank, dtype, rng) for rank in (np.arange(d), np.r_[1, 0, 2:d]))
    return [run.with_learning(warp=dataclasses.replace(plain, flow=flow)) for flow in flows]


def recentred(problem: Problem, run: Run) -> Run:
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


def turned(problem: Problem, run: Run) -> Run:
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
