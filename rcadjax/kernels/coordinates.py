"""Which coordinates a step differences, and the weight that makes up for the rest."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from rcadjax.base import Array, Scalar, check_choice, check_count, is_traced, node, static
from rcadjax.density.indexing import FEW, pick
from rcadjax.density.values import given
from rcadjax.kernels.random import Purpose, Stream


@node
class Choice:
    """A run of `count` neighbouring coordinates from `first`, wrapping round."""

    first: Array
    count: int = static()
    dimension: int = static()
    weight: Scalar  # one over the share of steps in which each is chosen
    correction_weight: Scalar  # the weight of RCAD's g' - g

    @property
    def coordinates(self) -> Array:
        if self.count == 1:
            return self.first[None]
        return (self.first + jnp.arange(self.count, dtype=jnp.int32)) % self.dimension

    def place(self, values: Array, others: Array) -> Array:
        """`others`, with `values` at the chosen coordinates. A select fuses; a scatter does not."""
        index = jnp.arange(self.dimension, dtype=jnp.int32)
        if self.count <= FEW:
            for coordinate, value in zip(self.coordinates, values, strict=True):
                others = jnp.where(index == coordinate, value, others)
            return others
        offset = (index - self.first) % self.dimension
        return jnp.where(
            offset < self.count, pick(values, jnp.minimum(offset, self.count - 1)), others
        )


@node
class Uniform:
    """The paper's choice: every coordinate is equally likely."""

    count: int = static(default=1)

    def period(self, dimension: int) -> float:
        """The mean number of steps between two visits to a coordinate."""
        if self.count > dimension:
            raise ValueError(
                f"`coordinates_per_step` is {self.count}, but the position has only {dimension}."
            )
        return dimension / self.count

    def choose(self, stream: Stream, dimension: int, dtype: np.dtype) -> Choice:
        word = stream.words(Purpose.COORDINATE, 1)[0][0]
        first = (word % np.uint32(dimension)).astype(jnp.int32)
        weight = self.period(dimension)
        return Choice(first, self.count, dimension, weight, weight)


@node
class Cyclic(Uniform):
    """Coordinates in turn.

    A remembered partial derivative is then half a sweep old on average, not a whole one, so RCAD's
    correction takes half the weight.
    """

    def choose(self, stream: Stream, dimension: int, dtype: np.dtype) -> Choice:
        # (step * count) % dimension, by a table so that the product cannot overflow.
        starts = (np.arange(dimension, dtype=np.int64) * self.count % dimension).astype(np.int32)
        first = lax.dynamic_index_in_dim(starts, stream.step % dimension, keepdims=False)
        weight = self.period(dimension)
        return Choice(first, self.count, dimension, weight, (weight + 1) / 2)


@node
class Weighted:
    """Coordinate i with probability p_i proportional to its Lipschitz constant; weight 1 / p_i."""

    lipschitz: Array
    count: int = static(default=1)

    def period(self, dimension: int) -> float:
        if self.lipschitz.shape != (dimension,):
            raise ValueError(
                f"`coordinates` has shape {self.lipschitz.shape}, but the position has "
                f"{dimension} coordinates. Give one Lipschitz constant for each."
            )
        return dimension

    def choose(self, stream: Stream, dimension: int, dtype: np.dtype) -> Choice:
        # Whole numbers of tickets make the weight match the probability exactly, however small.
        share = self.lipschitz / self.lipschitz.sum()
        # The likeliest coordinate takes whatever rounding leaves over of the 2^32.
        tickets = jnp.maximum(jnp.minimum(share, 0.999) * 2.0**32, 1).astype(jnp.uint32)
        likeliest = jnp.arange(dimension) == share.argmax()
        tickets = jnp.where(likeliest, tickets - tickets.sum(dtype=jnp.uint32), tickets)
        word = stream.words(Purpose.COORDINATE, 1)[0][0]
        first = (word >= jnp.cumsum(tickets[:-1], dtype=jnp.uint32)).sum(dtype=jnp.int32)
        weight = 2.0**32 / (pick(tickets - 1, first).astype(dtype) + 1)
        return Choice(first, 1, dimension, weight, weight)


Selection = Uniform | Weighted


def as_selection(coordinates: Any, count: int) -> Selection:
    count = check_count("coordinates_per_step", count)
    if isinstance(coordinates, str):
        rules = {"uniform": Uniform, "cyclic": Cyclic}
        return rules[check_choice("coordinates", coordinates, rules)](count)
    if count != 1:
        raise ValueError(
            "Weighted `coordinates` come one a step: leave out `coordinates_per_step`."
        )
    if not is_traced(coordinates):
        values = np.asarray(given(coordinates, "coordinates"))
        if values.dtype.kind not in "iuf" or not np.all((values > 0) & np.isfinite(values)):
            raise ValueError(
                "`coordinates` must be 'uniform', 'cyclic' or an array of positive, finite "
                f"Lipschitz constants, not {coordinates!r}."
            )
    return Weighted(jnp.asarray(coordinates, jnp.float32))
