"""Hessians by finite differences."""

from collections.abc import Callable

import numpy as np

from rcadjax.base import AnyArray, namespace

_ELEMENTS = 2**21  # coordinates evaluated at once


def hessian(
    evaluate: Callable[[AnyArray], AnyArray], centre: AnyArray, axes: AnyArray, length: AnyArray
) -> AnyArray:
    """The Hessian of -log p along `axes`, from d (d + 1) + 1 evaluations."""
    xp, d = namespace(centre, axes), len(centre)
    first, second = np.triu_indices(d)
    sums, size = [], max(1, _ELEMENTS // d)
    for start in range(0, len(first), size):
        i, j = first[start : start + size], second[start : start + size]
        shifts = length * (axes[i] + axes[j] * (i != j)[:, None])
        shifts = xp.concatenate([shifts, -shifts, 0 * shifts[: int(not start)]])
        values = evaluate(centre[None] + shifts)
        if not start:
            middle = values[-1]
        sums.append(2 * middle - values[: len(i)] - values[len(i) : 2 * len(i)])
    places = np.empty((d, d), int)
    places[first, second] = places[second, first] = np.arange(len(first))
    bends = xp.concatenate(sums)[places] / length**2
    single = xp.diag(bends)
    return xp.where(np.eye(d, dtype=bool), bends, (bends - single[:, None] - single[None]) / 2)


def difference_length(error: AnyArray, d: int) -> AnyArray:
    """As short as an `error` in each value allows, given that d entries in a row add theirs up."""
    return namespace(error).sqrt(namespace(error).maximum(100 * error * d**0.5, 0.01))
