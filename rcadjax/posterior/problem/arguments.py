"""Read and check the arguments of `sample`, before any long work."""

import inspect
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from rcadjax.base import check_positive
from rcadjax.density.device import DeviceDensity
from rcadjax.density.oracle import Density, as_density
from rcadjax.density.positions import Layout
from rcadjax.ensemble.devices import AnyMesh, capacity, check_fits, check_runs, choose_mesh
from rcadjax.ensemble.footprint import footprint
from rcadjax.kernels.samplers import as_surrogate
from rcadjax.machine import host_memory
from rcadjax.posterior.problem.problem import Problem

_WORKING_ARRAYS = 50  # float64 arrays of particles x d that a run may hold at once
# Seconds: for a model that cannot be seen into, for one elementwise operation of one that can, and
# the least that `max_evaluations` is worth. That is ten times what the first fit costs.
COSTLY, _OPERATION, _WHOLE_BUDGET = 1e-3, 3e-10, 100.0


def read_models(
    logdensity: Any, surrogate: Any, args: Any, has_aux: Any
) -> tuple[Density, DeviceDensity | None]:
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"`args` must be a tuple of arguments, not a {type(args).__name__}. For one argument, "
            "write `args=(data,)`."
        )
    if not isinstance(has_aux, bool | np.bool_):
        raise TypeError(f"`has_aux` must be True or False, not {has_aux!r}.")
    model, guide = as_density(logdensity), as_surrogate(surrogate)
    if args or has_aux:
        model = model.taking(tuple(args), bool(has_aux))
    if guide is not None and args and _accepts(surrogate, 1 + len(args)):
        guide = guide.taking(tuple(args), False)
    return model, guide


def _accepts(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except (TypeError, ValueError):
        return False
    return True


def read_devices(devices: Sequence[Any] | None, density: Density, layout: Layout) -> AnyMesh | None:
    calls_back = footprint(density, None, layout).calls_back
    if devices is None and not calls_back and jax.local_device_count() > 1:
        devices = jax.local_devices()
    mesh = None if devices is None else choose_mesh(devices, calls_back)
    check_runs(mesh, "sample")
    return mesh


def read_evaluation_time(given: Any, density: Density, layout: Layout, guided: bool) -> float:
    """Nobody writes a surrogate, which makes a model `guided`, for one that is cheap."""
    if given is not None:
        return float(check_positive("evaluation_time", given))
    cost = footprint(density, None, layout)
    return COSTLY if cost.calls_back or guided else cost.work * _OPERATION


def scarcity(budget: int | None) -> float:
    """A limit on evaluations makes each one dear, however quick it is."""
    return min(_WHOLE_BUDGET / budget, COSTLY) if budget else 0.0


def check_request(problem: Problem) -> None:
    if problem.tolerance > 0.5:
        raise ValueError(
            f"`tolerance` is a fraction, so 2% is 0.02; {problem.tolerance} is too large."
        )
    if problem.surrogate is not None and problem.method.startswith("lmc"):
        raise ValueError(f"{problem.method} takes the whole gradient, so leave out `surrogate`.")
    elements = problem.num_particles * problem.dimension
    check_fits(
        f"{problem.num_particles:,} particles x {problem.num_draws:,} draws x "
        f"{problem.dimension:,} coordinates",
        (elements + problem.num_particles) * problem.num_draws * problem.layout.dtype.itemsize,
        host_memory() / 3,  # they are gathered, stacked and saved
        "Lower `num_draws` or `num_particles`; or, for means alone, pass the tuned `sampler` of a "
        "smaller run to rcadjax.estimate, or to rcadjax.run with `observe`.",
    )
    check_fits(
        f"Tuning with {problem.num_particles:,} particles",
        elements * 8 * _WORKING_ARRAYS,
        min(host_memory(), 4 * capacity(problem.mesh)),
        "Lower `num_particles` and raise `num_draws`, or pass the tuned `sampler` of a smaller run "
        "to rcadjax.run or rcadjax.estimate.",
    )
