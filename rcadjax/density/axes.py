"""Linear algebra on axes: the rows of a matrix, or a vector that stands for a diagonal one.

`stretch`, `shrink`, `spread` and `rows` also take a `LowRank`. All work on NumPy and JAX arrays
alike. Columns may differ in scale by many decades, so nothing is squared or solved before they
have been brought to one scale.
"""

from collections.abc import Callable
from typing import ClassVar

from rcadjax.base import AnyArray, is_traced, namespace, node
from rcadjax.density.indexing import pick
from rcadjax.density.lapack import never_batched

# Above this dimension, a d x d matrix costs more than it tends to save.
DENSE_LIMIT = 1024


@node
class LowRank:
    """Widen by `factors` along a few orthonormal `directions`, and then scale each coordinate."""

    widths: AnyArray
    directions: AnyArray
    factors: AnyArray
    ndim: ClassVar[int] = 1  # as for a diagonal, there is no d x d matrix

    def along(self, y: AnyArray, power: int = 1) -> AnyArray:
        change = namespace(y, self.factors).broadcast_to(
            self.factors**power - 1, (*y.shape[:-1], len(self.factors))
        )
        return y + ((y @ self.directions.T) * change) @ self.directions


def stretch(y: AnyArray, axes: AnyArray) -> AnyArray:
    """The sum of the axes, weighted by y."""
    if isinstance(axes, LowRank):
        return stretch(axes.along(y), axes.widths)
    return y @ axes if axes.ndim == 2 else y * namespace(y, axes).broadcast_to(axes, y.shape)


def shrink(stretched: AnyArray, axes: AnyArray) -> AnyArray:
    """The inverse of `stretch`."""
    if isinstance(axes, LowRank):
        return axes.along(shrink(stretched, axes.widths), -1)
    xp = namespace(stretched, axes)
    if axes.ndim == 1:
        return stretched / xp.broadcast_to(axes, stretched.shape)
    scale = spread(axes)
    scaled = stretched / xp.broadcast_to(scale, stretched.shape)
    return xp.linalg.solve((axes / scale[None]).T, scaled.T).T


def spread(axes: AnyArray) -> AnyArray:
    """The standard deviation of each coordinate of stretch(y) when y is N(0, I)."""
    if isinstance(axes, LowRank):
        return axes.widths * abs(1 + (axes.factors**2 - 1) @ axes.directions**2) ** 0.5
    xp = namespace(axes)
    if axes.ndim == 1:
        return xp.abs(axes)
    largest = xp.abs(axes).max(0)
    return largest * xp.linalg.norm(axes / largest[None], axis=0)


def rows(axes: AnyArray, indices: AnyArray) -> AnyArray:
    if isinstance(axes, LowRank):
        xp, columns = namespace(axes.widths, indices), axes.directions.T
        weights = rows(columns, indices)
        weights = weights * xp.broadcast_to(axes.factors - 1, weights.shape)
        return stretch(rows(xp.ones_like(axes.widths), indices) + weights @ columns.T, axes.widths)
    if axes.ndim == 2:
        return pick(axes, indices) if is_traced(indices) else axes[indices]
    xp = namespace(axes, indices)
    return xp.where(xp.arange(len(axes)) == indices[..., None], axes, 0)


def rescale(change: AnyArray, axes: AnyArray) -> AnyArray:
    """The axes for new coordinates y', where y = stretch(y', change)."""
    if change.ndim == 2:
        return stretch(change, axes)
    return change[:, None] * axes if axes.ndim == 2 else change * axes


def log_volume(axes: AnyArray) -> AnyArray:
    xp, scale = namespace(axes), spread(axes)
    shear = never_batched(xp.linalg.slogdet)(axes / scale[None])[1] if axes.ndim == 2 else 0
    return xp.log(scale).sum() + shear


def spectral(matrix: AnyArray, function: Callable[[AnyArray], AnyArray]) -> AnyArray:
    """Apply `function` to the eigenvalues of a symmetric matrix."""
    values, vectors = namespace(matrix).linalg.eigh(matrix)
    return (vectors * function(values)[None]) @ vectors.T


@never_batched
def aligned(axes: AnyArray) -> AnyArray:
    """Axes of the same Gaussian, turned so that each lies as near as it can to one parameter."""
    if axes.ndim == 1:
        return axes
    scale = spread(axes)
    _, lengths, directions = namespace(axes).linalg.svd(axes / scale[None])
    return (directions.T * lengths[None]) @ directions * scale[None]


@never_batched
def triangular(axes: AnyArray) -> AnyArray:
    """Axes of the same Gaussian, of which each moves one parameter and those after it."""
    xp, scale = namespace(axes), spread(axes)
    triangle = xp.linalg.qr(axes / scale[None], mode="r")
    return triangle * xp.sign(xp.diag(triangle))[:, None] * scale[None]


def bulk(points: AnyArray) -> AnyArray:
    """These rows, with outliers drawn in to about three standard deviations."""
    low, high = (xp := namespace(points)).quantile(
        points, xp.asarray([0.16, 0.84], points.dtype), axis=0
    )
    return points.clip((2 * low - high)[None], (2 * high - low)[None])
