"""How noisy a log-density is, and the finite difference that suits it. Lengths are whitened."""

import numpy as np

from rcadjax.base import USE_FLOAT64
from rcadjax.inference.problem import Problem
from rcadjax.inference.state import Arrays
from rcadjax.inference.whitening import unwhiten

# Beyond this standard deviation, no difference narrow enough to be a derivative has any signal.
TOO_ROUGH = 0.2
_LINES, _POINTS, _SPACING = 16, 8, 0.05


def measure(problem: Problem, frame: Arrays, z: np.ndarray, rng: np.random.Generator) -> float:
    """The standard deviation of the noise, from fifth differences along short lines.

    This is the idea of Moré and Wild's ECnoise: differences of high order remove a smooth function
    and leave noise of variance sigma^2 with variance binomial(10, 5) sigma^2.
    """
    starts = z[rng.integers(len(z), size=_LINES)]
    directions = rng.standard_normal(starts.shape)
    directions *= _SPACING / np.linalg.norm(directions, axis=1, keepdims=True)
    points = starts[:, None] + np.arange(_POINTS)[:, None] * directions[:, None]
    values = problem.evaluate(unwhiten(frame, points.reshape(-1, z.shape[1]))).reshape(_LINES, -1)
    values = values[np.isfinite(values).all(1)]
    if not len(values):
        return 0.0
    # The roughest quarter is left out: those lines may have crossed a kink, which is not noise.
    variances = np.sort((np.diff(values, 5) ** 2).mean(1) / 252)[: max(1, 3 * len(values) // 4)]
    # Values rounded so coarsely that a whole line looks constant show no differences at all.
    spacing = problem.precision * 2 ** np.floor(np.log2(max(np.median(np.abs(values)), 1e-300)))
    return float(max(1.3 * np.sqrt(variances.mean()), spacing / np.sqrt(12)))


def difference(roughness: float, tolerance: float) -> tuple[float, bool]:
    """`fd_step`, and whether one-sided differences are accurate enough.

    A one-sided difference of random sign has the central one's mean, and a variance of
    eta^2 / 4 + 2 sigma^2 / eta^2. Truncation shifts either by about eta^2 / 6, which no diagnostic
    sees, so eta is capped by the tolerance.
    """
    one_sided = roughness < tolerance / 4
    best = (8 * roughness**2) ** 0.25 if one_sided else (3 * roughness) ** (1 / 3)
    return float(min(max(best, 0.002), (2 * tolerance) ** 0.5)), one_sided


def advice(problem: Problem, roughness: float) -> str:
    remedy = (
        "Tighten the solver's tolerances, and compute in float64"
        if problem.on_host or problem.layout.dtype == np.float64
        else f"Subtract any large constant inside the model. {USE_FLOAT64}"
    )
    return f"the log-density is noisy to about {roughness:.2g}, too rough to difference. {remedy}"
