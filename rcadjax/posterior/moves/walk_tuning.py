"""The tables of a walk, from the particles alone. Points w are centred and scaled."""

import numpy as np

from rcadjax.base import AnyArray
from rcadjax.density import axes as linear
from rcadjax.posterior.moves import fields
from rcadjax.posterior.moves.walk import Walk

# Times a difference over sqrt(d), of which 1.7 is best on a Gaussian. The shortest free a particle
# from a narrow place.
_LONGEST = 3.0
_SAMPLED = 256  # steps and slopes


def differences(w: AnyArray, homes: np.ndarray, rng: np.random.Generator, rows: int) -> AnyArray:
    """Between particles that have one home, at many lengths."""
    (count, d), order = w.shape, np.argsort(homes, kind="stable")
    first = rng.integers(count, size=rows)
    low, high = (np.searchsorted(homes[order], homes[first], side) for side in ("left", "right"))
    sizes = _LONGEST * rng.random((rows, 1)) / d**0.5
    return (w[first] - w[order[rng.integers(low, high)]]) * sizes.astype(w.dtype)


def _shortened(steps: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Halfway to the length that changes the log-density by 1, as a step does on a Gaussian.

    A curved target is thinner than it is wide.
    """
    return steps / max(np.median(np.abs(steps[:_SAMPLED] @ slopes[:_SAMPLED].T)), 1) ** 0.5


def tuned(
    w: np.ndarray,
    homes: np.ndarray,
    evaluate: fields.Evaluate,
    count: int,
    rng: np.random.Generator,
) -> Walk:
    """Of `count` moves. `homes` numbers each particle's component, and `evaluate` gives slopes."""
    steps, found, d = differences(w, homes, rng, 4096), [], w.shape[1]
    if d <= linear.DENSE_LIMIT:
        points = fields.measured(w, evaluate)
        steps = _shortened(steps, points.slopes) if len(points.w) else steps
        found = list(fields.candidates(points, evaluate, rng))
    return Walk(steps, np.int32(count), fields.table(found, d, rng))
