"""How often a test may be fooled by chance, and what that makes significant."""

import statistics

from rcadjax.base import AnyArray

RATE = 1e-3  # for each test, however many coordinates it looks at


def significance(count: int) -> float:
    """The standard errors that the largest of `count` normal errors exceeds at that rate."""
    return -statistics.NormalDist().inv_cdf(RATE / 2 / count)


def excess(replicates: AnyArray) -> AnyArray:
    """How far each column's mean is from zero, beyond what noise explains.

    Particles are independent, so their spread gives a standard error with no autocorrelation in it.
    """
    error = replicates.std(0, ddof=1) / len(replicates) ** 0.5
    return abs(replicates.mean(0)) - significance(replicates.shape[1]) * error
