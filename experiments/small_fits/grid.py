"""The truth for a density in a box, from a grid that is refined wherever the density varies."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import stats

Rows = Callable[[np.ndarray], np.ndarray]  # to their log-densities

_SIDES = {1: 2**18, 2: 512, 3: 80, 4: 28}
_LEVELS, _POINTS, _CHUNK = 4, 2**21, 2**12
# At a high temperature, a thin ridge shows in the cells that it only passes through. They are tried
# in turn, until no point has a greater share of the integral than this.
_TEMPERATURES, _HEAVIEST = (12, 30, 100), 5e-4
_TAIL = 20  # draws that are expected beyond the range to which a coordinate is clipped


def _values(logdensity: Rows, x: np.ndarray) -> np.ndarray:
    values = [logdensity(part) for part in np.array_split(x, len(x) // _CHUNK)]
    return np.nan_to_num(np.concatenate(values, dtype=float), nan=-1e30, neginf=-1e30)


def _cells(
    logdensity: Rows, low: np.ndarray, high: np.ndarray, temperature: float
) -> list[np.ndarray]:
    """Their centres, widths, values, and the highest value among each one's siblings.

    Each level halves the cells in which the last one varied most.
    """
    d, side = len(low), _SIDES[len(low)] // 2
    width, corners = (high - low) / side, np.array(list(itertools.product((-1, 1), repeat=d)))
    x, levels = low + (np.indices([side] * d).reshape(d, -1).T + 0.5) * width, []
    for level in range(_LEVELS):
        x, width = (x[:, None] + corners * width / 4).reshape(-1, d), width / 2
        values = _values(logdensity, x).reshape(-1, 2**d)
        spread = np.ptp(np.exp((values - values.max()) / temperature), axis=1)
        count = len(x) if level == _LEVELS - 1 else len(x) - len(x) // 2**d
        kept, split = np.split(np.argpartition(spread.repeat(2**d), count - 1), [count])
        widths = np.broadcast_to(width, (count, d))
        levels.append((x[kept], widths, values.ravel()[kept], values.max(1)[kept // 2**d]))
        x = x[split]
    return list(map(np.concatenate, zip(*levels, strict=True)))


def _evenly(weights: np.ndarray, count: int, offset: float) -> np.ndarray:
    return np.searchsorted(
        np.cumsum(weights / weights.sum())[:-1], (np.arange(count) + offset) / count
    )


def truth(
    logdensity: Rows, low: np.ndarray, high: np.ndarray, count: int
) -> tuple[np.ndarray, float]:
    """So many draws, and the log of the integral.

    A cell's centre misjudges a ridge, so each cell is integrated by random points instead, in
    numbers that follow its mass.
    """
    rng = np.random.default_rng(0)
    for temperature in _TEMPERATURES:
        centres, widths, values, nearby = _cells(logdensity, low, high, temperature)
        top, volumes = values.max(), widths.prod(1)
        logs = values - top, (nearby - top) * 2 / temperature
        shares = np.mean([(mass := volumes * np.exp(one)) / mass.sum() for one in logs], 0)
        rows = _evenly(shares, _POINTS, rng.random())
        x = centres[rows] + widths[rows] * rng.uniform(-0.5, 0.5, (_POINTS, len(low)))
        weights = np.exp(_values(logdensity, x) - top) * volumes[rows] / shares[rows]
        if weights.max() < _HEAVIEST * weights.sum():
            break
    return rng.permutation(x[_evenly(weights, count, 0.5)]), float(top + np.log(weights.mean()))


def score(draws: np.ndarray, exact: np.ndarray, marks: Callable[[np.ndarray], np.ndarray]) -> float:
    """The worst of the means, the variances and the marked share, in standard errors.

    The few farthest draws are clipped, since they would make a variance far from normal.
    """
    count, tail = len(draws), min(_TAIL / len(draws), 0.02)
    limits = np.quantile(exact, [tail, 1 - tail], axis=0)
    mean, sd = exact.clip(*limits).mean(0), exact.clip(*limits).std(0)
    x, truth = ((rows.clip(*limits) - mean) / sd for rows in (draws.astype(float), exact))
    errors = np.abs([x.mean(0), ((x**2).mean(0) - 1) / (truth**2).std(0)]) * count**0.5
    share = np.clip(marks(exact).mean(), 1 / len(exact), 1 - 1 / len(exact))
    chance = stats.binomtest(int(marks(draws).sum()), count, share).pvalue
    return float(max(errors.max(), stats.norm.isf(max(chance, 1e-300) / 2)))
