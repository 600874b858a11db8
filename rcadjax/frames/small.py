"""A warp with so few parameters that a handful of Gauss-Newton steps can fit it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax.base import Array, node
from rcadjax.frames.maps import Mapped, Marginals

# The most coordinates for each kind of term. A step costs the cube of the number of parameters.
_PRODUCT_LIMIT, _SQUARE_LIMIT, DENSE_LIMIT, _SHAPED_LIMIT, _FITTED_LIMIT = 8, 16, 32, 100, 400
_SHAPES = 5  # the parameters of one marginal
_LARGEST_LOG_SCALE = 15.0


class _Terms(NamedTuple):
    """Each feature is a product of two entries of the `_basis`, which `factors` numbers."""

    factors: np.ndarray  # (2, features)
    centre: np.ndarray  # (features, d): those on which each coordinate's centre depends
    width: np.ndarray  # the same, for its log-width
    shapes: int  # parameters of the marginals

    @property
    def sizes(self) -> list[int]:
        return [int(self.centre.sum()), int(self.width.sum()), self.shapes]


@functools.cache
def _terms(d: int) -> _Terms:
    earlier = range(1, d if d <= DENSE_LIMIT else 1)
    pairs = [(0, 0), *((0, j) for j in earlier)]
    if d <= _SQUARE_LIMIT:
        pairs += [(i, j) for j in earlier for i in range(1 if d <= _PRODUCT_LIMIT else j, j + 1)]
        pairs += [(0, d + j) for j in earlier]
    first, last = factors = np.array(pairs).T
    known = np.where(last > d, last - d, last)[:, None] <= np.arange(d)
    centre = known & (d <= _FITTED_LIMIT)
    width = centre & ((first if d <= _SQUARE_LIMIT else last) == 0)[:, None]
    return _Terms(factors, centre, width, _SHAPES * d * (d <= _SHAPED_LIMIT))


def _basis(v: Array) -> tuple[Array, Array]:
    """A coordinate, and a smooth |v| with which the two sides of a fit can differ.

    The whole basis is 1, then the first of these for each coordinate, then the second.
    """
    return v / 2, jnp.sqrt(1 + v * v) - 1


def num_parameters(d: int) -> int:
    return sum(_terms(d).sizes)


def _table(mask: np.ndarray, values: Array) -> Array:
    """`values` where `mask` is true, and zero elsewhere."""
    places = np.where(mask, np.cumsum(mask).reshape(mask.shape), 0)
    return jnp.concatenate([jnp.zeros(1, values.dtype), values])[places]


def _limited(log_scale: Array) -> Array:
    return jnp.clip(log_scale, -_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE)


def _by_coordinate(v: Array, centre: Array, width: Array, shape: list[Array]) -> Mapped:
    """z and log |dz/dv|, entry by entry."""
    w = (v - centre) * jnp.exp(-_limited(width))
    z, log_slope = Marginals(shape[:2], *shape[2:]).inverse_by_entry(w)
    return z, log_slope - _limited(width)


@node
class SmallWarp:
    """`Marginals`, then a shift and a stretch of each coordinate by the earlier ones, then a turn.

    The shift has quadratic terms and the log of the stretch linear ones, which hold a banana or a
    funnel exactly. Terms are left out as the dimension grows. It is a `Map` of one point, and with
    `theta` at zero it only turns.
    """

    theta: Array
    turn: Array | None  # orthogonal: y = v @ turn. None above `DENSE_LIMIT`

    def _parts(self, d: int) -> tuple[Array, Array, Array]:
        terms = _terms(d)
        centre, width, shape = jnp.split(self.theta, np.cumsum(terms.sizes[:2]))
        shape = shape.reshape(_SHAPES, d) if terms.shapes else jnp.zeros((_SHAPES, d), shape.dtype)
        return _table(terms.centre, centre), _table(terms.width, width), shape

    def _read(self, y: Array) -> tuple[Array, Array, tuple[Array, Array, list[Array]]]:
        """v, its features, and each entry's settings. Coordinates lie along the first axis."""
        v = y if self.turn is None else self.turn @ y
        first, last = _terms(len(v)).factors
        basis = jnp.concatenate([jnp.ones_like(v[:1]), *_basis(v)])
        features = basis[first] * basis[last]
        centre, width, shape = self._parts(len(v))
        rows = [jax.lax.broadcast_in_dim(row, v.shape, (0,)) for row in shape]
        return v, features, (centre.T @ features, width.T @ features, rows)

    def forward(self, z: Array) -> Mapped:
        terms, (centre, width, shape) = _terms(len(z)), self._parts(len(z))
        w, log_slope = Marginals(shape[:2], *shape[2:]).forward(z)
        if self.turn is None:
            return centre[0] + jnp.exp(_limited(width[0])) * w, log_slope + _limited(width[0]).sum()
        d, basis, v = len(z), {0: jnp.ones_like(log_slope)}, []

        def total(table: Array, mask: np.ndarray, i: int) -> Array:
            used = zip(np.flatnonzero(mask[:, i]), *terms.factors[:, mask[:, i]], strict=True)
            terms_of_sum = (table[row, i] * basis[a] * basis[b] for row, a, b in used)
            return functools.reduce(jnp.add, terms_of_sum)

        for i in range(d):
            log_scale = _limited(total(width, terms.width, i))
            v.append(total(centre, terms.centre, i) + jnp.exp(log_scale) * w[i])
            basis[1 + i], basis[1 + d + i] = _basis(v[i])
            log_slope = log_slope + log_scale
        return jnp.stack(v) @ self.turn, log_slope

    def inverse(self, y: Array) -> Mapped:
        """This also takes many points, as columns."""
        v, _, settings = self._read(y)
        z, log_slope = _by_coordinate(v, *settings)
        return z, log_slope.sum(0)

    def slopes(self, columns: Array) -> tuple[Array, Array, Array, Array]:
        """As `inverse`, and then the two factors that `jacobian` needs."""
        v, features, settings = self._read(columns)
        (z, log_slope), pull_back = jax.vjp(functools.partial(_by_coordinate, v), *settings)
        centre, width, shape = pull_back((-z, jnp.ones_like(z)))
        return z, log_slope.sum(0), features, jnp.concatenate([centre, width, *shape])


def jacobian(features: Array, by_setting: Array) -> Array:
    """The derivatives of the log-density at each point: a row for each parameter.

    Each entry has a few settings, which are linear in the parameters, so one pass serves all.
    """
    d = len(by_setting) // (2 + _SHAPES)
    terms = _terms(d)
    (a, i), (b, j), k = terms.centre.nonzero(), terms.width.nonzero(), np.arange(terms.shapes)
    return features[np.r_[a, b, 0 * k]] * by_setting[np.r_[i, d + j, 2 * d + k]]
