"""The stochastic variance-reduced gradient of Ding and Li's journal paper (JMLR 22, 2021)."""

from rcadjax import loops
from rcadjax.base import Array, node, static
from rcadjax.density.oracle import Oracle
from rcadjax.kernels.coordinates import Uniform
from rcadjax.kernels.estimators.base import Estimator, Flux
from rcadjax.kernels.random import Stream


@node
class Svrg(Estimator):
    """Once an epoch, F = g = grad f(x). In between, F = g + d (partial_r f(x) - g_r) e_r."""

    epoch: int | None = static()
    remembers = True

    def init(self, oracle: Oracle) -> Array:
        return oracle.point * 0  # the first step starts an epoch

    def flux(self, oracle: Oracle, memory: Array | None, stream: Stream) -> Flux:
        def refresh() -> Flux:
            gradient, level = oracle.gradient()
            return Flux(gradient, gradient, level)

        def correct() -> Flux:
            assert memory is not None
            r = Uniform().choose(stream, oracle.dimension, oracle.point.dtype)
            new, level = oracle.partials(r.coordinates)
            return Flux(memory + r.weight * (r.place(new, memory) - memory), memory, level)

        return loops.cond(stream.step % (self.epoch or oracle.dimension) == 0, refresh, correct)
