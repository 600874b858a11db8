"""The model at rows of y, inside a compiled program."""

import jax

from rcadjax.base import Array, PyTree, node, static
from rcadjax.density.affine import Affine
from rcadjax.density.device import DeviceDensity, relative
from rcadjax.density.host.model import HostDensity
from rcadjax.density.oracle import Density
from rcadjax.density.positions import Layout
from rcadjax.ensemble.blocks import Block


def own_values(density: Density, layout: Layout, x: Array) -> Array:
    if isinstance(density, HostDensity):
        return jax.vmap(lambda row: density.value(layout, None, row))(x)
    return jax.vmap(density)(layout.unflatten(x))


def evaluate_rows(density: Density, layout: Layout, frame: Affine, y: Array) -> tuple[Array, Array]:
    """The position of each row, and its value less the frame's offset."""
    x, log_jacobian = frame.place(frame.stretch(y))
    return x, relative(own_values(density, layout, x), frame.offset, log_jacobian).astype(x.dtype)


@node
class Evaluate:
    """A task that also gives the model's own value and its `aux`."""

    density: DeviceDensity
    frame: Affine
    layout: Layout = static()

    def __call__(self, block: Block) -> tuple[PyTree, None]:
        x, log_jacobian = self.frame.place(self.frame.stretch(block.inputs))
        own, aux = jax.vmap(self.density.with_aux)(self.layout.unflatten(x))
        return (x, relative(own, self.frame.offset, log_jacobian).astype(x.dtype), own, aux), None
