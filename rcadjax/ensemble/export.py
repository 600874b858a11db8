"""Names under which jax.export can serialise our pytrees. Stored programs depend on them."""

import json
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh

from rcadjax.ensemble.devices import AnyMesh
from rcadjax.ensemble.estimate import Estimate
from rcadjax.ensemble.particles import Ensemble
from rcadjax.kernels.state import Health, Info, State


def _describe(mesh: AnyMesh) -> dict[str, Any]:
    return {
        "sizes": mesh.axis_sizes,
        "names": mesh.axis_names,
        "types": [kind.name for kind in mesh.axis_types],
        "devices": mesh.device_ids.tolist() if isinstance(mesh, Mesh) else None,
    }


def _rebuild(sizes: list[int], names: list[str], types: list[str], devices: Any) -> AnyMesh:
    kinds, present = tuple(AxisType[name] for name in types), {d.id: d for d in jax.devices()}
    if devices is None or not set(np.ravel(devices)) <= set(present):
        return AbstractMesh(tuple(sizes), tuple(names), kinds)
    return Mesh(np.vectorize(present.get, [object])(devices), tuple(names), kinds)


def _write(settings: tuple[Any, ...]) -> bytes:
    _, count, mesh = settings
    return json.dumps([count, None if mesh is None else _describe(mesh)]).encode()


def _read(stored: bytes) -> tuple[Any, ...]:
    count, mesh = json.loads(stored)
    return Ensemble, count, None if mesh is None else _rebuild(**mesh)


def register(*plain: type) -> None:
    """Our own types, and these `node` classes, which have no static fields."""
    for kind in (State, Health, Info, Estimate):
        jax.export.register_namedtuple_serialization(
            kind, serialized_name=f"rcadjax.{kind.__name__}"
        )
    coders: dict[Any, Any] = {kind: (lambda _: b"", lambda _, kind=kind: (kind,)) for kind in plain}
    for node, (write, read) in (coders | {Ensemble: (_write, _read)}).items():
        jax.export.register_pytree_node_serialization(
            node,
            serialized_name=f"rcadjax.{node.__name__}",
            serialize_auxdata=write,
            deserialize_auxdata=read,
        )
