"""The curve from u to an x between -a and b, written so that wide bounds cost x no digits.

With t = u / unit, x = (e^t - 1) / (1 / a + e^t / b). That is the logistic curve moved to pass
through zero, or an exponential where one of a and b is infinite.
"""

from types import ModuleType
from typing import Any

import numpy as np

from rcadjax.base import AnyArray

_SMALL = 1e-5  # below which three terms of a series are exact in float64


def cast(values: Any, dtype: Any) -> np.ndarray:
    """A number beyond the range of `dtype` becomes its largest."""
    most = float(np.finfo(dtype).max)
    return np.clip(values, -most, most).astype(dtype)


def row(like: AnyArray, values: np.ndarray) -> np.ndarray:
    """One value a coordinate, in the dtype of `like` and with as many axes."""
    values = values if values.dtype == bool else cast(values, like.dtype)
    return values.reshape((1,) * (like.ndim - 1) + (-1,))


def forward(
    u: AnyArray, a: np.ndarray, b: np.ndarray, unit: np.ndarray, xp: ModuleType
) -> tuple[AnyArray, AnyArray]:
    """Return x and log dx/du."""
    below, above = row(u, unit / a), row(u, unit / b)
    ahead, behind = xp.where(u < 0, below, above), xp.where(u < 0, above, below)
    # With no bound ahead, x stops short of overflow. Its Jacobian must too, or it would make mass.
    most = np.log(float(np.finfo(u.dtype).max) / 8 * np.minimum(1 / a + 1 / b, 1) + 3)
    t = xp.abs(u) * row(u, 1 / unit)
    t = xp.where(ahead > 0, t, xp.minimum(t, row(u, most)))
    near = xp.minimum(t, _SMALL)
    rise = xp.where(
        t < _SMALL, u * (1 - near / 2 + near**2 / 6), xp.sign(u) * -xp.expm1(-t) * row(u, unit)
    )
    denominator = ahead + behind * xp.exp(-t)
    return rise / denominator, xp.log(below + above) - t - 2 * xp.log(denominator)


def inverse(
    x: AnyArray, a: np.ndarray, b: np.ndarray, unit: np.ndarray, xp: ModuleType
) -> AnyArray:
    """u = unit (log(1 + x / a) - log(1 - x / b))."""

    def term(x: AnyArray, a: np.ndarray) -> AnyArray:
        r = x * row(x, 1 / a)
        close, near = r < -0.5, xp.clip(r, -_SMALL, _SMALL)
        left = (xp.where(close, x, 0) + row(x, a)) * row(x, 1 / a)  # 1 + r, to every digit
        log = xp.where(close, xp.log(xp.where(close, left, 1)), xp.log1p(xp.maximum(r, -0.5)))
        series = x * row(x, unit / a) * (1 - near / 2 + near**2 / 3)
        return xp.where(xp.abs(r) < _SMALL, series, log * row(x, unit))

    return term(x, a) - term(-x, b)
