"""The frames that are tried, simplest first. Each is a choice of axes, and of the warp's terms."""

from rcadjax.inference.adapt.frames import (
    elliptical,
    gaussian,
    hierarchy,
    marginals,
    ordered,
    principal,
    product,
)
from rcadjax.inference.adapt.frames.base import Frame

# A checkpoint holds these names.
FRAMES: dict[str, Frame] = {
    "gaussian": gaussian.FRAME,
    "elliptical": elliptical.FRAME,
    "marginals": marginals.FRAME,
    "product": product.FRAME,
    "hierarchy": hierarchy.FRAME,
    "ordered": ordered.FRAME,
    "principal": principal.FRAME,
}
