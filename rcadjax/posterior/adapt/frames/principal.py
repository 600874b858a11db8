"""Curves along the particles' principal axes, for when no single parameter governs the rest."""

import numpy as np

from rcadjax.density import axes as linear
from rcadjax.posterior.adapt.frames.base import CURVED, QUADRATIC, Cloud, Frame, Gaussian
from rcadjax.posterior.proposal.fitting import Scope
from rcadjax.posterior.proposal.triangular import FULL, Term


def _starts(cloud: Cloud) -> list[Gaussian]:
    (centre, axes), d = cloud.present, len(cloud.present.centre)
    if cloud.particles is None or not 1 < d <= FULL.mixing:
        return []
    u = centre + linear.bulk(linear.shrink(cloud.particles - centre, axes)) @ axes
    scale = u.std(0)
    _, lengths, directions = np.linalg.svd((u - u.mean(0)) / scale / len(u) ** 0.5, False)
    axes = np.maximum(lengths, 1e-4 * lengths[0])[:, None] * directions * scale
    return [Gaussian(u.mean(0), axes), Gaussian(u.mean(0), axes[np.r_[1, 0, 2:d]])]


FRAME = Frame(_starts, CURVED | Term.MIXING, Scope(QUADRATIC | Term.MIXING, 12))
