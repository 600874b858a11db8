"""The warp: the learned map from a standard normal z to the coordinates y of an affine frame.

Each coordinate of z gets its own skew and tails. It is then shifted and stretched by sums of simple
features of the coordinates before it, which hold a banana or a funnel exactly. Last, the
coordinates may be mixed. Every setting is linear in the parameters, so a fit has a cheap Jacobian.
"""

import dataclasses
import enum
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax import loops
from rcadjax.base import AnyArray, Array, node, static
from rcadjax.posterior.proposal.maps import Mapped, Marginals, Radial

# The settings of a coordinate. Only the first has a radial one, which serves them all.
_CENTRE, _WIDTH, _SHAPE, _PULL, _RADIAL, _SETTINGS = 0, 1, slice(2, 7), slice(7, 9), 9, 10
_MOST_KNOTS, _KNOT_RANGE = 13, 6.5  # at which features bend, and the sds that they cover
_LARGEST_LOG_SCALE, _LARGEST_VALUE = 15.0, 1e6  # beyond which a square could overflow in float32
_UNROLLED = 8  # coordinates, up to which a draw is faster with no loop


class Term(enum.IntFlag):
    """The kinds of parameter. A fit moves those that its frame names."""

    SCALE = enum.auto()  # each coordinate's own centre and width
    LINEAR = enum.auto()  # centres that are linear in the earlier coordinates
    SHAPE = enum.auto()
    MIXING = enum.auto()
    STRETCH = enum.auto()  # log-widths that are linear in the earlier coordinates
    PRODUCT = enum.auto()  # centres that are quadratic in them
    CURVE = enum.auto()  # centres and log-widths that bend at knots
    PULL = enum.auto()
    RADIAL = enum.auto()


@dataclasses.dataclass(frozen=True)
class Limits:
    """The most coordinates for which a warp has each kind of term."""

    scale: float
    shape: float
    linear: int
    curve: int
    products: int = 8  # of two coordinates, in a centre
    knots: int = 0  # shared among the coordinates, each of which has at least one
    pull: int = 0
    mixing: int = 0
    radial: int = 0


FULL = Limits(math.inf, math.inf, linear=128, curve=128, knots=48, pull=128, mixing=32, radial=128)
LEAN = Limits(400, 100, linear=32, curve=16)  # about 1,000 parameters, which can all move at once


def _knots(limits: Limits, d: int) -> np.ndarray:
    count = min(limits.knots // d, _MOST_KNOTS - 1) | 1
    return (np.arange(count) - count // 2) * min(_KNOT_RANGE / count, 1.5)


def _features(limits: Limits, own: Array, v: Array) -> Array:
    """Of one coordinate: itself, a smooth |v - knot| for each knot, and its products."""
    d, half = len(v), own[None] / 2
    if d > limits.curve:
        return half
    knots = _knots(limits, d).tolist()
    width = min(1, 3 / len(knots))

    def bend(knot: float, at: AnyArray) -> AnyArray:
        """Those away from zero rise only outwards, so that they cannot stand in for a slope."""
        return (width**2 + (at - knot) ** 2) ** 0.5 + float(np.sign(knot)) * at

    bends = [bend(knot, own[None]) - bend(knot, 0.0) for knot in knots]
    return jnp.concatenate([half, *bends, half * (v / 2 if d <= limits.products else half)])


@functools.cache
def _kinds(limits: Limits, d: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `Term` of each entry of the three tables of parameters; 0 for one that is absent.

    The tables hold each coordinate's constant settings, its dependence on each feature of the
    others, and the mixing.
    """
    constants = np.zeros((1, _SETTINGS, d), int)
    constants[0, [_CENTRE, _WIDTH]] = Term.SCALE * (d <= limits.scale)
    constants[0, _SHAPE] = Term.SHAPE * (d <= limits.shape)
    constants[0, _PULL] = Term.PULL * (d <= limits.pull)
    constants[0, _RADIAL, 0] = Term.RADIAL * (d <= limits.radial)

    sources, bends = (d if d <= limits.linear else 0), len(_knots(limits, d))
    products = d if d <= limits.products else 1
    dependence = np.zeros((sources, 1 + (bends + products) * (d <= limits.curve), 2, d), int)
    for i in range(sources):
        if d <= limits.curve:
            dependence[i, 1 + bends : 2 + bends + i, _CENTRE, i + 1 :] = Term.PRODUCT
            dependence[i, 1 : 1 + bends, :, i + 1 :] = Term.CURVE
            dependence[i, 0, _WIDTH, i + 1 :] = Term.STRETCH
        dependence[i, 0, _CENTRE, i + 1 :] = Term.LINEAR
    mixing = Term.MIXING * np.tri(d if d <= limits.mixing else 0, k=-1, dtype=int)
    return constants.reshape(1, -1), dependence.reshape(-1, 2 * d), mixing


def terms(limits: Limits, d: int) -> np.ndarray:
    """The `Term` of each parameter."""
    return np.concatenate([table[table > 0] for table in _kinds(limits, d)]).astype(np.int32)


def _table(kinds: np.ndarray, values: Array) -> Array:
    places = np.where(kinds, np.cumsum(kinds > 0).reshape(kinds.shape), 0)
    return jnp.concatenate([jnp.zeros(1, values.dtype), values])[places]


def _limited(log_scale: Array) -> Array:
    return jnp.clip(log_scale, -_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE)


def _marginals(settings: list[Array]) -> Marginals:
    shape = settings[_SHAPE]
    return Marginals(shape[:2], *shape[2:])


@node
class Triangular:
    """A `Map` of one point, or of columns. With `theta` at zero it is the identity."""

    theta: AnyArray
    pull: AnyArray  # see `_gaussian`
    limits: Limits = static()

    @classmethod
    def identity(cls, limits: Limits, d: int, dtype: np.dtype, pull: float = 0) -> "Triangular":
        return cls(np.zeros(len(terms(limits, d)), dtype), np.asarray(pull, dtype), limits)

    def _tables(self, d: int) -> list[Array]:
        kinds = _kinds(self.limits, d)
        parts = jnp.split(self.theta, np.cumsum([np.count_nonzero(k) for k in kinds[:2]]))
        constants, *rest = map(_table, kinds, parts)
        return [constants.reshape(_SETTINGS, d), *rest]

    def _gaussian(self, settings: list[Array]) -> Mapped:
        """A coordinate's centre and log-width, given the earlier ones.

        With `pull`, it is a product of two Gaussians, as a hierarchy's prior and its data are. The
        second is fixed, and at first has that share of the precision.
        """
        centre, width = settings[_CENTRE], _limited(settings[_WIDTH])
        if not self.limits.pull:
            return centre, width
        tilt, log_pull = settings[_PULL]  # natural parameters, in which a fit has no narrow valley
        fixed = self.pull * jnp.exp(2 * _limited(log_pull))
        precision = (1 - self.pull) * jnp.exp(-2 * width) + fixed
        shift = (self.pull**0.5 * tilt - fixed * centre) / precision
        return centre + shift, -jnp.log(precision) / 2

    def _entries(self, v: Array, settings: list[Array]) -> Mapped:
        """z and log |dz/dv|, entry by entry."""
        centre, width = self._gaussian(settings)
        z, log_slope = _marginals(settings).inverse_by_entry((v - centre) * jnp.exp(-width))
        if len(v) <= self.limits.radial:
            z, shared = Radial(settings[_RADIAL][0]).inverse(z)
            log_slope += shared[None] / len(v)
        return z, log_slope - width

    def _settings(self, v: Array) -> tuple[Array, list[Array]]:
        """The features, and the settings of each entry."""
        d, (constants, dependence, _) = len(v), self._tables(len(v))
        settings = [jax.lax.broadcast_in_dim(row, v.shape, (0,)) for row in constants]
        if not dependence.size:
            return v[:0], settings
        features = jax.vmap(lambda own: _features(self.limits, own, v))(v).reshape(-1, *v.shape[1:])
        used = _kinds(self.limits, d)[1].any(1)
        centre, width = jnp.split(_product(dependence[used].T, features[used]), 2)
        return features, [settings[_CENTRE] + centre, settings[_WIDTH] + width, *settings[2:]]

    def _mixed(self, y: Array) -> Array:
        mixing = self._tables(len(y))[2]
        return y + _product(mixing.T, y) if mixing.size else y

    def inverse(self, y: Array) -> Mapped:
        v = self._mixed(y)
        z, log_slope = self._entries(v, self._settings(v)[1])
        return z, log_slope.sum(0)

    def forward(self, z: Array) -> Mapped:
        d, (constants, dependence, mixing) = len(z), self._tables(len(z))
        z, shared = Radial(constants[_RADIAL, 0]).forward(z) if d <= self.limits.radial else (z, 0)
        w, log_slope = _marginals(list(constants)).forward(z)
        log_slope += shared
        if not dependence.size:
            centre, width = self._gaussian(list(constants))
            return centre + jnp.exp(width) * w, log_slope + width.sum()

        def place(known: Mapped, row: tuple[Array, ...]) -> tuple[Mapped, Array]:
            """One more coordinate, and what it adds to the settings of those after it."""
            (v, sums), (i, own, weights) = known, row
            centre, width = self._gaussian([*sums[:, i], *own[2:]])
            value = jnp.clip(centre + jnp.exp(width) * w[i], -_LARGEST_VALUE, _LARGEST_VALUE)
            v = jnp.where(np.arange(d, dtype=np.int32) == i, value, v)
            added = _product(_features(self.limits, value, v), weights).reshape(2, d)
            return (v, sums + added), width

        rows = np.arange(d, dtype=np.int32), constants.T, dependence.reshape(d, -1, 2 * d)
        first = jnp.zeros_like(z), constants[:2]
        (v, _), widths = loops.scan(place, first, rows, unroll=d if d <= _UNROLLED else 1)
        if mixing.size:
            identity = jnp.eye(d, dtype=z.dtype)
            v = _product(
                v, jax.scipy.linalg.solve_triangular(identity + mixing, identity, lower=True)
            )
        return v, log_slope + widths.sum()

    def slopes(self, columns: Array) -> tuple[Array, Array, list[tuple[Array, Array]]]:
        """As `inverse`, and then two factors for each table of parameters.

        The derivative of the log-density by the entry (i, j) of a table is the product of row i of
        its first factor and row j of its second.
        """
        v = self._mixed(columns)
        (features, settings), pull_back = jax.vjp(self._settings, v)
        (z, log_slope), by_entry = jax.vjp(self._entries, v, settings)
        direct, by_setting = by_entry((-z, jnp.ones_like(z)))
        by_v = direct + pull_back((jnp.zeros_like(features), by_setting))[0]
        slopes, mixed = jnp.concatenate(by_setting), len(_kinds(self.limits, len(v))[2])
        factors = [(jnp.ones_like(v[:1]), slopes), (features, slopes[: 2 * len(v)])]
        return z, log_slope.sum(0), [*factors, (columns[:mixed], by_v[:mixed])]

    def places(self, d: int) -> list[tuple[np.ndarray, ...]]:
        """The (i, j) of each parameter in each table."""
        return [table.nonzero() for table in _kinds(self.limits, d)]

    def affine(self, d: int) -> tuple[np.ndarray, np.ndarray]:
        """The centre and axes of the Gaussian that its `SCALE` and `LINEAR` terms make."""
        kinds, theta = _kinds(self.limits, d), np.asarray(self.theta, np.float64)
        centre, scale = theta[:d], np.exp(theta[d : 2 * d])
        if not kinds[1].size:
            return centre, scale
        slopes = np.zeros((d, d))
        slopes[np.triu_indices(d, 1)] = theta[terms(self.limits, d) == Term.LINEAR] / 2
        onward = np.linalg.inv(np.eye(d) - slopes)
        return centre @ onward, scale[:, None] * onward


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")
