"""`Ensemble`: what `init` and `run` hand on, and how it is copied and pickled."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax.base import (
    Array,
    PyTree,
    node,
    static,
)
from rcadjax.ensemble.devices import (
    AnyMesh,
    choose_mesh,
    distribute,
    first_rows,
    num_devices,
)
from rcadjax.ensemble.loop import without_step
from rcadjax.kernels.state import State


@node
class Ensemble:
    """Independent particles, with all that they need to go on.

    On several devices the stored arrays are padded to divide evenly; the properties hide that.
    """

    state: State
    keys: Array
    flags: Array
    num_particles: int = static()
    mesh: AnyMesh | None = static()

    @property
    def position(self) -> PyTree:
        """In the user's structure, with the particles along the first axis of each leaf."""
        return self._unpadded(self.state.position)

    @property
    def velocity(self) -> Array | None:
        """Flat, one row a particle; None for overdamped samplers."""
        return self._unpadded(self.state.velocity)

    @property
    def diverged(self) -> Array:
        """Whether each particle has met NaN or infinity."""
        return self._unpadded(self.flags)

    @property
    def step(self) -> Array:
        """The number of steps taken since `init`."""
        return self.state.step

    def _unpadded(self, tree: PyTree) -> PyTree:
        if self.flags.shape[-1] <= self.num_particles:  # fewer inside a caller's shard_map
            return tree
        axis = self.flags.ndim - 1
        return jax.tree.map(lambda leaf: first_rows(leaf, self.num_particles, axis), tree)

    def __deepcopy__(self, _: object) -> "Ensemble":
        return jax.tree.map(jnp.copy, self)

    def __reduce__(self) -> tuple[Any, ...]:
        """Devices cannot be pickled, so the particles are split afresh where they are loaded."""
        rows = self._unpadded((without_step(self.state), self.keys, self.flags))
        return _restore, (*jax.device_get((rows, self.step)), num_devices(self.mesh))


def _restore(rows: PyTree, step: np.ndarray, most_devices: int) -> Ensemble:
    flags, devices = rows[-1], jax.local_devices()[:most_devices]
    mesh = choose_mesh(devices, False) if len(devices) > 1 and flags.ndim == 1 else None
    for leaf in jax.tree.leaves(rows):
        if jax.dtypes.canonicalize_dtype(leaf.dtype) != leaf.dtype:
            raise ValueError(
                "This ensemble is in float64. Before loading it, call "
                'jax.config.update("jax_enable_x64", True).'
            )
    state, keys, split = jax.tree.map(lambda leaf: distribute(leaf, leaf.dtype, mesh), rows)
    return Ensemble(state._replace(step=jnp.asarray(step)), keys, split, flags.shape[-1], mesh)
