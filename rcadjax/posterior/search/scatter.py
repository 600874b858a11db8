"""Where climbs start: scatter many points, and choose those that the known peaks explain least."""

import numpy as np

from rcadjax.base import AnyArray, namespace
from rcadjax.density import axes as linear
from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.search import peaks as known
from rcadjax.posterior.search.inward import Pool, sizes
from rcadjax.posterior.search.state import Peak

_POOL = 256  # points of each kind
_MOST_GIVEN = 1024


def dullness(level: AnyArray, predicted: AnyArray, values: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Two scores, lowest for points far above their prediction, and for the high among those."""
    xp, fall = namespace(values), level - values
    expected = xp.maximum(level - predicted, 1e-9)
    unexplained = xp.isfinite(values) & ~(xp.abs(values - predicted) < 1)
    ratio = xp.where(unexplained, fall / expected, np.inf)
    return ratio, xp.where(unexplained, ratio * xp.abs(fall), np.inf)


def kinds(
    problem: Problem, peaks: tuple[Peak, ...], first: bool, pool: Pool | None
) -> list[tuple[np.ndarray, int]]:
    """Each kind of point with its share of the climbs, the most promising kind first.

    The `pool` of the second search stands in for the box and for the spread around the start.
    """
    rng = problem.rng()
    d, kept, boxed = problem.dimension, known.massive(peaks), problem.bounds.boxed

    def noise(count: int, narrowest: float, widest: float) -> np.ndarray:
        scales = np.exp(rng.uniform(np.log(narrowest), np.log(widest), (count, 1)))
        return scales * rng.standard_normal((count, d))

    def around(count: int, narrowest: float, widest: float) -> np.ndarray:
        parts = np.array_split(noise(count, narrowest, widest), len(kept))
        pairs = zip(kept, parts, strict=True)
        return np.vstack([peak.centre + linear.stretch(y, peak.axes) for peak, y in pairs])

    found = []
    if len(problem.start) > 1:
        found.append((rng.permutation(problem.start)[: _MOST_GIVEN if first else _POOL], 4))
    if boxed.any() and pool is None:
        uniform = problem.bounds.from_logit(rng.logistic(size=(2 * _POOL, d)))
        found.append((np.where(boxed, uniform, around(2 * _POOL, 1, 10)), 5))
    if len(peaks) > 1:  # aliases lie on a lattice, and relabelled modes share coordinates
        a, b, c = np.array([peak.top for peak in peaks])[rng.integers(len(peaks), size=(3, 64))]
        found.append((np.vstack([a + b - c, np.where(rng.random(a.shape) < 0.5, a, b)]), 2))

    if pool is None:
        size = sizes(problem.bounds, start := problem.start[0], kept[0].centre)
        found.append((start + size * noise(_POOL, 0.3, 3), 3))

    # A change of sign is a common symmetry. In a box it leads to the other side of an angle's seam.
    flips = np.vstack([np.ones(d, bool), rng.permutation(d)[:_POOL, None] == np.arange(d)])
    tops = np.array([peak.top for peak in kept])[rng.integers(len(kept), size=len(flips))]
    found.append((np.where(flips, -tops, tops), 1))

    # Only in few dimensions can points lie densely enough to hit a narrow mode nearby.
    near = min(64 * 2**d, 4 * _POOL) if first and d <= 8 else _POOL // 2
    far = [(around(_POOL // 4, 20, 100), 1), (around(_POOL // 2, 4, 20), 1)]
    return [*found, *far, (around(near, 2, 4), 2)]


def _ranked(peaks: tuple[Peak, ...], u: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Rows by turns from the two orders of `dullness`."""
    level = max(peak.level for peak in peaks)
    scores = dullness(level, known.log_gaussians(peaks, u).max(0), values)
    rows = np.array(list(dict.fromkeys(np.argsort(scores).T.ravel())))
    return rows[scores[0][rows] < np.inf]


def most_promising(peaks: tuple[Peak, ...], u: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The order in which to climb, where only a few climbs can be afforded."""
    level = max(peak.level for peak in peaks)
    return np.argsort(dullness(level, known.log_gaussians(peaks, u).max(0), values)[1])


def starts(
    problem: Problem,
    peaks: tuple[Peak, ...],
    scattered: list[tuple[np.ndarray, int]],
    pool: Pool | None,
    count: int,
) -> tuple[np.ndarray, np.ndarray]:
    """At most `count` of those points, and their values."""
    points, values, turns = [], [], []
    sets = [(u, problem.evaluate(u), share) for u, share in scattered]
    if pool is not None:  # its first draws are spread widest, and its last are near the mass
        parts = (np.array_split(rows, 3) for rows in (pool.columns.T, pool.values))
        sets += zip(*parts, (5, 2, 1), strict=True)
    for u, found, share in sets:
        rows = _ranked(peaks, u, found)[:count]
        points.append(u[rows])
        values.append(found[rows])
        turns.append((np.arange(len(rows)) + 0.25) / share)
    chosen = np.argsort(np.concatenate(turns), kind="stable")[:count]
    return np.vstack(points)[chosen], np.concatenate(values)[chosen]
