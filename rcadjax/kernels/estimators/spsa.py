"""Spall's simultaneous perturbation, as a baseline."""

from rcadjax.base import Array, node
from rcadjax.density.oracle import Oracle
from rcadjax.kernels.estimators.base import Estimator, Flux
from rcadjax.kernels.random import Purpose, Stream


@node
class Spsa(Estimator):
    """F = (s . grad f(x)) s, for a vector s of random signs."""

    def flux(self, oracle: Oracle, memory: Array | None, stream: Stream) -> Flux:
        signs = stream.signs(Purpose.DIRECTION, oracle.dimension, oracle.point.dtype)
        slope, level = oracle.directional(signs)
        return Flux(slope[0] * signs, None, level)
