"""Whitened coordinates z, in which a posterior is roughly N(0, I)."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax.base import USE_FLOAT64, AnyArray, Array, node, static
from rcadjax.density.positions import Layout
from rcadjax.frames.bounds import Bounds


@node
class Frame:
    """The map x = constrain(centre + z @ axes). A vector of `axes` stands for a diagonal matrix."""

    centre: AnyArray
    axes: AnyArray
    bounds: Bounds = static()

    def check_serves(self, layout: Layout) -> None:
        if len(self.centre) != layout.size:
            raise ValueError(
                f"This sampler was tuned for {len(self.centre)} coordinates, but the position has "
                f"{layout.size}."
            )
        if isinstance(self.axes, np.ndarray) and self.axes.itemsize > layout.dtype.itemsize:
            spread = np.abs(self.axes).max(0) if self.axes.ndim == 2 else np.abs(self.axes)
            lost = (np.abs(self.centre) > 1e5 * spread) | (np.abs(np.log10(spread)) > 15)
            if lost.any():
                raise ValueError(
                    f"This sampler was tuned in float64, and {layout.dtype} cannot hold "
                    f"{layout.names()[lost.argmax()]} well enough. {USE_FLOAT64}."
                )

    def stretch(self, z: AnyArray, xp: ModuleType = jnp) -> AnyArray:
        if self.axes.ndim == 1:
            return z * xp.broadcast_to(self.axes, z.shape)
        with jax.default_matmul_precision("highest"):
            return z @ self.axes

    def axis(self, index: AnyArray, xp: ModuleType = jnp) -> AnyArray:
        """The stretched unit vector of one coordinate."""
        if self.axes.ndim == 2:
            return self.axes[index]
        return xp.where(xp.arange(len(self.axes)) == index[..., None], self.axes, 0)

    def place(self, stretched: AnyArray, xp: ModuleType = jnp) -> tuple[AnyArray, AnyArray]:
        """Return x and the log-Jacobian of the bounds.

        The centre is added last. Its rounding then differs from point to point and averages out,
        where it would otherwise shorten every difference along an axis by the same amount.
        """
        return self.bounds.constrain(stretched + xp.broadcast_to(self.centre, stretched.shape), xp)

    def position(self, z: AnyArray, xp: ModuleType = jnp) -> AnyArray:
        return self.place(self.stretch(z, xp), xp)[0]

    def whiten(self, x: Array) -> Array:
        stretched = self.bounds.unconstrain(x, jnp) - self.centre
        if self.axes.ndim == 1:
            return stretched / self.axes
        with jax.default_matmul_precision("highest"):
            # Columns may differ in scale by many decades; the solve should not see that.
            scale = jnp.linalg.norm(self.axes, axis=0)
            return jnp.linalg.solve((self.axes / scale[None]).T, stretched / scale)
