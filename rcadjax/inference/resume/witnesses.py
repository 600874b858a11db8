"""Whether the model is the one that a saved run had, as far as its saved evaluations can tell."""

import itertools

import jax.numpy as jnp
import numpy as np

from rcadjax.density.host.audits import is_valid
from rcadjax.frames import axes as linear
from rcadjax.inference.adapt.state import Learning
from rcadjax.inference.problem import errors, roughness
from rcadjax.inference.problem.problem import Problem
from rcadjax.inference.problem.seen import joined
from rcadjax.inference.run import Run
from rcadjax.inference.search.state import Search
from rcadjax.inference.unadjusted.state import Measuring
from rcadjax.results.outcome import Point

_SHARE, _FEWEST, _MOST = 0.008, 32, 1024  # of the run's evaluations are made again, within limits
_REPEATS = 8  # after which a point that stays invalid has not failed by chance
_FAILURES = 12  # that chance would have brought, had the old ones been by chance
_ODD_ONES = 2  # far points at which a solver may fail on one machine and not on another
_FAR = 0.05  # of a far point's depth below the draws, by which a solver may differ there
_NO_MASS = 10.0  # in the log-density, below the lowest draw


def _valid_points(problem: Problem, run: Run) -> Point | None:
    """The draws, or else the particles, or else the few points of an earlier stage."""
    now, few = run.state, None
    moving = (
        Point(np.asarray(now.particles.x), now.outputs.values)
        if isinstance(now, Learning)
        else None
    )
    if known := now.exact if isinstance(now, Measuring) else run.fingerprint:
        few = Point(
            problem.positions(known.u), known.values - problem.bounds.constrain(known.u, np)[1]
        )
    for points in filter(None, (joined(*run.points[:8]), moving, joined(few, run.seen.highest))):
        if (valid := is_valid(points.values)).any():
            return points.rows(np.flatnonzero(valid)[: 8 * _MOST])
    return None


def _whitened(problem: Problem, run: Run, x: np.ndarray) -> np.ndarray:
    u = problem.bounds.unconstrain(x.astype(np.float64), np)
    if isinstance(now := run.state, Search):
        return u
    return linear.shrink(u - now.frame.centre, now.frame.axes)


def _by_turns(count: int, *orders: np.ndarray) -> list[int]:
    rows = itertools.chain.from_iterable(itertools.zip_longest(*map(list, orders)))
    return [row for row in dict.fromkeys(rows) if row is not None][:count]


def _all_round(scores: np.ndarray, nearest: bool) -> np.ndarray:
    """Rows by turns from each side of each coordinate, the farthest or the nearest first."""
    axis, size = np.abs(scores).argmax(1), np.abs(scores).max(1)
    side = 2 * axis + (scores[np.arange(len(axis)), axis] > 0)
    order = np.argsort(size if nearest else -size)
    sides = [order[side[order] == one] for one in dict.fromkeys(side[order])]
    return np.array(_by_turns(len(scores), *sides))


def _evaluate(problem: Problem, x: np.ndarray) -> np.ndarray:
    with problem.exploring("The model was being compared with the one in the checkpoint."):
        return problem.evaluate_raw(x)


def _changed(then: Point, now: np.ndarray, row: int) -> str:
    return f"logdensity (was {then.values[row]:.9g} at a saved point, now {now[row]:.9g})"


def _closed(problem: Problem, then: Point, now: np.ndarray) -> str:
    """A wall that has moved in."""
    rows = np.flatnonzero(~is_valid(now))[:_REPEATS]
    for _ in range(_REPEATS):
        rows = rows[~is_valid(problem.evaluate_raw(then.x[rows]))] if len(rows) else rows
    return _changed(then, now, rows[0]) if len(rows) else ""


def _opened(problem: Problem, run: Run, walls: Point, floor: float) -> str:
    """A wall that has moved out. NaN may have come by chance, as from a time limit."""
    now = _evaluate(problem, walls.x)
    opened, faults = is_valid(now), ~(walls.values < 0)
    if (opened & faults).any():
        share = np.mean(~((run.seen.walls or walls).values < 0))  # of the invalid points
        trials = _FAILURES * run.num_evaluations / max(share * run.seen.num_invalid, 1)
        x = np.resize(walls.x[opened & faults], (_FEWEST, problem.dimension))
        tries = (is_valid(_evaluate(problem, x)).all() for _ in range(1 + int(trials / _FEWEST)))
        opened &= ~faults | (trials <= 4 * _MOST and all(tries))
    if (opened & (now > floor)).any() or opened.sum() > _ODD_ONES:
        return _changed(walls, now, int(np.where(opened, now, -np.inf).argmax()))
    return ""


def _reshaped(problem: Problem, run: Run, then: Point, now: np.ndarray) -> str:
    """A change of level, at one point, or along one direction, that noise cannot explain."""
    change, y = now - then.values, _whitened(problem, run, then.x)
    level, least = np.median(change), problem.tolerance / 4
    rounding = 30 * problem.precision * np.abs(then.values).max()
    features = np.hstack([y, y**2])
    scores = (features - features.mean(0)) / np.maximum(features.std(0), 1e-300)
    trend = np.abs((change - level) @ scores).max() / len(y)
    chance = 0.5 + errors.significance(scores.shape[1]) * (2 / len(y)) ** 0.5

    def is_plain(noise: float) -> bool:
        return bool(
            abs(level) > least + rounding + 10 * noise / min(len(y), 9) ** 0.5
            or np.abs(change - level).max() > least + 10 * noise
            or trend > least + chance * noise
        )

    noise = run.state.search.noise
    if not is_plain(noise):
        return ""
    # The model may be noisier at the worst points than where the run measured it.
    worst = np.argsort(-np.abs(change - level))[:4]
    ways = problem.rng().standard_normal((len(worst), problem.dimension))
    u = roughness.lines(y[worst], ways)
    if not isinstance(run.state, Search):
        u = run.state.frame.centre + run.state.frame.stretch(u)
    lines = roughness.on_lines(_evaluate(problem, problem.positions(u)), swamping=True)
    return _changed(then, now, np.abs(change).argmax()) * is_plain(max(noise, lines.max()))


def _changed_far_away(problem: Problem, run: Run, then: Point, floor: float) -> str:
    """A new mode or a heavier tail, at points that the searches tried."""
    now, depth = _evaluate(problem, then.x), np.maximum(floor - then.values, 0)
    excess = np.abs(now - then.values) - (1 + 10 * run.state.search.noise + _FAR * depth)
    if len(rows := np.flatnonzero(is_valid(now) & (excess > 0))):  # it may be noisier out there
        again = _evaluate(problem, then.x[rows].repeat(_REPEATS, 0)).reshape(len(rows), -1)
        rows = rows[excess[rows] > 5 * np.ptp(np.where(is_valid(again), again, now[rows, None]), 1)]
    if (now[rows] > floor).any() or len(rows) > _ODD_ONES:
        return _changed(then, now, rows[excess[rows].argmax()])
    return ""


def _apart(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The distance between each pair of entries. NaN is equal to NaN, and far from all else."""
    if first.dtype.kind in "SUMm" or second.dtype.kind in "SUMm":
        return (first != second).astype(float)
    first, second = first.astype(complex), second.astype(complex)
    same = (first == second) | (np.isnan(first) & np.isnan(second))
    return np.where(same, 0, np.nan_to_num(np.abs(first - second), nan=np.inf, posinf=np.inf))


def changed_aux(problem: Problem, run: Run) -> str:
    """Say so if `aux` differs at saved draws or particles, by more than from call to call."""
    kept = (run.draws[0], run.kept[0]) if run.kept else None
    if kept is None and isinstance(run.state, Learning):
        kept = np.asarray(run.state.particles.x), run.state.outputs
    if kept is None or not kept[1].aux or not is_valid(kept[1].values).any():
        return ""
    rows = np.flatnonzero(is_valid(kept[1].values))[:_FEWEST]
    first, second = (problem.evaluate_outputs(kept[0][rows]) for _ in range(2))
    valid = is_valid(first.values) & is_valid(second.values)
    for leaves in zip(kept[1].select(rows).aux, first.aux, second.aux, strict=False):
        then, now, again = (leaf[valid] for leaf in leaves)
        gaps, noise = _apart(then, now), _apart(now, again)
        spread = np.median(_apart(then, np.roll(then, 1, 0)), 0)
        slack = problem.tolerance / 4 * np.where(np.isfinite(spread), spread, 0)
        if jnp.issubdtype(then.dtype, np.inexact):
            slack = slack + 4 * float(jnp.finfo(then.dtype).eps) * _apart(then, np.zeros_like(then))
        plain = ~(gaps <= np.nan_to_num(slack)) & (noise.max(0) == 0)
        if plain.any() or (np.median(gaps - slack, 0) > 5 * noise.max(0)).any():
            return "the values in `aux`"
    return ""


def difference(problem: Problem, run: Run) -> str:
    """Describe a change that matters, if there is one. These evaluations are not counted."""
    if (valid := _valid_points(problem, run)) is None:
        return ""
    count = int(np.clip(_SHARE * run.num_evaluations, _FEWEST, _MOST))
    middle, sd = valid.x.mean(0, np.float64), valid.x.std(0, np.float64) + 1e-30
    if (walls := joined(run.seen.invalid, run.seen.walls)) is not None:
        walls = walls.rows(_all_round((walls.x - middle) / sd, nearest=True)[: count // 3])
        count -= len(walls.x)
    # A wall that has moved in cuts off the outermost points first.
    radii = np.linalg.norm(_whitened(problem, run, valid.x), axis=1)
    orders = _all_round((valid.x - middle) / sd, False), np.argsort(-radii), np.arange(len(radii))
    then = valid.rows(_by_turns(count, *orders))
    now = problem.evaluate_raw(then.x)
    found = _closed(problem, then, now)
    if not found and (both := is_valid(now)).any():
        found = _reshaped(problem, run, then.rows(both), now[both])
    if not found and walls is not None:
        found = _opened(problem, run, walls, then.values.min() - _NO_MASS)
    if not found and (far := run.seen.far) is not None:
        far = far.rows(problem.rng().permutation(len(far.x))[:count])
        found = _changed_far_away(problem, run, far, then.values.min() - _NO_MASS)
    return found
