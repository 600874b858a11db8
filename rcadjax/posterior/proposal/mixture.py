"""Several frames in the coordinates of one affine part, with the odds of each."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax.base import AnyArray, Array, node, static
from rcadjax.density import axes as linear
from rcadjax.density.indexing import pick
from rcadjax.posterior.proposal.maps import Map, Mapped


@node
class Component:
    """y = shift + stretch(warp(z), axes). It is a `Map`."""

    warp: Map
    shift: AnyArray
    axes: AnyArray
    back: AnyArray  # the inverse of `axes`
    log_volume: AnyArray  # of `axes`

    @classmethod
    def of(cls, warp: Map, shift: np.ndarray, axes: np.ndarray, dtype: np.dtype) -> "Component":
        back = np.linalg.inv(axes) if axes.ndim == 2 else 1 / axes
        arrays = shift, axes, back, linear.log_volume(axes)
        return cls(warp, *(np.asarray(array, dtype) for array in arrays))

    def forward(self, z: Array) -> Mapped:
        local, log_slope = self.warp.forward(z)
        with jax.default_matmul_precision("highest"):
            return self.shift + linear.stretch(local, self.axes), log_slope + self.log_volume

    def inverse(self, y: Array) -> Mapped:
        with jax.default_matmul_precision("highest"):
            z, log_slope = self.warp.inverse(linear.stretch(y - self.shift, self.back))
        return z, log_slope - self.log_volume


@node
class Mixture:
    """The components' arrays are stacked, so a program does not grow with their number."""

    components: Component
    log_odds: AnyArray

    @classmethod
    def of(cls, components: Sequence[Component], odds: np.ndarray) -> "Mixture":
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *components)
        return cls(stacked, np.log(odds / odds.sum()).astype(stacked.shift.dtype))


@node
class Branch:
    """One component of a mixture, as a `Map` of one point.

    Its Jacobian includes the component's share of the mixture at y, over its odds. A Metropolis
    test in z is then a test of the target against the whole mixture.
    """

    mixture: Mixture
    label: Array
    log_latent: Callable[[Array], Array] = static()  # the density of z in every component

    def survey(self, y: Array) -> tuple[Array, Array, Array]:
        """Each component's z and log |dz/dy|, and the log of its share of the mixture at y."""
        z, log_slope = jax.vmap(Component.inverse, (0, None))(self.mixture.components, y)
        joint = self.mixture.log_odds + log_slope + jax.vmap(self.log_latent)(z)
        return z, log_slope, jax.nn.log_softmax(jnp.where(joint > -1e30, joint, -1e30))

    def inverse(self, y: Array) -> Mapped:
        z, log_slope, log_share = self.survey(y)
        return self._own(z), pick(log_slope - log_share + self.mixture.log_odds, self.label)

    def forward(self, z: Array) -> Mapped:
        y = self._own(jax.vmap(Component.forward, (0, None))(self.mixture.components, z)[0])
        return y, -self.inverse(y)[1]

    def _own(self, rows: Array) -> Array:
        """Column by column, since another component's row need not be finite."""
        return jax.vmap(pick, (1, None))(rows, self.label)
