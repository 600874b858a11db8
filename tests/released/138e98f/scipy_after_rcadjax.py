"""Poisson counts in worker processes, with SciPy's functions imported last."""

import numpy as np
import rcadjax
from scipy.special import erf, gammaln, xlogy
from scipy.special import expit as logistic

counts = np.array([3, 5, 4, 6, 2])


def logdensity(rate):
    return np.sum(xlogy(counts, rate) - rate - gammaln(counts + 1)) + erf(0) * logistic(0)


with rcadjax.host(logdensity, workers=2) as model:
    result = rcadjax.sample(0, model, 1.0, 256, bounds=(0, np.inf), tolerance=0.05)

assert result.converged
assert abs(result.draws.mean() - 21 / 5) < 0.25  # Gamma(21, 5)
assert abs(result.draws.std() - 21**0.5 / 5) < 0.2
