"""Reading and writing a few coordinates of a vector. Every way gives the same numbers."""

from typing import NamedTuple

import jax.numpy as jnp

from rcadjax.base import Array


class Halves(NamedTuple):
    """A vector held as two arrays, along their last axis. The first is the longer."""

    low: Array
    high: Array

    @classmethod
    def of(cls, vector: "Vector") -> "Halves":
        if isinstance(vector, Halves):
            return vector
        half = -(-vector.shape[-1] // 2)
        return cls(vector[..., :half], vector[..., half:])

    def joined(self) -> Array:
        """By padding, which a GPU fuses into its readers. It would store a concatenation."""
        others = [(0, 0)] * (self.low.ndim - 1)
        low = jnp.pad(self.low, [*others, (0, self.high.shape[-1])])
        return low + jnp.pad(self.high, [*others, (self.low.shape[-1], 0)])


Vector = Array | Halves


def pick(vector: Vector, coordinates: Array) -> Array:
    """vector[coordinates], without the range checks that slow a gather."""
    if isinstance(vector, Halves):  # a gather from the joined vector would make XLA store it
        half = len(vector.low)
        low = pick(vector.low, jnp.minimum(coordinates, half - 1))
        high = pick(vector.high, jnp.maximum(coordinates - half, 0))
        return jnp.where(coordinates < half, low, high)
    return vector.at[coordinates].get(mode="promise_in_bounds", wrap_negative_indices=False)


def masked_pick(vector: Array, coordinates: Array) -> Array:
    """`pick` of one coordinate, by a pass that can fuse with others. XLA makes a sum a gather."""
    chosen = jnp.arange(len(vector), dtype=coordinates.dtype) == coordinates[0]
    return jnp.where(chosen, vector, -jnp.inf).max(keepdims=True)


def put(vector: Array, coordinates: Array, values: Array) -> Array:
    """`vector` with `values` at these coordinates, which all differ."""
    return vector.at[coordinates].set(
        values, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )
