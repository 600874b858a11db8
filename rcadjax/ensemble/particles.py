"""`Ensemble`: what `init` and `run` hand on, how it is copied, and whether it is whole."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax.base import (
    Array,
    PyTree,
    is_traced,
    node,
    static,
)
from rcadjax.ensemble.devices import (
    AnyMesh,
    choose_mesh,
    distribute,
    first_rows,
    num_devices,
    padded,
)
from rcadjax.ensemble.loop import without_step
from rcadjax.kernels.state import Health, State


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
        """Whether each particle has met NaN or infinity, or been thrown by an unstable step."""
        return self._unpadded(self.flags)

    @property
    def step(self) -> Array:
        """The number of steps taken since `init`."""
        return self.state.step

    def _count(self) -> int:
        """The rows that are particles. The caller may have cut ensembles, or joined them."""
        rows, count = self.flags.shape[-1], self.num_particles
        if rows <= count or count == padded(count, self.mesh):
            return rows
        if rows != padded(count, self.mesh):
            raise ValueError(
                f"This ensemble was made with {count:,} particles, padded to divide over "
                f"{num_devices(self.mesh)} devices, but holds {rows:,} rows, so padding cannot be "
                "told from particles. Join the `position` of each, and call rcadjax.init."
            )
        return count

    def _unpadded(self, tree: PyTree) -> PyTree:
        if (count := self._count()) == self.flags.shape[-1]:
            return tree
        return jax.tree.map(lambda leaf: first_rows(leaf, count, self.flags.ndim - 1), tree)

    def __deepcopy__(self, _: object) -> "Ensemble":
        return jax.tree.map(jnp.copy, self)

    def __reduce__(self) -> tuple[Any, ...]:
        """Devices cannot be pickled, so the particles are split afresh where they are loaded."""
        rows = self._unpadded((without_step(self.state), self.keys, self.flags))
        return _restore, (*jax.device_get((rows, self.step)), num_devices(self.mesh))


def check_ensemble(ensemble: Any) -> int:
    """Refuse what is not one whole ensemble, and return the number of its particles."""
    if not isinstance(ensemble, Ensemble):
        raise TypeError(
            f"`ensemble` must come from rcadjax.init, but is a {type(ensemble).__name__}."
        )
    rows = jax.tree.leaves((without_step(ensemble.state), ensemble.keys, ensemble.flags))
    if any(not is_traced(leaf) and getattr(leaf, "is_deleted", bool)() for leaf in rows):
        raise ValueError("`ensemble` was donated to an earlier run. Use the one that it returned.")
    if ensemble.flags.ndim != 1:
        raise ValueError(
            f"`ensemble` has flags of shape {ensemble.flags.shape}, so it is not one ensemble. For "
            "a batch of them from jax.vmap, put this call under jax.vmap too."
        )
    if len(counts := {(*leaf.shape, 0)[0] for leaf in rows}) > 1 or np.ndim(ensemble.step):
        raise ValueError(
            f"The arrays of `ensemble` have {' and '.join(map(str, sorted(counts)))} rows, and its "
            f"step has shape {np.shape(ensemble.step)}. To choose particles, use rcadjax.resample. "
            "To start at other positions, use rcadjax.init."
        )
    return ensemble._count()


def _restore(rows: PyTree, step: np.ndarray, most_devices: int) -> Ensemble:
    flags, devices = rows[-1], jax.local_devices()[:most_devices]
    mesh = choose_mesh(devices, False) if len(devices) > 1 and flags.ndim == 1 else None
    for leaf in jax.tree.leaves(rows):
        if jax.dtypes.canonicalize_dtype(leaf.dtype) != leaf.dtype:
            raise ValueError(
                "This ensemble is in float64. Before loading it, call "
                'jax.config.update("jax_enable_x64", True).'
            )
    if (state := rows[0]).health is None and state.whitened is None:  # stored before it had one
        rows = state._replace(health=Health.of(state.level * np.nan)), *rows[1:]
    state, keys, split = jax.tree.map(lambda leaf: distribute(leaf, leaf.dtype, mesh), rows)
    return Ensemble(state._replace(step=jnp.asarray(step)), keys, split, flags.shape[-1], mesh)
