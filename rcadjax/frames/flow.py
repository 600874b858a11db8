"""The warp of results and checkpoints from format version 2. It can be used, but not fitted."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rcadjax.base import AnyArray, Array, node
from rcadjax.frames import axes
from rcadjax.frames.maps import Map, Mapped, Marginals

_FIRST_PULL = 0.2  # the anchor's share of the precision, with every parameter at zero
_LARGEST_VALUE, _LARGEST_LOG_SCALE = 1e6, 15.0


@node
class Linear:
    """inverse(y) = (y - shift) @ matrix, where matrix = (I + mixing) exp(log_scale)."""

    shift: AnyArray
    log_scale: AnyArray
    mixing: AnyArray | None  # None for a diagonal map

    def _matrix(self) -> Mapped:
        scale = jnp.exp(self.log_scale)
        if self.mixing is None:
            return scale, self.log_scale.sum()
        matrix = (jnp.eye(len(scale), dtype=scale.dtype) + self.mixing) * scale[None]
        return matrix, jnp.linalg.slogdet(matrix)[1]

    def forward(self, z: Array) -> Mapped:
        matrix, log_volume = self._matrix()
        back = 1 / matrix if matrix.ndim == 1 else jnp.linalg.inv(matrix)
        return axes.stretch(z, back) + self.shift, -log_volume

    def inverse(self, y: Array) -> Mapped:
        matrix, log_volume = self._matrix()
        return axes.stretch(y - self.shift, matrix), log_volume


@node
class Autoregressive:
    """A masked autoregressive flow (Papamakarios, Pavlakou and Murray, 2017).

    Given the earlier coordinates, each is a product of two Gaussians, and then shifted.
    """

    ridge: AnyArray  # (1 + 2d, d): of 1, y and y^2
    log_scale: AnyArray  # (1 + d + hidden, d): of 1, y and the hidden units
    shift: AnyArray  # (1 + d + hidden, d): likewise
    anchor: AnyArray  # (1 + d, d): of 1 and y
    log_pull: AnyArray  # (d,): less the log of the anchor's width
    hidden: AnyArray  # (1 + d, hidden): of 1 and y
    rank: AnyArray  # each coordinate's place in the order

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


@node
class Warp:
    """Maps of each coordinate, then a linear map, then perhaps a flow and another linear map."""

    marginals: Marginals
    linear: Linear
    flow: Autoregressive | None = None
    turn: Linear | None = None

    def _through(self, point: Array, way: str) -> Mapped:
        maps: list[Map] = [self.marginals, self.linear, *filter(None, [self.flow, self.turn])]
        total = jnp.zeros((), point.dtype)
        with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
            for one in maps if way == "forward" else reversed(maps):
                point, log_slope = getattr(one, way)(point)
                total += log_slope
        return point, total

    def forward(self, z: Array) -> Mapped:
        return self._through(z, "forward")

    def inverse(self, y: Array) -> Mapped:
        return self._through(y, "inverse")


def alike(warps: Sequence[Warp]) -> list[Warp]:
    """The same maps, each with zeros for the parts that only others have, so that they stack."""

    def filled(parts: list) -> list:
        zeros = jax.tree.map(np.zeros_like, next((one for one in parts if one is not None), None))
        return [zeros if one is None else one for one in parts]

    mixings = filled([warp.linear.mixing for warp in warps])
    flows, turns = filled([warp.flow for warp in warps]), filled([warp.turn for warp in warps])
    return [
        Warp(warp.marginals, dataclasses.replace(warp.linear, mixing=mixing), flow, turn)
        for warp, mixing, flow, turn in zip(warps, mixings, flows, turns, strict=True)
    ]
