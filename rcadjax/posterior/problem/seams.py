"""A periodic parameter is a bounded one whose ends are joined. Cut it far from every mode."""

import numpy as np

from rcadjax.density.bounds import Bounds

_PLACES = np.arange(16) / 16  # few, because each cut is a program of its own
_CLEARLY_BETTER = 3  # times less crowded


def away_from(bounds: Bounds, x: np.ndarray, weights: np.ndarray) -> tuple[float, ...]:
    """The seams furthest from these points. One already placed moves only for good reason."""
    lower, upper = np.array([bounds.lower, bounds.upper])[:, bounds.periodic]
    turns = (x[:, bounds.periodic] - lower) / (upper - lower)
    gaps = np.abs((turns - _PLACES[:, None, None] + 0.5) % 1 - 0.5)
    crowding = np.einsum("k,pkc->pc", weights, (gaps + 0.05) ** -2)
    for coordinate, seam in enumerate(bounds.seams):
        crowding[int(seam * len(_PLACES)), coordinate] /= _CLEARLY_BETTER
    return tuple(_PLACES[crowding.argmin(0)].tolist())
