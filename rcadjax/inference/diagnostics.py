"""Checks for many short chains.

Particles are independent, so each particle's mean over time is one replicate, and the spread of
those replicates gives a standard error that needs no estimate of autocorrelation. Arguments are
dicts of such means, shaped (particles, parameters).
"""

import numpy as np

from rcadjax.inference.state import Arrays


def significance(dimension: int) -> float:
    """The standard errors that the largest of `dimension` normal errors seldom exceeds."""
    return float(np.sqrt(2 * np.log(2 * dimension)) + 1.5)


def _mean_and_error(replicates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return replicates.mean(0), replicates.std(0, ddof=1) / np.sqrt(len(replicates))


def variance(means: Arrays) -> np.ndarray:
    return np.maximum(means["square"].mean(0) - means["position"].mean(0) ** 2, 1e-300)


def memory(means: Arrays) -> np.ndarray:
    """The share of each variance that lies between particles rather than within their paths.

    It is the autocorrelation time over the length of the window, and 1 - 1 / R-hat^2. It stays near
    1 for particles that are stuck, or that sit in separate modes.
    """
    moved = means["square"].mean(0) - means["position"].mean(0) ** 2 > 1e-12
    return np.where(moved, means["position"].var(0, ddof=1) / variance(means), 1.0)


def drift(earlier: Arrays, recent: Arrays) -> np.ndarray:
    """How far each mean or sd has moved beyond what noise explains, in standard deviations.

    The identity E[partial f] = 0 enters too: a net force means that the ensemble is still moving.
    """
    spread, centre = np.sqrt(variance(recent)), recent["position"].mean(0)
    moved = recent["position"] - earlier["position"]
    widened = recent["square"] - earlier["square"] - 2 * centre * moved
    excesses = []
    for replicates in (moved / spread, widened / (2 * spread**2), recent["score"] / 2):
        mean, error = _mean_and_error(replicates)
        excesses.append(np.abs(mean) - significance(len(spread)) * error)
    return np.max(excesses, axis=0)


def bias(means: Arrays, shadow_variance: float) -> tuple[np.ndarray, np.ndarray]:
    """The relative bias of each standard deviation, and its standard error.

    E[z . grad f] is 1 along any direction under the target. Under the sampler it is, on a Gaussian,
    the ratio of the sampled variance to the true one.
    """
    virial, shadow = means["virial"], means["shadow"] - shadow_variance
    centred = shadow - shadow.mean(0)
    slope = (centred * virial).sum(0) / np.maximum((centred**2).sum(0), 1e-300)
    ratio, error = _mean_and_error(virial - slope * shadow)
    return np.sqrt(np.maximum(ratio, 0)) - 1, error / 2
