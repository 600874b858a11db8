"""Affine maps u = centre + z @ axes, on the host. A vector of axes stands for a diagonal matrix."""

from collections.abc import Callable

import numpy as np

from rcadjax.inference.state import Arrays

# Above this, the d x d matrix costs more than it tends to save.
DENSE_LIMIT = 512
_MOST_CHANGE = 10.0


def stretch(z: np.ndarray, axes: np.ndarray) -> np.ndarray:
    return z @ axes if axes.ndim == 2 else z * axes


def shrink(stretched: np.ndarray, axes: np.ndarray) -> np.ndarray:
    if axes.ndim == 1:
        return stretched / axes
    scale = spread(axes)
    return np.linalg.solve((axes / scale).T, (stretched / scale).T).T


def unwhiten(frame: Arrays, z: np.ndarray) -> np.ndarray:
    return frame["centre"] + stretch(z, frame["axes"])


def whiten(frame: Arrays, u: np.ndarray) -> np.ndarray:
    return shrink(u - frame["centre"], frame["axes"])


def spread(axes: np.ndarray) -> np.ndarray:
    """The standard deviation of each u when z is N(0, I)."""
    return np.linalg.norm(axes, axis=0) if axes.ndim == 2 else np.abs(axes)


def axis_rows(axes: np.ndarray, indices: np.ndarray) -> np.ndarray:
    return axes[indices] if axes.ndim == 2 else (indices[:, None] == np.arange(len(axes))) * axes


def rescale(change: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The axes for new coordinates z', where z = z' @ change."""
    if change.ndim == 2:
        return change @ axes
    return change[:, None] * axes if axes.ndim == 2 else change * axes


def log_volume(axes: np.ndarray) -> float:
    return float(np.linalg.slogdet(axes)[1] if axes.ndim == 2 else np.log(axes).sum())


def spectral(matrix: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)) @ vectors.T


def rounded(frame: Arrays, dtype: np.dtype) -> Arrays:
    """The frame as the device will hold it, so that both sides mean the same points."""
    return {name: array.astype(dtype).astype(np.float64) for name, array in frame.items()}


def fit(z: np.ndarray, gradient: np.ndarray, dense: bool) -> tuple[np.ndarray, np.ndarray]:
    """The shift and symmetric change that make positions and gradients of f equally spread.

    The covariance is the geometric mean of Cov(z) and the inverse of Cov(gradient). On a Gaussian
    that is exact from any cloud of points, converged or not. Elsewhere it sits between the target's
    width, which sets the time to mix, and its stiffness, which limits the step.
    """

    def limited(variance: np.ndarray) -> np.ndarray:
        return np.sqrt(np.clip(variance, _MOST_CHANGE**-2, _MOST_CHANGE**2))

    if dense and len(z) > 3 * z.shape[1]:
        positions, gradients = (np.atleast_2d(np.cov(rows.T)) for rows in (z, gradient))
        floor = 1e-12 * max(np.trace(positions), 1e-12)
        root = spectral(positions, lambda v: np.sqrt(np.maximum(v, floor)))
        middle = spectral(root @ gradients @ root, lambda v: np.maximum(v, 1e-12 * floor) ** -0.5)
        change = spectral(root @ middle @ root, limited)
    else:
        change = limited(z.std(0) / np.maximum(gradient.std(0), 1e-30))
    # One Newton step from the mean: again exact on a Gaussian.
    newton = np.clip(stretch(gradient.mean(0), change), -3, 3)
    return z.mean(0) - stretch(newton, change), change
