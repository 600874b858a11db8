"""The noise that drives the dynamics: `count` vectors of independent, unit-variance entries.

Drawing is apart from unpacking, so that a loop can draw for a whole block in the layout that its
back end likes. The values are the same in every layout.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax.base import Array, PyTree
from rcadjax.kernels.random import Purpose, Stream, unpack_signs


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Gaussian:
    def draw(
        self, stream: Stream, count: int, size: int, dtype: np.dtype, particles_last: bool
    ) -> PyTree:
        return stream.normal_pairs(Purpose.NOISE, -(-count * size // 2), dtype, particles_last)

    def unpack(self, drawn: PyTree, count: int, size: int, dtype: np.dtype) -> tuple[Array, ...]:
        return tuple(drawn) if count == 2 else (jnp.concatenate(drawn)[:size],)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Binary:
    """Signs, 32 from each random word."""

    def draw(
        self, stream: Stream, count: int, size: int, dtype: np.dtype, particles_last: bool
    ) -> Array:
        return stream.words(Purpose.NOISE, count * -(-size // 32), particles_last)[0]

    def unpack(self, drawn: Array, count: int, size: int, dtype: np.dtype) -> tuple[Array, ...]:
        return tuple(unpack_signs(words, size, dtype) for words in drawn.reshape(count, -1))


Noise = Gaussian | Binary
NOISES: dict[str, Noise] = {"gaussian": Gaussian(), "binary": Binary()}
