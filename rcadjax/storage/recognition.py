"""Whether a function is the one that a stored run had.

A traced function is known by its mark: its program, and a sketch of its data. A model is also
evaluated again at stored points, which is all that there is for a host model or a newer JAX.
"""

import hashlib
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax.base import AnyArray, PyTree
from rcadjax.density.host.audits import is_valid
from rcadjax.density.tracing import Traced
from rcadjax.storage.records import Record

# Traces can be compared only if these agree. Raise the number when `tracing` makes other programs.
_TRACER = f"jax {jax.__version__}, tracing 2"
_BINS = 256
_ROUNDING = 64  # units in the last place by which another device may differ
_REPEATS, _SUSPECTS = 8, 16  # evaluations that show the noise at a point, and the most such points
_FAILURES, _MOST_TRIALS = (
    12,
    4096,
)  # that chance would have brought, had the old ones been by chance
_ODD_ONES = 2  # far points at which a solver may fail on one machine and not on another
_FAR = 0.05  # of a far point's depth below the draws, by which a solver may differ there

Evaluate = Callable[[np.ndarray], np.ndarray]  # the log-density at flat rows


def _sketch(array: AnyArray) -> np.ndarray:
    """Weighted sums over stretches of an array, and how far rounding could move each."""
    if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.ravel(array)
    inexact = jax.dtypes.issubdtype(array.dtype, np.inexact)
    unit = _ROUNDING * float(jax.dtypes.finfo(array.dtype).eps) if inexact else 2.0**-50
    values = np.append(array.real, array.imag) if np.iscomplexobj(array) else array
    if not values.size:
        return np.zeros((3, 0))
    values, weights = values.astype(np.float64), np.linspace(1, 2, len(values))
    odd = np.select([np.isnan(values), values == np.inf, values == -np.inf], [1.0, 2.0, 4.0])
    values = np.where(odd, 0, values) * (weights / len(values) / 4)  # which cannot overflow
    starts = np.arange(0, len(values), -(-len(values) // _BINS))
    sums, sizes, odd = (np.add.reduceat(v, starts) for v in (values, abs(values), odd * weights))
    return np.stack([sums, unit * (sizes + sizes.mean()), odd])


def mark(value: Traced | PyTree) -> Record:
    """Of a traced function, its program and data. Of any other tree, its numbers."""
    if not isinstance(value, Traced):
        return {"tracer": None, "form": None, "numbers": list(map(_sketch, jax.tree.leaves(value)))}
    scalars = [
        _sketch(one) for name in sorted(value.scalars) for one in np.array(value.scalars[name])
    ]
    numbers = [
        *map(_sketch, value.all_arrays),
        np.concatenate([np.zeros((3, 0)), *scalars], axis=1),
    ]
    form = hashlib.sha256(value.program.outline().encode()).hexdigest()
    return {"tracer": _TRACER, "form": form, "numbers": numbers}


def is_current(then: Record) -> bool:
    """Whether this mark of a trace can be compared with a new one."""
    return then["tracer"] == _TRACER


def differ(then: Record, now: Record) -> bool:
    """Whether two marks show a change beyond rounding. Traces by different tracers show none."""
    if then["tracer"] != now["tracer"]:
        return False
    shapes = ([numbers.shape for numbers in one["numbers"]] for one in (then, now))
    if then["form"] != now["form"] or next(shapes) != next(shapes):
        return True
    return any(
        (abs(a[0] - b[0]) > a[1]).any() or not np.allclose(a[2], b[2], rtol=1e-12)
        for a, b in zip(then["numbers"], now["numbers"], strict=True)
    )


def by_turns(count: int, *orders: np.ndarray) -> list[int]:
    rows = itertools.chain.from_iterable(itertools.zip_longest(*map(list, orders)))
    return [row for row in dict.fromkeys(rows) if row is not None][:count]


def all_round(scores: np.ndarray, nearest: bool = False) -> np.ndarray:
    """Rows by turns from each side of each coordinate, the farthest or the nearest first."""
    axis, size = np.abs(scores).argmax(1), np.abs(scores).max(1)
    side = 2 * axis + (scores[np.arange(len(axis)), axis] > 0)
    order = np.argsort(size if nearest else -size)
    sides = [order[side[order] == one] for one in dict.fromkeys(side[order])]
    return np.array(by_turns(len(scores), *sides), int)


def outermost(x: np.ndarray, count: int, *orders: np.ndarray) -> list[int]:
    """The rows that a wall or a changed tail would touch first, and some others."""
    x = np.where(np.isfinite(x), x, 0).astype(np.float64)
    with np.errstate(all="ignore"):
        scores = np.nan_to_num((x - x.mean(0)) / x.std(0))
    return by_turns(count, all_round(scores), *orders, np.arange(len(x)))


def _gap(then: np.ndarray, now: np.ndarray) -> np.ndarray:
    both, either = is_valid(then) & is_valid(now), is_valid(then) | is_valid(now)
    return np.where(both, abs(np.where(both, then, 0) - now), np.where(either, np.inf, 0))


def _beyond_noise(
    evaluate: Evaluate, x: np.ndarray, then: np.ndarray, now: np.ndarray, slack: np.ndarray
) -> np.ndarray:
    """The rows that differ by over `slack` each time, and by more than from call to call."""
    excess = _gap(then, now) - slack
    if not len(rows := np.argsort(-excess)[: min(_SUSPECTS, (excess > 0).sum())]):
        return rows
    again = evaluate(x[rows].repeat(_REPEATS, 0)).reshape(len(rows), -1)
    spread = np.ma.masked_array(again, ~is_valid(again)).ptp(1).filled(0)
    return rows[_gap(then[rows, None], again).min(1) > slack[rows] + 3 * spread]


def _describe(then: np.ndarray, now: np.ndarray, row: int) -> str:
    return f"logdensity (was {then[row]:.9g} at a saved point, now {now[row]:.9g})"


def changed(
    evaluate: Evaluate, x: np.ndarray, then: np.ndarray, least: Any, noise: float, level: float
) -> str:
    """Describe a change of over `least` where there is mass, if noise cannot explain it.

    Rounding may move all the values alike by up to `level`.
    """
    now = evaluate(x)
    both = is_valid(then) & is_valid(now)
    shift = np.clip(np.median(now[both] - then[both]), -level, level) if both.any() else 0
    slack = np.broadcast_to(least + 10 * noise, len(x))
    if len(rows := _beyond_noise(evaluate, x, then + shift, now, slack)):
        return _describe(then, now, rows[0])
    if both.sum() < _SUSPECTS:
        return ""
    # Under noise, a change may show only in its mean, or in its trend along a coordinate.
    change, y = now[both] - then[both] - shift, x[both] - x[both].mean(0, np.float64)
    features = np.hstack([y, y**2 - (y**2).mean(0)])
    terms = np.column_stack([features / np.maximum(features.std(0), 1e-300), np.ones(len(y))])
    slopes = change @ terms / len(y)
    errors = (terms * (change[:, None] - terms * slopes)).std(0) / len(y) ** 0.5
    luck = (3 * noise) ** 2  # particles favour high values, by the variance of the noise
    tilted = (np.abs(slopes) > np.max(least) + noise + luck + 6 * errors).any()
    return _describe(then[both], now[both], np.abs(change).argmax()) * bool(tilted)


def changed_far(
    evaluate: Evaluate, x: np.ndarray, then: np.ndarray, floor: float, noise: float, failing: float
) -> str:
    """A new mode, a heavier tail or a wall that has moved out, at points that were below `floor`.

    NaN may have come by chance, as from a time limit. `failing` is the share of values that were.
    """
    now = evaluate(x)
    x, then, now = (rows[is_valid(now)] for rows in (x, then, now))
    depth = np.where(is_valid(then), np.maximum(floor - then, 0), 0)
    rows = _beyond_noise(evaluate, x, then, now, 1 + 10 * noise + _FAR * depth)
    if (faults := ~(then[rows] < np.inf)).any():
        trials, tried = _FAILURES / max(failing, 1e-30), np.resize(rows[faults], 32)
        tries = (is_valid(evaluate(x[tried])).all() for _ in range(1 + int(trials / 32)))
        rows = rows if trials <= _MOST_TRIALS and all(tries) else rows[~faults]
    if (now[rows] > floor).any() or len(rows) > _ODD_ONES:
        return _describe(then, now, rows[now[rows].argmax()])
    return ""


def _apart(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The distance between each pair of entries. NaN is equal to NaN, and far from all else."""
    if first.dtype.kind in "SUMm" or second.dtype.kind in "SUMm":
        return (first != second).astype(float)
    first, second = first.astype(complex), second.astype(complex)
    same = (first == second) | (np.isnan(first) & np.isnan(second))
    return np.where(same, 0, np.nan_to_num(np.abs(first - second), nan=np.inf, posinf=np.inf))


def leaf_changed(then: np.ndarray, now: np.ndarray, again: np.ndarray, least: float) -> bool:
    """Whether rows of `aux` differ by over `least` of their spread, and beyond their noise."""
    gaps, noise = _apart(then, now), _apart(now, again)
    spread = np.median(_apart(then, np.roll(then, 1, 0)), 0)
    slack = least * np.where(np.isfinite(spread), spread, 0)
    if jnp.issubdtype(then.dtype, np.inexact):
        slack = slack + 4 * float(jnp.finfo(then.dtype).eps) * _apart(then, np.zeros_like(then))
    plain = ~(gaps <= np.nan_to_num(slack)) & (noise.max(0) == 0)
    return bool(plain.any() or (np.median(gaps - slack, 0) > 5 * noise.max(0)).any())
