"""Where the arrays and programs of `sample` go: on one device, or split over a mesh."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from rcadjax.base import PyTree, T
from rcadjax.ensemble.devices import AnyMesh, by_particle, platform
from rcadjax.ensemble.plan import quick_jit


def off_any_mesh(model: T) -> T:
    """Data made under jax.set_mesh have its axes in their type, which our own arrays would lack."""

    def freed(leaf: Any) -> Any:
        typed = isinstance(leaf, jax.Array) and jax.typeof(leaf).sharding.mesh.explicit_axes
        return jax.device_put(jax.device_get(leaf)) if typed else leaf

    # A host model has no leaves, and must stay the object that keeps its workers alive.
    return jax.tree.map(freed, model) if jax.tree.leaves(model) else model


@dataclasses.dataclass
class Placement:
    mesh: AnyMesh | None

    def place(self, rows: PyTree) -> PyTree:
        """Put arrays with a row for each particle on the devices, split if they divide evenly."""
        if self.mesh is None:
            return jax.device_put(rows)
        even = len(jax.tree.leaves(rows)[0]) % self.mesh.size == 0
        whole = NamedSharding(self.mesh, PartitionSpec())
        return jax.device_put(rows, by_particle(self.mesh) if even else whole)

    def select(self, tree: PyTree, rows: np.ndarray) -> PyTree:
        """These rows of every leaf, on the devices."""
        return self.place(jax.tree.map(lambda leaf: np.asarray(leaf)[rows], tree))

    def jit(self, function: Callable[..., Any], draft: bool = False) -> Callable[..., Any]:
        return quick_jit(function, platform(self.mesh) == "cpu", draft)

    def on_one_device(self, function: Callable[..., Any], *arguments: PyTree) -> PyTree:
        """For a fit of the frame: split, each of its many small steps would communicate."""
        if self.mesh is None:
            return self.jit(function)(*arguments)
        first = jax.device_put(arguments, self.mesh.devices.flat[0])
        return jax.device_get(self.jit(function)(*first))
