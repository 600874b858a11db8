"""Read and check the arguments of `sample`, before any long work."""

import dataclasses
import inspect
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from rcadjax.base import PyTree, check_positive, x64_enabled
from rcadjax.density.device import DeviceDensity
from rcadjax.density.host.model import HostDensity
from rcadjax.density.named import labelled_like
from rcadjax.density.oracle import Density, as_density
from rcadjax.density.positions import Layout, as_arrays, check_finite, units
from rcadjax.ensemble.devices import AnyMesh, capacity, check_fits, check_runs, choose_mesh
from rcadjax.ensemble.footprint import footprint
from rcadjax.ensemble.run import count_particles
from rcadjax.frames.bounds import Bounds
from rcadjax.frames.read_bounds import read_bounds
from rcadjax.frames.read_periodic import read_periodic
from rcadjax.inference.problem import seams
from rcadjax.inference.problem.problem import Problem
from rcadjax.kernels.samplers import as_surrogate
from rcadjax.machine import host_memory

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


@dataclasses.dataclass(frozen=True)
class Space:
    """The free coordinates."""

    layout: Layout
    given: Layout  # the same, in the dtype that JAX would give the start
    bounds: Bounds
    start: np.ndarray  # flat rows: the one position, or the ensemble


def read_space(model: Density, written: PyTree, ensemble: Any, bounds: Any, periodic: Any) -> Space:
    position, dtype = as_arrays(written, "initial_position", single=True)
    # A host model works in float64, so the positions do too, whether or not x64 is on.
    widened = isinstance(model, HostDensity) and not x64_enabled()
    whole = Layout.of(position, np.dtype(np.float64) if widened else dtype)
    start = _flat(jax.tree.map(lambda leaf: leaf[None], position), whole, "initial_position")
    limits = read_bounds(bounds, whole, start[0], written)
    limits = dataclasses.replace(limits, periodic=read_periodic(periodic, whole, limits))
    limits = limits.without_fixed()
    layout = whole.holding(limits.held)

    def inside(rows: np.ndarray, name: str) -> np.ndarray:
        limits.check_inside(rows := limits.wrapped(rows[:, layout.is_free]), layout, name)
        return rows

    start = inside(start, "initial_position")
    if ensemble is not None:
        ensemble = labelled_like(position, ensemble)
        ensemble, _ = as_arrays(ensemble, "initial_ensemble", in_units=units(written))
        start = inside(_flat(ensemble, whole, "initial_ensemble"), "initial_ensemble")
    limits = dataclasses.replace(limits, seams=seams.away_from(limits, start, np.ones(len(start))))
    limits = limits.through_zero(np.abs(start).max(0))
    return Space(layout, dataclasses.replace(layout, dtype=np.dtype(dtype)), limits, start)


def _flat(positions: PyTree, layout: Layout, name: str) -> np.ndarray:
    count_particles(positions, name)
    if (found := Layout.of(positions, layout.dtype, batched=1)) != layout:
        raise ValueError(
            f"`{name}` must be shaped like `initial_position`, {layout.structure} and "
            f"{layout.shapes}, behind one leading axis, but has {found.structure} and "
            f"{found.shapes}."
        )
    check_finite(positions, name, layout.dtype)
    return layout.flatten(jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), positions), np)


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
