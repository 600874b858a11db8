"""Which devices hold the particles, and whether they fit."""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from rcadjax import loops
from rcadjax.base import AnyArray, Array, Function, PyTree, T, is_eager, is_traced
from rcadjax.machine import host_memory

# Particles are split along all the axes of a mesh. Inside jit, a caller's mesh is only abstract.
AnyMesh: TypeAlias = Mesh | AbstractMesh
_SMALL = 1024  # entries; jit moves as many from the host sooner than device_put does


class CapacityError(MemoryError, ValueError):
    """A request needs more memory than there is."""


def mesh_of(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), ("particles",))


def _callers_mesh(arrays: PyTree) -> AnyMesh | None:
    """That of jax.set_mesh, or else one whose explicit axes are part of these arrays' types."""
    eager = is_eager()
    if not (context := jax.sharding.get_abstract_mesh()).empty:
        return jax.sharding.get_mesh() if eager else context
    for leaf in jax.tree.leaves(arrays):
        if isinstance(leaf, jax.Array) and (typed := jax.typeof(leaf).sharding.mesh).explicit_axes:
            return leaf.sharding.mesh if eager else typed  # type: ignore[attr-defined]
    return None


def _placed_on(arrays: PyTree) -> list[Any]:
    """The devices of the first of these that the user has committed to any."""
    for leaf in jax.tree.leaves(arrays) if is_eager() else ():
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            return sorted(leaf.sharding.device_set, key=lambda device: device.id)
    return []


def choose_mesh(
    devices: Sequence[Any] | None, calls_back: bool, positions: PyTree = None
) -> AnyMesh | None:
    """The devices to split particles over, or None to leave the placement to JAX."""
    if loops.manual_axes():  # the caller has split them already
        return None
    theirs = _callers_mesh(positions)
    if devices is not None:
        if not len(devices):
            raise ValueError("`devices` is empty. Pass some of jax.devices(), or None for all.")
        if calls_back and len(devices) > 1:
            raise ValueError(
                "A host model is called from one device. Leave out `devices`, and spread its "
                "work with `workers` or `executor`."
            )
        if jax.sharding.get_abstract_mesh().empty:
            return mesh_of(devices)
        if len(devices) != num_devices(theirs):
            raise ValueError(
                f"`devices` names {len(devices)}, but jax.set_mesh has set {num_devices(theirs)}. "
                "Leave out `devices`, or make this call outside that mesh."
            )
    if calls_back:
        return None
    if theirs is not None or not is_eager():
        return theirs
    devices = _placed_on(positions) or jax.devices(_local_device(None).platform)
    return mesh_of(devices) if len(devices) > 1 else None


def outside_any_mesh(function: Function) -> Function:
    """For an entry point that returns NumPy arrays, and so need not share the caller's mesh."""

    @functools.wraps(function)
    def freed(*arguments: Any, **options: Any) -> Any:
        with jax.set_mesh(None) if is_eager() else contextlib.nullcontext():
            return function(*arguments, **options)

    return cast(Function, freed)


def _beside(arrays: PyTree) -> contextlib.AbstractContextManager[Any]:
    """Plan for the device that these were placed on, and make further arrays there."""
    placed = _placed_on(arrays)
    return jax.default_device(*placed) if len(placed) == 1 else contextlib.nullcontext()


def following(name: str) -> Callable[[Function], Function]:
    """For an entry point whose work goes where its argument of this name lies."""

    def decorate(function: Function) -> Function:
        place = list(inspect.signature(function).parameters).index(name)

        @functools.wraps(function)
        def placed(*arguments: Any, **options: Any) -> Any:
            with _beside(arguments[place] if place < len(arguments) else options.get(name)):
                return function(*arguments, **options)

        return cast(Function, placed)

    return decorate


def with_auto_axes(function: Callable[..., T], *arguments: PyTree) -> T:
    """Leave the layout inside `function` to the compiler, if the caller's axes are explicit.

    Explicit axes would have to be followed through every solve and reshape, and JAX cannot.
    """
    mesh = _callers_mesh(arguments)
    if mesh is None or not mesh.explicit_axes:
        return function(*arguments)
    wrapped = jax.sharding.auto_axes(
        function, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
    )
    with jax.set_mesh(mesh) if isinstance(mesh, Mesh) else jax.sharding.use_abstract_mesh(mesh):
        return wrapped(*arguments)


def present_mesh(mesh: AnyMesh | None, rows: Array) -> AnyMesh | None:
    """The form in which to use `mesh` here, for `rows` that were split over it elsewhere."""
    if loops.manual_axes():
        return None
    theirs = _callers_mesh(rows)
    return theirs if theirs is not None and theirs.size == num_devices(mesh) else mesh


def by_particle(mesh: AnyMesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names))


def replicated(rows: Array) -> Array:
    """Rows split along explicit axes cannot be padded or cut as they are."""
    mesh = jax.typeof(rows).sharding.mesh
    if not mesh.explicit_axes:
        return rows
    mesh = mesh if is_traced(rows) else rows.sharding.mesh  # type: ignore[attr-defined]
    return jax.sharding.reshard(rows, NamedSharding(mesh, PartitionSpec()))


def first_rows(rows: Array, count: int, axis: int) -> Array:
    return jax.lax.slice_in_dim(replicated(rows), 0, count, axis=axis)


def share(tree: PyTree, mesh: AnyMesh | None, rows: PyTree) -> PyTree:
    """Give all of `tree` to each device that holds `rows`, wherever it was committed before."""
    if isinstance(mesh, Mesh):
        if mesh.is_multi_process:
            return tree
        return jax.device_put(tree, NamedSharding(mesh, PartitionSpec()))
    leaves = jax.tree.leaves(tree)
    if not any(getattr(leaf, "committed", getattr(leaf, "size", 1) > _SMALL) for leaf in leaves):
        return tree
    placed = _placed_on(rows)
    return jax.device_put(tree, *placed) if len(placed) == 1 else jax.device_put(tree)


def num_devices(mesh: AnyMesh | None) -> int:
    return 1 if mesh is None else mesh.size


def is_described(mesh: AnyMesh | None) -> bool:
    """Whether the devices are only descriptions to compile for, which can hold no array."""
    return isinstance(mesh, Mesh) and not mesh.devices.flat[0].client.local_devices()


def check_runs(mesh: AnyMesh | None, name: str) -> None:
    if is_described(mesh) and is_eager():
        raise ValueError(
            f"These `devices` can be compiled for, but cannot run `{name}`. Use real ones, or to "
            "compile `run` or `estimate`, call it in jax.jit(function).lower(...).compile()."
        )


def _local_device(mesh: AnyMesh | None) -> Any:
    if isinstance(mesh, Mesh):
        return mesh.devices.flat[0] if is_described(mesh) else mesh.local_devices[0]
    default: Any = getattr(jax.config, "jax_default_device", None)
    return default if hasattr(default, "platform") else jax.local_devices(backend=default)[0]


def platform(mesh: AnyMesh | None) -> str:
    return _local_device(mesh).platform


def padded(count: int, mesh: AnyMesh | None) -> int:
    return count + -count % num_devices(mesh)


def constrain(tree: PyTree, sharding: NamedSharding) -> PyTree:
    """Inside jit, lay `tree` out in this way, whichever kind of axes the mesh has."""
    if sharding.mesh.explicit_axes:
        return jax.sharding.reshard(tree, sharding)
    return jax.lax.with_sharding_constraint(tree, sharding)


def distribute(rows: AnyArray, dtype: Any, mesh: AnyMesh | None) -> Array:
    """Split `rows` over the mesh, repeating the last one until they divide evenly."""
    if mesh is None:  # a NumPy array is copied, since its owner may go on to change it
        return jnp.asarray(rows if isinstance(rows, jax.Array) else np.array(rows, dtype), dtype)
    sharding, count = by_particle(mesh), padded(len(rows), mesh)
    if is_traced(rows) or not is_eager() or not getattr(rows, "is_fully_addressable", True):
        rows = jnp.asarray(rows, dtype)
        if count > len(rows):
            widths = [(0, count - len(rows))] + [(0, 0)] * (rows.ndim - 1)
            rows = jnp.pad(replicated(rows), widths, mode="edge")
        return constrain(rows, sharding)
    assert isinstance(mesh, Mesh)
    if isinstance(rows, jax.Array) and count == len(rows) and not mesh.is_multi_process:
        return jax.device_put(jnp.asarray(rows, dtype), sharding)
    source = np.asarray(rows)

    def shard(index: Any) -> np.ndarray:
        return source[np.minimum(np.arange(*index[0].indices(count)), len(source) - 1)].astype(
            dtype
        )

    return jax.make_array_from_callback((count, *rows.shape[1:]), sharding, shard)


def capacity(mesh: AnyMesh | None) -> float:
    """The bytes that the mesh can hold in all."""
    if is_described(mesh):
        return math.inf
    device = _local_device(mesh)
    if device.platform == "cpu":  # the CPU devices of one process share its memory
        return host_memory() * (
            mesh.size // len(mesh.local_devices) if isinstance(mesh, Mesh) else 1
        )
    return (device.memory_stats() or {}).get("bytes_limit", math.inf) * num_devices(mesh)


def check_fits(what: str, needed: float, available: float, remedy: str) -> None:
    if needed > available and is_eager():
        raise CapacityError(
            f"{what} would need {needed / 1e9:,.1f} GB, and there are {available / 1e9:,.1f} GB. "
            + remedy
        )
