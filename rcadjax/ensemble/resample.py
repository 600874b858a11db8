"""`resample`: a new ensemble from chosen particles of an old one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax import loops
from rcadjax.base import AnyArray, Array, Key, PyTree, is_traced, with_own_transfers
from rcadjax.density.values import given
from rcadjax.ensemble.devices import AnyMesh, distribute, present_mesh, replicated
from rcadjax.ensemble.loop import without_step
from rcadjax.ensemble.moments import where_rows
from rcadjax.ensemble.particles import Ensemble, check_ensemble
from rcadjax.kernels.random import Purpose, derive_keys, key_words, threefry


def _read_indices(indices: AnyArray, count: int) -> AnyArray:
    if any(map(is_traced, jax.tree.leaves(indices))):
        indices = jnp.asarray(indices)
    indices = given(indices, "indices", first_axis=1)
    if indices.ndim != 1 or not indices.size or indices.dtype.kind not in "iu":
        raise TypeError(
            "`indices` must be a vector of one or more integers, such as jax.random.choice gives, "
            f"not {indices.dtype} of shape {indices.shape}. For a mask, use jnp.flatnonzero."
        )
    if not is_traced(indices) and getattr(indices, "is_fully_addressable", True):
        values = np.asarray(indices)
        if len(outside := values[(values < -count) | (values >= count)]):
            raise IndexError(f"`indices` holds {outside[0]}, but there are {count:,} particles.")
    return indices


@with_own_transfers
def resample(rng_key: Key, ensemble: Ensemble, indices: AnyArray) -> Ensemble:
    """The particles at `indices`, any number of them, each with a fresh key so that copies part.

    They keep their velocity, gradient memory, step count and flags, so nothing is evaluated. Under
    jit, an index out of range gives a particle that is flagged as diverged.
    """
    count = check_ensemble(ensemble)
    indices = _read_indices(indices, count)
    mesh = present_mesh(ensemble.mesh, ensemble.flags)
    rows = without_step(ensemble.state), ensemble.keys, ensemble.flags
    state, keys, flags = _take(key_words(rng_key), rows, indices, count, mesh)
    # Inside a caller's shard_map these rows are one device's share of the particles.
    shares = ensemble.num_particles // count if loops.manual_axes() else 1
    state = state._replace(step=ensemble.step)
    return Ensemble(state, keys, flags, shares * len(indices), ensemble.mesh)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _take(root: Array, rows: PyTree, indices: Array, count: int, mesh: AnyMesh | None) -> PyTree:
    indices = replicated(indices).astype(jnp.int32)
    inside = (indices >= -count) & (indices < count)
    state, old, flags = jax.tree.map(lambda leaf: replicated(leaf)[indices % count], rows)
    health, state = state.health, state._replace(health=None)
    state = jax.tree.map(lambda a: where_rows(inside, a, jnp.nan), state)._replace(health=health)
    # The old key enters too, so that shards and ensembles that share `rng_key` get other keys.
    new = derive_keys(root, jnp.arange(len(indices)), Purpose.RESAMPLE)
    keys = jnp.stack(threefry((old[:, 0], old[:, 1]), (new[:, 0], new[:, 1])), axis=-1)
    taken = state, keys, flags | ~inside
    return jax.tree.map(lambda leaf: distribute(leaf, leaf.dtype, mesh), taken)
