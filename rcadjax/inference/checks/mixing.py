"""Whether an ensemble under a fixed, exact kernel has been shown to be stationary.

There are two arguments, and either is enough. Where independent proposals are often accepted, their
weights say how much of the target is still out of reach. Where moves are short, the particles must
be seen to forget their past. All are pure functions of NumPy or JAX arrays.
"""

from typing import NamedTuple

import numpy as np

from rcadjax.base import AnyArray, namespace
from rcadjax.inference.checks.window import BIN_CENTRES, Window

MOST_MEMORY = 1 / 10  # a window must span ten autocorrelation times
PROPOSALS = 60  # over the tolerance: enough to have met any region that holds that much mass
_STRAY = 8.0  # a particle whose mean lies this many sds from the others' is not mixing with them
_HORIZONS = np.concatenate([np.arange(16), np.geomspace(16, 1e5, 48).round()])
_WEIGHTS = np.exp(BIN_CENTRES) * (np.arange(len(BIN_CENTRES)) > 0)
_ACCEPTANCE = np.minimum(1, _WEIGHTS[None] / np.exp(BIN_CENTRES)[:, None])  # from a bin, to a bin


def significance(count: int) -> float:
    """The standard errors that the largest of `count` normal errors seldom exceeds."""
    return float(np.sqrt(2 * np.log(2 * count)) + 1.5)


class Renewal(NamedTuple):
    missing: AnyArray  # for each coordinate, the share of mass and variance not yet reached
    sweeps_left: AnyArray  # until that is small enough: 0 if it is now, and infinite if never
    time: AnyArray  # the autocorrelation time of the slowest variance, in sweeps


def renewal(window: Window, independent_share: AnyArray, tolerance: float) -> Renewal:
    """The argument from weights, after Liu (1996) and Smith and Tierney (1996).

    A particle at weight w accepts an independent proposal with chance a(w), and the ensemble fills
    a region of weight w at the same rate. So a share (1 - a(w))^T of it is missing after T sweeps.
    The weighted proposals tell how much of the target lies at each w. The particles that have yet
    to accept one are a second count, which remembers regions that earlier windows found.
    """
    xp, d = namespace(window.proposed), window.proposed.shape[1] // 2
    mean, square = (window.ensemble[1:] / window.ensemble[0]).reshape(2, d)

    def importance(sums: AnyArray) -> AnyArray:
        """For each bin, the sum of the mean of 1 and the squared standard score."""
        count, first, second = sums[:, :1], sums[:, 1 : d + 1], sums[:, d + 1 :]
        deviations = second - 2 * mean[None] * first + count * mean[None] ** 2
        return (count + deviations / xp.maximum(square - mean**2, 1e-30)[None]) / 2

    # JAX remembers the dtype that it first gave a NumPy array, even after x64 is switched on.
    tables = (_HORIZONS, _WEIGHTS, _ACCEPTANCE)
    horizons, weights, acceptance = (t if xp is np else t.astype(mean.dtype) for t in tables)
    counts = window.proposed[:, 0]
    total = xp.maximum(counts.sum(), 1)
    rate = independent_share * (acceptance @ counts) / total
    target = weights[:, None] * importance(window.proposed) / xp.maximum(weights @ counts, 1e-30)
    later = (1 - rate[None]) ** horizons[:, None]
    missing = xp.maximum(
        (later * (1 - rate[None]) ** window.sweeps) @ target,
        later @ importance(window.waiting) / window.ensemble[0],
    )
    enough = total * (1 + horizons / window.sweeps) >= PROPOSALS / tolerance
    left = xp.where(enough & (missing.max(1) <= tolerance / 2), horizons, np.inf).min()
    time = ((2 / xp.maximum(rate, 1e-9) - 1) @ target / xp.maximum(target.sum(0), 1e-30)).max()
    return Renewal(missing[0], left, time)


def doubt(window: Window) -> AnyArray:
    """The largest share of a variance that the frame puts where its proposals find far too little.

    Either the target has no such tail, or the frame has misplaced it, as beside a narrow neck. In
    the second case no proposal lands in it, so the weights give no warning. There is one figure
    for each row of `missed`.
    """
    return window.missed.max(1) / namespace(window.missed).maximum(window.proposed[:, 0].sum(), 1)


def lasting_doubt(tolerance: float) -> float:
    """The most `doubt` with which a window can pass, from proposals that fall short gradually."""
    return max(2 * tolerance, 0.04)


def memory(means: AnyArray, mean_square: AnyArray) -> AnyArray:
    """The share of each variance that lies between particles rather than within their paths.

    `means` holds each particle's mean over time. The share is the autocorrelation time over the
    length of the window, and 1 - 1 / R-hat^2. It stays near 1 for particles that are stuck, or that
    sit in separate modes.
    """
    xp = namespace(means)
    variance = mean_square - means.mean(0) ** 2
    moved = variance > 1e-12
    return xp.where(moved, means.var(0, ddof=1) / xp.where(moved, variance, 1), 1.0)


def excess(replicates: AnyArray) -> AnyArray:
    """How far each column's mean is from zero, beyond what noise explains.

    Particles are independent, so their spread gives a standard error with no autocorrelation in it.
    """
    error = replicates.std(0, ddof=1) / len(replicates) ** 0.5
    return abs(replicates.mean(0)) - significance(replicates.shape[1]) * error


class Forgetting(NamedTuple):
    """One entry for each of the window's features."""

    memory: AnyArray
    drift: AnyArray  # between the earlier sweeps and the rest, in sds and beyond noise
    strays: AnyArray  # how many particles have stayed apart from the rest


def forgetting(window: Window, earlier_sums: AnyArray, earlier_sweeps: AnyArray) -> Forgetting:
    xp = namespace(window.sums)
    means, square = window.sums / window.sweeps, window.squares / window.sweeps
    recent = (window.sums - earlier_sums) / (window.sweeps - earlier_sweeps)
    sd = xp.sqrt(xp.maximum(square - means.mean(0) ** 2, 1e-12))
    apart = xp.abs(means - means.mean(0)[None]) > _STRAY * MOST_MEMORY**0.5 * sd[None]
    moved = (recent - earlier_sums / earlier_sweeps) / sd[None]
    return Forgetting(memory(means, square), excess(moved), apart.sum(0))
