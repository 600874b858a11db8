"""Reading and writing a few coordinates of a vector. Every way gives the same numbers."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from rcadjax import loops
from rcadjax.base import Array

FEW = 8  # coordinates, up to which one pass serves them all if each is written out
Pick = Callable[[Array, Array], Array]


def pick(array: Array, indices: Array) -> Array:
    """array[indices], for indices that are in range.

    A TPU gathers for one particle at a time, which takes longer than a pass over the whole array.
    """
    return lax.platform_dependent(*loops.varying((array, indices)), tpu=masked, default=gathered)


def gathered(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def masked(array: Array, indices: Array) -> Array:
    """`pick` by a pass that can fuse with others. The rows of a matrix must be finite."""
    if indices.ndim == 1 and len(indices) <= FEW:
        return jnp.stack([masked(array, index) for index in indices])
    shape = (*indices.shape, len(array))
    chosen = lax.broadcasted_iota(indices.dtype, shape, indices.ndim) == indices[..., None]
    if array.ndim == 2:
        return jnp.matmul(chosen.astype(array.dtype), array, precision="highest")
    least = -jnp.inf if jnp.issubdtype(array.dtype, jnp.floating) else array.min()
    # XLA would turn a masked sum back into a gather.
    return jnp.where(chosen, jnp.broadcast_to(array, shape), least).max(-1)


def put(vector: Array, coordinates: Array, values: Array) -> Array:
    """`vector` with `values` at these coordinates, which all differ."""
    return vector.at[coordinates].set(
        values, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def added(vector: Array, coordinates: Array, values: Array) -> Array:
    """`vector` plus `values` at those of these coordinates that it has."""
    return vector.at[coordinates].add(
        values, mode="drop", unique_indices=True, wrap_negative_indices=False
    )
