"""Skew and tails along the axes on which the target is a product, if it has any.

In high dimension no fit to scattered values finds those axes, but three Hessians give them exactly.
"""

import numpy as np

from rcadjax.density import axes as linear
from rcadjax.posterior.adapt.frames.base import SHAPED, Cloud, Frame, Gaussian
from rcadjax.posterior.proposal.triangular import Term

_ROTATIONS = 60


def shared_axes(hessians: np.ndarray) -> np.ndarray:
    """Rows that make all these Hessians as nearly diagonal as they can be.

    If the target is a product of densities along some axes, its Hessian at every point is diagonal
    along them. The first Hessian whitens the rest. They are then turned by steps that each solve,
    for every pair of axes at once, for the small angle that best clears their entries.
    """
    identity = np.eye(hessians.shape[-1])
    root = linear.spectral(hessians[0], lambda values: np.maximum(np.abs(values), 1e-3) ** -0.5)
    whitened = root @ hessians[1:] @ root
    turn = np.linalg.eigh(whitened[0])[1]
    for _ in range(_ROTATIONS):
        turned = turn.T @ whitened @ turn
        diagonal = np.diagonal(turned, axis1=1, axis2=2)
        gaps = diagonal[:, None] - diagonal[:, :, None]
        along, across = (gaps**2 - 4 * turned**2).sum(0), 4 * (gaps * turned).sum(0)
        angles = np.triu(np.arctan2(across, along) / 4, 1)
        # Large angles that share an axis interfere, so each is damped by the others in its rows.
        crowding = (angles**2).sum(0) + (angles**2).sum(1)
        angles = (angles - angles.T) / np.sqrt(1 + 2 * (crowding[:, None] + crowding[None]))
        turn = turn @ np.linalg.solve(identity - angles / 2, identity + angles / 2)
    return turn.T @ root


def _starts(cloud: Cloud) -> list[Gaussian]:
    u, axes = cloud.particles, cloud.present.axes
    if u is None or cloud.hessians is None or not 1 < len(axes) <= linear.DENSE_LIMIT:
        return []
    middle = np.median(u, axis=0)
    if not np.isfinite(hessians := cloud.hessians(np.stack([middle, u[0], u[1]]))).all():
        return []
    axes = shared_axes(hessians) @ axes
    return [Gaussian(middle, axes * linear.shrink(u, axes).std(0).mean())]


FRAME = Frame(_starts, SHAPED | Term.MIXING)
