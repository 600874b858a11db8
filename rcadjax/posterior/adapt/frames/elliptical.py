"""Tails that all the coordinates share, as a Student-t's do."""

from rcadjax.posterior.adapt.frames.base import LINEAR, Cloud, Frame, Gaussian
from rcadjax.posterior.proposal.triangular import FULL, Term


def _starts(cloud: Cloud) -> list[Gaussian]:
    return [cloud.present] if 1 < len(cloud.present.centre) <= FULL.radial else []


FRAME = Frame(_starts, LINEAR | Term.RADIAL)
