"""The whole finite-difference gradient, as in classical LMC."""

from rcadjax.base import Array, node
from rcadjax.density.oracle import Oracle
from rcadjax.kernels.estimators.base import Estimator, Flux
from rcadjax.kernels.random import Stream


@node
class Full(Estimator):
    """F = grad f(x)."""

    def flux(self, oracle: Oracle, memory: Array | None, stream: Stream) -> Flux:
        gradient, level = oracle.gradient()
        return Flux(gradient, None, level)

    def period(self, dimension: int) -> float:
        return 1
