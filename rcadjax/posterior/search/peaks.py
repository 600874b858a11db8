"""The maxima found so far: their Gaussians, and which have mass enough to keep."""

from collections.abc import Callable

import numpy as np

from rcadjax.base import AnyArray
from rcadjax.density import axes as linear
from rcadjax.density.bounds import Bounds
from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.proposal.labels import Labels
from rcadjax.posterior.search.state import Peak, Search

MOST_MODES = 64
VALLEY = 2.0  # a dip in the log-density that parts two modes. Moves cross a shallower one
IMPASSABLE = 10.0  # one that a sampler with no jumps will not cross
FLOOR = -1e30  # for a log-density, so that differences stay finite
NEGLIGIBLE = 10.0  # in log-mass, below the heaviest
MOST_CUT, _CUT_DRAWS = 0.25, 2048  # tolerances: the share of the mass that an order may cut off
_WIDEST = 1e3  # how many times wider than the heaviest a mode may be, in each unbounded direction


def log_gaussians(peaks: tuple[Peak, ...], u: np.ndarray) -> np.ndarray:
    """What each peak's Gaussian predicts for the log-density: (peaks, points)."""
    squares = [(linear.shrink(u - peak.centre, peak.axes) ** 2).sum(1) for peak in peaks]
    return np.array([peak.level for peak in peaks])[:, None] - np.array(squares) / 2


def nearest(peaks: tuple[Peak, ...], u: np.ndarray) -> Peak:
    return peaks[log_gaussians(peaks, u[None]).argmax()]


def folded(problem: Problem, search: Search, u: np.ndarray) -> np.ndarray:
    """These points, with any exchangeable parts in order."""
    return u if search.labels is None else search.labels.folded(problem.bounds, u, u)


def in_order(problem: Problem, search: Search, peak: Peak, u: np.ndarray | None = None) -> Peak:
    """With its parts moved as would sort its centre, or else this point."""
    if (labels := search.labels) is None:
        return peak
    like = np.array([peak.centre if u is None else u] * 2)
    centre, top = labels.folded(problem.bounds, np.array([peak.centre, peak.top]), like)
    order = labels.order(problem.positions(like))[0]
    tip = None if peak.tip is None else peak.tip[:, order]
    return peak.replace(centre=centre, top=top, axes=peak.axes[:, order], tip=tip)


def heaviest(peaks: tuple[Peak, ...]) -> Peak:
    return max(peaks, key=lambda peak: peak.log_mass)


def massive(peaks: tuple[Peak, ...]) -> tuple[Peak, ...]:
    """Those that may hold more than a negligible share of the mass, heaviest first."""
    least = heaviest(peaks).log_mass - NEGLIGIBLE
    kept = (peak for peak in peaks if peak.log_mass + peak.margin >= least)
    return tuple(sorted(kept, key=lambda peak: -peak.log_mass))


def spikes(peaks: list[Peak]) -> list[tuple[np.ndarray, np.ndarray]]:
    """The centre and axes of each tip that may hold mass, as that of a pole or a neck does not."""
    return [
        (peak.top, peak.tip)
        for peak in peaks
        if peak.tip is not None
        and peak.height + linear.log_volume(peak.tip) > peak.log_mass - NEGLIGIBLE
    ]


def lowest_with_mass(problem: Problem, peaks: tuple[Peak, ...]) -> float:
    """The height below which a maximum is negligible, even if it is as wide as it could be."""
    best, bounds = heaviest(peaks), problem.bounds
    widths = np.where(bounds.boxed, 2 * bounds.unit, _WIDEST * linear.spread(best.axes))
    return float(best.log_mass - NEGLIGIBLE - np.log(widths).sum())


def covering(peaks: tuple[Peak, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The centre and axes of one Gaussian over all of these."""
    centres, odds = np.array([peak.centre for peak in peaks]), shares(peaks)
    middle = odds @ centres
    variance = odds @ ((centres - middle) ** 2 + [linear.spread(peak.axes) ** 2 for peak in peaks])
    return middle, np.diag(variance**0.5) if peaks[0].axes.ndim == 2 else variance**0.5


def shares(peaks: tuple[Peak, ...]) -> np.ndarray:
    odds = np.exp([peak.log_mass - heaviest(peaks).log_mass for peak in peaks])
    return odds / odds.sum()


def draws(peaks: tuple[Peak, ...], count: int, rng: np.random.Generator) -> np.ndarray:
    """From the mixture of their Gaussians."""
    labels = rng.choice(len(peaks), count, p=shares(peaks))
    u = rng.standard_normal((count, len(peaks[0].centre)))
    for k, peak in enumerate(peaks):
        u[labels == k] = peak.centre + linear.stretch(u[labels == k], peak.axes)
    return u


def is_cut_off(labels: Labels, bounds: Bounds, predict: Callable, u: AnyArray) -> AnyArray:
    """Whether sorting takes each point away from every peak. `predict` has a row for each of those.

    Where two parts overlap in the role that sorts them, and differ in another, the order cuts the
    peak. Sorting moves the smaller piece far away, where no climb would come to rest.
    """
    return predict(labels.folded(bounds, u, u)).max(0) < predict(u).max(0) - VALLEY


def cut_off(problem: Problem, search: Search) -> Peak | None:
    """The image of a peak that holds the largest such piece, though its centre is out of order."""
    if search.labels is None or len(kept := massive(search.peaks)) >= MOST_MODES:
        return None
    u = draws(kept, _CUT_DRAWS, problem.rng())
    lost = u[is_cut_off(search.labels, problem.bounds, lambda u: log_gaussians(kept, u), u)]
    if len(lost) <= MOST_CUT * problem.tolerance * len(u):
        return None
    orders = search.labels.order(problem.positions(lost))
    _, rows, counts = np.unique(orders, return_index=True, return_counts=True, axis=0)
    image = in_order(problem, search, nearest(kept, point := lost[rows[counts.argmax()]]), point)
    return image.replace(log_mass=image.log_mass + np.log(counts.max() / len(u)).item())


def in_negligible_mode(peaks: tuple[Peak, ...], u: np.ndarray) -> np.ndarray:
    kept = massive(peaks)
    return np.array([peak not in kept for peak in peaks])[log_gaussians(peaks, u).argmax(0)]


def for_frames(problem: Problem, search: Search) -> tuple[Peak, ...]:
    """Those that the particles must cover. A named method may leave out what `tolerance` allows."""
    kept = massive(search.peaks)
    odds = shares(kept) * np.exp([peak.margin for peak in kept])
    least = 0 if problem.method == "auto" else problem.tolerance / 2
    return tuple(peak for peak, chance in zip(kept, odds, strict=True) if chance >= least)


def share_a_frame(problem: Problem, search: Search) -> bool:
    return len(for_frames(problem, search)) > (MOST_MODES if problem.method == "auto" else 1)
