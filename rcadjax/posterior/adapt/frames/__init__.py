"""The frames that are tried, simplest first. Each is a choice of axes, and of the warp's terms."""

from rcadjax.base import modules
from rcadjax.posterior.adapt.frames.base import Frame

_FILES = modules(
    __package__,
    "gaussian",
    "elliptical",
    "marginals",
    "product",
    "hierarchy",
    "ordered",
    "principal",
)
FRAMES: dict[str, Frame] = {name: file.FRAME for name, file in _FILES.items()}
