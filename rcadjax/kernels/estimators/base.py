"""What the loop asks of an estimator."""

from typing import NamedTuple

from rcadjax.base import Array
from rcadjax.density.oracle import Oracle
from rcadjax.kernels.random import Stream


class Flux(NamedTuple):
    value: Array  # the paper's F
    memory: Array | None  # the paper's g
    level: Array  # as the oracle reported it


class Estimator:
    """Turns partial derivatives into a flux. A subclass is a pytree."""

    remembers = False

    def init(self, oracle: Oracle) -> Array | None:
        """The first memory."""
        return None

    def flux(self, oracle: Oracle, memory: Array | None, stream: Stream) -> Flux:
        raise NotImplementedError

    def period(self, dimension: int) -> float:
        """How many steps it takes to see as much as one whole gradient."""
        return dimension
