"""Each parameter curves with those before it: bananas, ridges and chains.

Models mostly list the parameters that govern the rest either first or last, so both are tried.
"""

import numpy as np

from rcadjax.base import AnyArray
from rcadjax.density import axes as linear
from rcadjax.posterior.adapt.frames.base import CURVED, QUADRATIC, Cloud, Frame, Gaussian
from rcadjax.posterior.proposal.fitting import Scope
from rcadjax.posterior.proposal.triangular import FULL, Term


def _strong_only(triangle: AnyArray) -> AnyArray:
    """Leave weak correlations to the warp, which fits best in the model's own parameters."""
    scale = linear.spread(triangle)
    back = np.linalg.inv(triangle / scale)
    weak = (np.abs(back) < 1) & ~np.eye(len(back), dtype=bool)
    return np.linalg.inv(np.where(weak, 0, back)) * scale


def in_order(cloud: Cloud, order: np.ndarray) -> Gaussian:
    """Axes of which each moves one parameter, and those after it in `order`."""
    (centre, axes), u = cloud.present, cloud.particles
    if u is not None:
        y = linear.bulk(linear.shrink(u - centre, axes))
        root = linear.spectral(np.cov(y.T), lambda v: np.sqrt(np.maximum(v, 1e-4 * v.max())))
        centre, axes = centre + y.mean(0) @ axes, root @ axes
    triangle = linear.triangular(axes[:, order])
    return Gaussian(centre, (triangle if u is None else _strong_only(triangle))[:, order.argsort()])


def _starts(cloud: Cloud) -> list[Gaussian]:
    forward = np.arange(len(cloud.present.centre))
    if not 1 < len(forward) <= FULL.curve:
        return []
    return [in_order(cloud, forward), in_order(cloud, forward[::-1])]


FRAME = Frame(_starts, CURVED | Term.PULL, Scope(QUADRATIC, 8), pull=0.1, in_fit=True)
