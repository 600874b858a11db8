"""Skew and tails along each axis. The fit may turn the axes, which begin near the parameters."""

from rcadjax.density import axes as linear
from rcadjax.posterior.adapt.frames.base import SHAPED, Cloud, Frame, Gaussian
from rcadjax.posterior.proposal.triangular import Term

_MOST_ALIGNED = 64  # coordinates. With more, the climb's Hessian is the better guide


def _starts(cloud: Cloud) -> list[Gaussian]:
    centre, axes = cloud.present
    return [Gaussian(centre, linear.aligned(axes) if len(centre) <= _MOST_ALIGNED else axes)]


FRAME = Frame(_starts, SHAPED | Term.MIXING)
