"""Which devices hold the particles, and whether they fit."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rcadjax.base import AnyArray, Array, PyTree, is_eager, is_traced
from rcadjax.machine import host_memory

AXIS = "particles"


class CapacityError(MemoryError, ValueError):
    """A request needs more memory than there is."""


def choose_mesh(
    devices: Sequence[Any] | None, calls_back: bool, positions: PyTree = None
) -> Mesh | None:
    """The devices to split particles over, or None to leave the placement to JAX."""
    if devices is not None:
        if not len(devices):
            raise ValueError("`devices` is empty. Pass some of jax.devices(), or None for all.")
        if calls_back and len(devices) > 1:
            raise ValueError(
                "A host model is called from one device. Leave out `devices`, and spread its "
                "work with `workers` or `executor`."
            )
        return Mesh(np.array(devices), (AXIS,))
    if calls_back or not is_eager():
        return None
    devices = jax.devices()
    for leaf in jax.tree.leaves(positions):
        if isinstance(leaf, jax.Array) and leaf.committed:  # the user has placed it already
            devices = sorted(leaf.sharding.device_set, key=lambda device: device.id)
    return Mesh(np.array(devices), (AXIS,)) if len(devices) > 1 else None


def num_devices(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def _local_device(mesh: Mesh | None) -> Any:
    if mesh is not None:
        return mesh.local_devices[0]
    default: Any = getattr(jax.config, "jax_default_device", None)
    return default if hasattr(default, "platform") else jax.local_devices(backend=default)[0]


def platform(mesh: Mesh | None) -> str:
    return _local_device(mesh).platform


def padded(count: int, mesh: Mesh | None) -> int:
    return count + -count % num_devices(mesh)


def distribute(rows: AnyArray, dtype: Any, mesh: Mesh | None) -> Array:
    """Split `rows` over the mesh, repeating the last one until they divide evenly."""
    if mesh is None:  # a NumPy array is copied, since its owner may go on to change it
        return jnp.asarray(rows if isinstance(rows, jax.Array) else np.array(rows, dtype), dtype)
    sharding, count = NamedSharding(mesh, PartitionSpec(AXIS)), padded(len(rows), mesh)
    if is_traced(rows) or not is_eager() or not getattr(rows, "is_fully_addressable", True):
        widths = [(0, count - len(rows))] + [(0, 0)] * (rows.ndim - 1)
        rows = jnp.pad(jnp.asarray(rows, dtype), widths, mode="edge")
        return jax.lax.with_sharding_constraint(rows, sharding)
    if isinstance(rows, jax.Array) and count == len(rows) and not mesh.is_multi_process:
        return jax.device_put(jnp.asarray(rows, dtype), sharding)
    source = np.asarray(rows)

    def shard(index: Any) -> np.ndarray:
        return source[np.minimum(np.arange(*index[0].indices(count)), len(source) - 1)].astype(
            dtype
        )

    return jax.make_array_from_callback((count, *rows.shape[1:]), sharding, shard)


def capacity(mesh: Mesh | None) -> float:
    """The bytes that the mesh can hold in all."""
    device = _local_device(mesh)
    if device.platform == "cpu":  # the CPU devices of one process share its memory
        return host_memory() * (1 if mesh is None else mesh.size // len(mesh.local_devices))
    return (device.memory_stats() or {}).get("bytes_limit", math.inf) * num_devices(mesh)


def check_fits(what: str, needed: float, available: float, remedy: str) -> None:
    if needed > available and is_eager():
        raise CapacityError(
            f"{what} would need {needed / 1e9:,.1f} GB, and there are {available / 1e9:,.1f} GB. "
            + remedy
        )
