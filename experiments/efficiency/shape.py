"""A target with a known answer, and how far some draws are from it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

EXACT = 400_000  # reference draws, where they can be had
WRONG = 4.5  # standard errors in any mean or variance; about 1 in 7,000 exact runs, at d = 10
COSTLY = 1e-3  # the `evaluation_time` of a host model, for figures that count evaluations


class Shape(NamedTuple):
    logdensity: Callable[[Any], Any]
    start: np.ndarray
    reference: np.ndarray  # draws
    # From draws to the quantities that are compared, whose fourth moments are modest.
    view: Callable[[np.ndarray], np.ndarray] = np.asarray
    bounds: Any = None
    log_evidence: float = math.nan

    def errors(self, draws: np.ndarray, weights: np.ndarray | None = None) -> "Errors":
        exact = self.view(self.reference)
        mean, sd = exact.mean(0), exact.std(0)
        x = (self.view(draws.astype(np.float64)) - mean) / sd
        first = np.average(x, 0, weights)
        variance = np.average((x - first) ** 2, 0, weights)
        noise = np.sqrt(1 / len(x) + 1 / len(exact))
        square_sd = (((exact - mean) / sd) ** 2).std(0)
        # About the true mean: only then is that the noise, even for a flag with even odds.
        scores = np.abs([first, (variance + first**2 - 1) / square_sd]) / noise
        return Errors(np.abs(first).max(), np.abs(np.sqrt(variance) - 1).max(), scores.max())


class Errors(NamedTuple):
    """The worst over the parameters."""

    mean: float  # in sds
    sd: float  # relative
    score: float  # of a mean or a variance, in standard errors of so many exact draws
