"""Random coordinate descent: the paper's Algorithm 2."""

import jax.numpy as jnp

from rcadjax.base import Array, node
from rcadjax.density.oracle import Oracle, Slopes
from rcadjax.kernels.coordinates import Choice, Selection
from rcadjax.kernels.estimators.base import Estimator, Flux
from rcadjax.kernels.random import Stream


@node
class Rcd(Estimator):
    """F = d (partial_r f(x)) e_r."""

    selection: Selection

    def flux(self, oracle: Oracle, memory: Array | None, stream: Stream) -> Flux:
        r = self.selection.choose(stream, oracle.dimension, oracle.point.dtype)
        return self.given(r, oracle.partials(r.coordinates), memory)

    def given(self, r: Choice, slopes: Slopes, memory: Array | None) -> Flux:
        zeros = jnp.zeros(r.dimension, slopes.values.dtype)
        return Flux(r.place(r.weight * slopes.values, zeros), None, slopes.level)

    def period(self, dimension: int) -> float:
        return self.selection.period(dimension)
