"""Hessians by finite differences, and the axes that several of them share."""

from collections.abc import Callable

import numpy as np

from rcadjax.base import AnyArray, namespace
from rcadjax.frames import axes as linear

_ELEMENTS = 2**21  # coordinates evaluated at once
_ROTATIONS = 60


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


def shared_axes(hessians: AnyArray) -> AnyArray:
    """Rows that make all these Hessians as nearly diagonal as they can be.

    If the target is a product of densities along some axes, its Hessian at every point is diagonal
    along them. The first Hessian whitens the rest. They are then turned by steps that each solve,
    for every pair of axes at once, for the small angle that best clears their entries.
    """
    xp, identity = namespace(hessians), np.eye(hessians.shape[-1], dtype=hessians.dtype)
    root = linear.spectral(hessians[0], lambda values: xp.maximum(xp.abs(values), 1e-3) ** -0.5)
    whitened = root @ hessians[1:] @ root
    turn = xp.linalg.eigh(whitened[0])[1]
    for _ in range(_ROTATIONS):
        turned = turn.T @ whitened @ turn
        diagonal = xp.diagonal(turned, axis1=1, axis2=2)
        gaps = diagonal[:, None] - diagonal[:, :, None]
        along, across = (gaps**2 - 4 * turned**2).sum(0), 4 * (gaps * turned).sum(0)
        angles = xp.triu(xp.arctan2(across, along) / 4, 1)
        # Large angles that share an axis interfere, so each is damped by the others in its rows.
        crowding = (angles**2).sum(0) + (angles**2).sum(1)
        angles = (angles - angles.T) / xp.sqrt(1 + 2 * (crowding[:, None] + crowding[None]))
        turn = turn @ xp.linalg.solve(identity - angles / 2, identity + angles / 2)
    return turn.T @ root
