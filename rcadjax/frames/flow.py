"""A masked autoregressive flow (Papamakarios, Pavlakou and Murray, 2017) for curved targets."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from rcadjax.base import AnyArray, Array, node
from rcadjax.frames.maps import Mapped

_HIDDEN = 32
_FIRST_PULL = 0.2  # the anchor's share of the precision, before any fit
# Beyond these a layer stops being invertible, so that no float32 square overflows in a fit.
_LARGEST_VALUE, _LARGEST_LOG_SCALE = 1e6, 15.0


@node
class Autoregressive:
    """Given the earlier coordinates, each is a product of two Gaussians, and then shifted.

    The first lies on a ridge, linear in the earlier coordinates and their squares, and a network
    sets its width. The second lies on a linear anchor and has a fixed width. They can play the
    parts of a hierarchy's prior and its data. The network's shift is in units of the product's
    width, so a narrow neck does not magnify its errors. Everything but the squares grows at most
    linearly, so the fit carries on sensibly past the edge of its data.
    """

    ridge: AnyArray  # (1 + 2d, d): of 1, y and y^2
    log_scale: AnyArray  # (1 + d + hidden, d): of 1, y and the hidden units
    shift: AnyArray  # (1 + d + hidden, d): likewise
    anchor: AnyArray  # (1 + d, d): of 1 and y
    log_pull: AnyArray  # (d,): less the log of the anchor's width
    hidden: AnyArray  # (1 + d, hidden): of 1 and y
    rank: AnyArray  # each coordinate's place in the order

    @classmethod
    def identity(
        cls, rank: np.ndarray, dtype: np.dtype, rng: np.random.Generator
    ) -> "Autoregressive":
        d = len(rank)
        hidden = max(_HIDDEN, d)
        # Each hidden unit starts as a function of the latest coordinate that it may see.
        weights = (rank[:, None] == _last_seen(d, hidden)) * rng.choice([-1, 1], hidden)
        heads = np.zeros((1 + 2 * d, d)), *np.zeros((2, 1 + d + hidden, d))
        arrays = (
            *heads,
            np.zeros((1 + d, d)),
            np.zeros(d),
            np.vstack([rng.uniform(-2, 2, hidden), weights]),
            rank,
        )
        return cls(*(array.astype(dtype) for array in arrays))

    def _conditionals(self, y: Array) -> tuple[Array, Array, Array]:
        """Each coordinate's centre, log-width and shift."""
        seen = _last_seen(y.shape[-1], self.hidden.shape[1]).astype(y.dtype)
        inputs = jnp.concatenate([jnp.ones_like(y[..., :1]), y], -1)
        order = jnp.concatenate([-jnp.ones_like(self.rank[:1]), self.rank])

        def masked(weights: Array, sources: list[AnyArray], targets: Array) -> Array:
            return jnp.where(jnp.concatenate(sources)[:, None] < targets, weights, 0)

        hidden = inputs @ masked(self.hidden, [order], seen + 1)
        hidden = jnp.concatenate([inputs, (jnp.sqrt(1 + hidden * hidden) + hidden) / 2], -1)
        squares = jnp.concatenate([inputs, y * y / 4], -1)
        ridge = squares @ masked(self.ridge, [order, self.rank], self.rank)
        log_scale, shift = (
            hidden @ masked(weights, [order, seen], self.rank)
            for weights in (self.log_scale, self.shift)
        )
        anchor = inputs @ masked(self.anchor, [order], self.rank)
        log_scale, log_pull = (
            jnp.clip(log, -_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE)
            for log in (log_scale, self.log_pull)
        )
        pull = _FIRST_PULL * jnp.exp(2 * log_pull)
        precision = (1 - _FIRST_PULL) * jnp.exp(-2 * log_scale) + pull
        return ridge + pull / precision * (anchor - ridge), -jnp.log(precision) / 2, shift

    def inverse(self, y: Array) -> Mapped:
        y = _limited(y)
        centre, log_scale, shift = self._conditionals(y)
        return _limited((y - centre) * jnp.exp(-log_scale) + shift), -log_scale.sum(-1)

    def forward(self, z: Array) -> Mapped:
        """Each pass makes one more coordinate right."""

        def settle(_: int, carry: Mapped) -> Mapped:
            centre, log_scale, shift = self._conditionals(carry[0])
            return _limited((z - shift) * jnp.exp(log_scale) + centre), log_scale.sum(-1)

        return lax.fori_loop(0, z.shape[-1], settle, (z, z[..., 0]))


def _last_seen(d: int, hidden: int) -> np.ndarray:
    """The last place in the order that each hidden unit sees."""
    return np.arange(hidden) * (d - 1) // hidden


def _limited(y: Array) -> Array:
    return jnp.clip(y, -_LARGEST_VALUE, _LARGEST_VALUE)
