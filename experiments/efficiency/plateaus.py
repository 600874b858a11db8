"""Targets with mass that lies far above or below a peak's Gaussian, with no valley between."""

from collections.abc import Callable

import numpy as np

from experiments.efficiency import modes
from experiments.efficiency.shape import Shape


def two_scales(d: int, sd: float) -> Shape:
    """A standard Gaussian, with 30% of the mass in one of another `sd` about the same centre."""

    def view(x: np.ndarray) -> np.ndarray:
        return np.column_stack([np.arcsinh(x), np.log((x**2).sum(1))])

    shape = modes.gaussians([0.7, 0.3], np.zeros((2, d)), [1, sd], np.full(d, 2.0), (-30, 30))
    return shape._replace(view=view)


TARGETS: dict[str, Callable[[], Shape]] = {
    "skirt": lambda: two_scales(20, 4),
    "spike": lambda: two_scales(6, 0.02),
}
