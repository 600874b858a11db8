"""The bias and the drift of an unadjusted sampler, from each particle's means over time."""

import numpy as np

from rcadjax.posterior.problem import errors
from rcadjax.posterior.unadjusted.chains import Sums


def drift(earlier: Sums, recent: Sums) -> np.ndarray:
    """How far each mean or sd has moved beyond what noise explains, in standard deviations.

    The identity E[partial f] = 0 enters too: a net force means that the ensemble is still moving.
    """
    centre = recent.position.mean(0)
    variance = np.maximum(recent.square.mean(0) - centre**2, 1e-300)
    moved = recent.position - earlier.position
    widened = recent.square - earlier.square - 2 * centre * moved
    changes = moved / np.sqrt(variance), widened / (2 * variance), recent.score / 2
    return np.max([errors.excess(change) for change in changes], axis=0)


def estimate(means: Sums, shadow_variance: float) -> tuple[np.ndarray, np.ndarray]:
    """The relative bias of each standard deviation, and its standard error.

    E[y . grad f] is 1 along any direction under the target. Under the sampler it is, on a Gaussian,
    the ratio of the sampled variance to the true one.
    """
    shadow = means.shadow - shadow_variance
    centred = shadow - shadow.mean(0)
    slope = (centred * means.virial).sum(0) / np.maximum((centred**2).sum(0), 1e-300)
    ratios = means.virial - slope * shadow
    error = ratios.std(0, ddof=1) / np.sqrt(len(ratios))
    return np.sqrt(np.maximum(ratios.mean(0), 0)) - 1, error / 2
