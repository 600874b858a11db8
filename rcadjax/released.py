"""Where earlier releases kept their public names, and the classes that their pickles name."""

import importlib
import sys
import types
from typing import Any

import numpy as np

from rcadjax.base import Array, node
from rcadjax.density.host.model import host
from rcadjax.density.program import Identity
from rcadjax.ensemble.estimate import Estimate
from rcadjax.frames.affine import Affine
from rcadjax.frames.bounds import Bounds
from rcadjax.frames.flow import Linear, Warp
from rcadjax.inference.estimate import estimate
from rcadjax.inference.resume.loading import load
from rcadjax.inference.sample import sample
from rcadjax.results.outcome import Weighed
from rcadjax.results.result import Result, _Coordinates
from rcadjax.results.summary import Summary


class Frame:
    """Unpickles as an `Affine` with no offset."""

    def __new__(cls) -> Any:
        return Affine(None, None, np.float32(0), Bounds((), ()))


@node
class StandardNormal:
    """A surrogate that is N(0, I) in the coordinates of the frame."""

    def value(self, layout: Any, frame: Any, z: Array) -> Array:
        return -(z * z).sum() / 2


_PLACES: dict[str, dict[str, Any]] = {
    "checkpoint": {"load": load},
    "density.bounds": {"Bounds": Bounds},
    "density.frame": {"Frame": Frame},
    "density.functions": {"_Identity": Identity},
    "density.host": {"host": host},
    "ensemble.estimate": {"estimate": estimate},
    "frames.maps": {"Linear": Linear},
    "frames.warp": {"Warp": Warp},
    "inference.result": {"Result": Result, "_Coordinates": _Coordinates},
    "inference.resume": {"load": load},
    "inference.state": {"Weighed": Weighed},
    "inference.summary": {"Summary": Summary},
    "kernels.sampler": {"StandardNormal": StandardNormal},
    "result": {"Result": Result, "Summary": Summary},
    "sample": {"sample": sample},
    "streaming": {"estimate": estimate, "Estimate": Estimate},
}


def install() -> None:
    for place, names in _PLACES.items():
        path = f"rcadjax.{place}"
        module = sys.modules.setdefault(path, types.ModuleType(path))
        vars(module).update(names)
        parent, _, name = path.rpartition(".")
        vars(importlib.import_module(parent)).setdefault(name, module)
