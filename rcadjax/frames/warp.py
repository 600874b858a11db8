"""The learned part of a frame, from a standard normal z to the affine part's coordinates y."""

import jax
import numpy as np

from rcadjax.base import Array, node
from rcadjax.frames.flow import Autoregressive
from rcadjax.frames.maps import Linear, Map, Mapped, Marginals


@node
class Warp:
    """Maps of each coordinate, then a linear map, then perhaps a flow. It is a `Map` too."""

    marginals: Marginals
    linear: Linear
    flow: Autoregressive | None = None
    turn: Linear | None = None  # after the flow, if what governs the rest is no single parameter

    @classmethod
    def identity(cls, d: int, dtype: np.dtype, dense: bool) -> "Warp":
        return cls(Marginals.identity(d, dtype), Linear.identity(d, dtype, dense))

    @property
    def _maps(self) -> tuple[Map, ...]:
        return self.marginals, self.linear, *filter(None, [self.flow, self.turn])

    def forward(self, z: Array) -> Mapped:
        return _compose([one.forward for one in self._maps], z)

    def inverse(self, y: Array) -> Mapped:
        return _compose([one.inverse for one in reversed(self._maps)], y)

    def log_density(self, y: Array) -> Array:
        """Of y when z is N(0, I), less the constant."""
        z, log_slope = self.inverse(y)
        return log_slope - 0.5 * (z * z).sum(-1)


def _compose(steps: list, point: Array) -> Mapped:
    total = 0
    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
        for step in steps:
            point, log_slope = step(point)
            total += log_slope
    return point, total  # type: ignore[return-value]
