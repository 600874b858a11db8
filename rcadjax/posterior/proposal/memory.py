"""The evaluations that a frame is fitted to."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from rcadjax.base import AnyArray, Array, Replaceable, node

_MOST_ELEMENTS = 2**23  # coordinates remembered


@node
class Memory(Replaceable):
    """The latest evaluations, in a ring."""

    points: AnyArray  # (capacity, d), in the affine part's coordinates
    values: AnyArray  # the log-density at each; -inf where it was not finite
    count: AnyArray  # rows in use
    cursor: AnyArray  # the next row to be written

    @classmethod
    def empty(cls, batch: int, d: int, dtype: np.dtype) -> "Memory":
        """Room for a whole number of batches: several points for each entry of a d x d matrix."""
        wanted = max(24 * batch, 8 * d * d)
        capacity = batch * max(2, min(wanted, _MOST_ELEMENTS // d) // batch)
        zero = np.zeros((), np.int32)
        return cls(np.zeros((capacity, d), dtype), np.zeros(capacity, dtype), zero, zero)

    def add(self, points: Array, values: Array) -> "Memory":
        capacity, sound = len(self.values), jnp.isfinite(points).all(-1)
        return Memory(
            lax.dynamic_update_slice_in_dim(
                self.points, jnp.where(sound[:, None], points, 0), self.cursor, 0
            ),
            lax.dynamic_update_slice_in_dim(
                self.values, jnp.where(sound, values, -jnp.inf), self.cursor, 0
            ),
            jnp.minimum(self.count + len(values), capacity),
            (self.cursor + len(values)) % capacity,
        )

    def ages(self) -> Array:
        """How many rows were written after each; `count` or more for a row not in use."""
        rows = len(self.values)
        return (self.cursor - 1 - jnp.arange(rows, dtype=jnp.int32)) % rows
