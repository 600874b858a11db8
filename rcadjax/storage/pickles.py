"""The names in pickles that earlier releases wrote, of classes that have since moved or gone.

`pickle.load` imports each name, so a path that no longer exists is answered when it is asked for.
"""

import functools
import importlib.machinery
import importlib.util
import pkgutil
import sys
import types
from typing import Any

# Each path within rcadjax, and today's. None is a part of an old sampler, or a module of them.
NAMES = {
    # Version 1
    "result.Result": "results.result.Result",
    "result.Summary": "results.summary.Summary",
    "streaming.Estimate": "ensemble.estimate.Estimate",
    "density.frame": None,
    "density.functions._Identity": None,
    "kernels.sampler.StandardNormal": None,
    # Version 2
    "inference.result.Result": "results.result.Result",
    "inference.result._Coordinates": "results.result._Coordinates",
    "inference.state.Weighed": "results.outcome.Weighed",
    "inference.summary.Summary": "results.summary.Summary",
    "frames.warp": None,
    "frames.flow": None,
    # Versions 2 and 3
    "inference.fit.Fit": "results.fit.Fit",
    "frames.affine.Affine": "density.affine.Affine",
    "frames.bounds.Bounds": "density.bounds.Bounds",
    "frames.cover": None,
    "frames.labels": None,
    "frames.maps": None,
    "frames.mixture": None,
    "frames.triangular": None,
    "density.prior.Prior": "posterior.problem.prior.Prior",
    "density.prior.Term": "posterior.problem.prior.Term",
    "density.prior._Posterior": "posterior.problem.prior._Posterior",
    "kernels.metropolis": None,
    "kernels.walk": None,
    "kernels.dynamics.Hamiltonian": None,
    "kernels.estimators.base.NoDifferences": None,
}


class Retired:
    """Holds the fields of a class that has gone, for a migration to read."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"This part of a sampler from an earlier release has no {name!r}. Take the `sampler` "
            "of the pickled result, which is rebuilt as it is loaded."
        )


def _resolve(module: str, name: str) -> Any:
    path = module.removeprefix("rcadjax.")
    if now := NAMES.get(f"{path}.{name}"):
        return pkgutil.resolve_name(f"rcadjax.{now}")
    if f"{path}.{name}" in NAMES or (path in NAMES and name[0].isupper()):
        return Retired
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class _Finder:
    """Last in `sys.meta_path`, so it is asked only for modules that do not exist."""

    def find_spec(self, name: str, *_: Any) -> importlib.machinery.ModuleSpec | None:
        known = "." in name and any(f"rcadjax.{old}.".startswith(f"{name}.") for old in NAMES)
        return importlib.machinery.ModuleSpec(name, self, is_package=True) if known else None  # type: ignore[arg-type]

    def create_module(self, _: Any) -> None:
        pass

    def exec_module(self, module: types.ModuleType) -> None:
        vars(module)["__getattr__"] = functools.partial(_resolve, module.__name__)


def install() -> None:
    sys.meta_path.append(finder := _Finder())  # type: ignore[arg-type]
    for old in NAMES:
        if module := sys.modules.get(f"rcadjax.{old.rpartition('.')[0]}"):
            finder.exec_module(module)
