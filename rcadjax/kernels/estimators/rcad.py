"""Randomized coordinate averaging descent: the paper's Algorithm 1."""

from rcadjax.base import Array, node, static
from rcadjax.density.indexing import pick, put
from rcadjax.density.oracle import Oracle, Slopes
from rcadjax.kernels.coordinates import Choice, Selection
from rcadjax.kernels.estimators.base import Estimator, Flux
from rcadjax.kernels.random import Stream


@node
class Rcad(Estimator):
    """g' is g with partial_r f(x) at r, and F = g + d (g' - g)."""

    selection: Selection
    scatters: bool = static(default=False)  # write g only at r, rather than in a pass over it all
    remembers = True

    def init(self, oracle: Oracle) -> Array:
        return oracle.gradient().values

    def flux(self, oracle: Oracle, memory: Array | None, stream: Stream) -> Flux:
        r = self.selection.choose(stream, oracle.dimension, oracle.point.dtype)
        return self.given(r, oracle.partials(r.coordinates), memory)

    def given(self, r: Choice, slopes: Slopes, memory: Array | None) -> Flux:
        assert memory is not None
        new, level = slopes
        if not self.scatters:
            fresh = r.place(new, memory)
            return Flux(memory + r.correction_weight * (fresh - memory), fresh, level)
        # Two things let XLA overwrite g instead of copying it: `0 * old` puts the read before the
        # write, and F is built on g', which equals g away from r.
        old = pick(memory, r.coordinates)
        fresh = put(memory, r.coordinates, new + 0 * old)
        return Flux(r.place(old + r.correction_weight * (new - old), fresh), fresh, level)

    def period(self, dimension: int) -> float:
        return self.selection.period(dimension)
