"""Tails that all the coordinates share, as a Student-t's do."""

from rcadjax.frames.triangular import FULL, Term
from rcadjax.inference.adapt.frames.base import LINEAR, Cloud, Frame, Gaussian


def _starts(cloud: Cloud) -> list[Gaussian]:
    return [cloud.present] if 1 < len(cloud.present.centre) <= FULL.radial else []


FRAME = Frame(_starts, LINEAR | Term.RADIAL)
