"""The transport map, from a standard normal z to a component's whitened coordinates y.

It is a monotone triangular map, as in Parno and others' MParT (Journal of Open Source Software,
2022). Each coordinate of z gets its own skew and tails. It is then shifted and scaled by sums of
simple features of the coordinates before it, which hold a banana or a funnel exactly. Those sums
are linear in the parameters `theta`, so a fit has a cheap Jacobian. At zero it is the identity.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rcadjax.base import AnyArray, namespace
from rcadjax.posterior import arrays
from rcadjax.posterior.proposal import tails

# The settings of a coordinate. Only the first has a radial one, which serves them all.
_CENTRE, _WIDTH, _SHAPE, _PULL, _RADIAL = 0, 1, slice(2, 7), slice(7, 9), 9
_KNOT_RANGE = 6.5  # sds
_LARGEST_LOG_SCALE, _LARGEST_VALUE = 15.0, 1e6  # beyond which a square could overflow in float32
OUTGROWN = _LARGEST_VALUE / 1000  # the mean distance of draws, if a thousandth lie out there
_FIRST_PULL = 0.1


class Term(enum.IntFlag):
    """The kinds of parameter."""

    SCALE = enum.auto()  # each coordinate's own centre and width
    LINEAR = enum.auto()  # centres that are linear in the earlier coordinates
    SHAPE = enum.auto()
    MIXING = enum.auto()  # a shear of y, which the component's axes take over after each fit
    RADIAL = enum.auto()
    WIDENING = enum.auto()  # log-widths that are linear in the earlier coordinates
    PRODUCT = enum.auto()  # centres that are quadratic in them
    PULL = enum.auto()
    CURVE = enum.auto()  # centres and log-widths that bend at knots


@dataclasses.dataclass(frozen=True)
class Basis:
    """The terms of a map. Each kind has a budget, which the leading coordinates share."""

    dimension: int
    num_knots: int  # at which each coordinate's features bend; an odd number

    @property
    def sources(self) -> int:
        """The coordinates on which the later ones may depend."""
        return min(self.dimension - 1, 4096 // self.dimension)

    @property
    def partners(self) -> int:
        """Those of them that may be multiplied by any other."""
        return min(self.sources, 512 // self.dimension**2)

    @functools.cached_property
    def _kinds(self) -> list[np.ndarray]:
        """Each coordinate's constant settings, its dependence on each feature, and the mixing."""
        d, square = self.dimension, 1 + self.num_knots
        constants = np.zeros((_RADIAL + 1, d), np.int32)
        constants[[_CENTRE, _WIDTH]], constants[_SHAPE] = Term.SCALE, Term.SHAPE
        constants[_PULL], constants[_RADIAL, 0] = Term.PULL, Term.RADIAL * (d > 1)
        dependence = np.zeros((self.sources, square + 1 + self.partners, 2, d), np.int32)
        for i in range(self.sources):
            dependence[i, 0, :, i + 1 :] = [[Term.LINEAR], [Term.WIDENING]]
            dependence[i, 1:square, :, i + 1 :] = Term.CURVE
            dependence[i, square : square + 1 + i, _CENTRE, i + 1 :] = Term.PRODUCT
        mixing = Term.MIXING.value * np.tri(min(d, 1024 // d), k=-1, dtype=np.int32)
        return [constants.reshape(1, -1), dependence.reshape(-1, 2 * d), mixing]

    @functools.cached_property
    def terms(self) -> np.ndarray:
        """The `Term` of each entry of theta; 0 for one that always stays at zero."""
        return np.concatenate([table.ravel() for table in self._kinds])

    @functools.cached_property
    def places(self) -> np.ndarray:
        """For each entry, the rows of the two stacks of `Factors` whose product is its slope."""
        firsts = np.cumsum([(0, 0), *(table.shape for table in self._kinds[:-1])], axis=0)
        pairs = zip(firsts, self._kinds, strict=True)
        return np.hstack([at[:, None] + np.indices(t.shape).reshape(2, -1) for at, t in pairs])

    def tables(self, theta: AnyArray) -> list[AnyArray]:
        parts = namespace(theta).split(theta, np.cumsum([table.size for table in self._kinds[:2]]))
        shapes = [(_RADIAL + 1, self.dimension, 1), *(table.shape for table in self._kinds[1:])]
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


Factors = list[tuple[AnyArray, AnyArray]]


class Latent(NamedTuple):
    z: AnyArray
    log_slope: AnyArray  # log |dz/dy|
    # The derivative of the log-density by entry (i, j) of a table of parameters is the product of
    # row i of its first factor and row j of its second.
    factors: Callable[[], Factors]

    @property
    def log_density(self) -> AnyArray:
        """Of y when z is N(0, I), less the constant."""
        return self.log_slope - (self.z * self.z).sum(0) / 2


def _features(basis: Basis, own: AnyArray, partners: AnyArray) -> tuple[AnyArray, Callable]:
    """For each row of `own`: itself, a smooth |own - knot| for each knot, its square and products.

    The function takes derivatives by the features to those by `own`, which begins with `partners`.
    """
    xp, count, half = namespace(own), basis.num_knots, own[:, None] / 2
    spacing, width = min(_KNOT_RANGE / count, 1.5), min(1, 3 / count)
    knots = arrays.like(own)((np.arange(count) - count // 2) * spacing)[None, :, None]
    roots = xp.sqrt(width**2 + (gaps := own[:, None] - knots) * gaps)
    # Bends away from zero rise only outwards, so that they cannot stand in for a slope.
    bends = roots + np.sign(knots) * own[:, None] - np.hypot(knots, width)

    def derivatives(by: AnyArray) -> AnyArray:
        by_products = by[:, count + 2 :] / 2
        found = by[:, 0] / 2 + (by[:, 1 : count + 1] * (gaps / roots + np.sign(knots))).sum(1)
        found += by[:, count + 1] * own / 2 + (by_products * partners[None] / 2).sum(1)
        lead = len(partners)
        return xp.concatenate([found[:lead] + (by_products * half).sum(0), found[lead:]])

    features = xp.concatenate([half, bends, half * half, half * (partners[None] / 2)], axis=1)
    return features, derivatives


def _gaussian(centre: AnyArray, width: AnyArray, pull: AnyArray) -> tuple[AnyArray, ...]:
    """A coordinate's centre and precision given the earlier ones, and the share that they set.

    It is a product of two Gaussians, as a hierarchy's prior and its data are. The second is fixed,
    and has natural parameters, in which a fit has no narrow valley.
    """
    xp, limits = namespace(centre), (-_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE)
    own = (1 - _FIRST_PULL) * xp.exp(-2 * xp.clip(width, *limits))
    precision = own + _FIRST_PULL * xp.exp(2 * xp.clip(pull[1], *limits))
    share = own / precision
    return share * centre + _FIRST_PULL**0.5 * pull[0] / precision, precision, share


def inverse(basis: Basis, theta: AnyArray, y: AnyArray) -> Latent:
    """At columns y."""
    xp, (d, count), (constants, dependence, mixing) = namespace(theta), y.shape, basis.tables(theta)
    mixed, sources = len(mixing), basis.sources
    v = xp.concatenate([y[:mixed] + mixing.T @ y[:mixed], y[mixed:]])
    stack, through_features = _features(basis, v[:sources], v[: basis.partners])
    features = stack.reshape(len(dependence), count)
    centre, width = constants[:2] + (dependence.T @ features).reshape(2, d, count)
    middle, precision, share = _gaussian(centre, width, constants[_PULL])
    t = (v - middle) * (root := xp.sqrt(precision))
    unskewed, slopes, through_shape = tails.unskewed(t, constants[_SHAPE])
    z, log_slope, through_radius = tails.unradial(unskewed, constants[_RADIAL, 0, 0])

    def factors() -> Factors:
        by_unskewed, by_spread = through_radius()
        by_t, by_shape = through_shape(by_unskewed)
        by_middle, by_log_width = -by_t * root, -by_t * t - 1
        by_width = share * (by_log_width - 2 * by_middle * (centre - middle))
        by_sums = xp.concatenate([share * by_middle, by_width])
        by_tilt = by_middle * _FIRST_PULL**0.5 / precision
        by_pull = (share - 1) * (by_log_width + 2 * by_middle * middle)
        by_radial = xp.broadcast_to(by_spread[None], y.shape)
        by_constants = xp.concatenate([by_sums, *by_shape, by_tilt, by_pull, by_radial])
        by_sources = through_features((dependence @ by_sums).reshape(stack.shape))
        by_v = xp.concatenate([by_sources, 0 * y[sources:mixed]])[:mixed] - by_middle[:mixed]
        return [(xp.ones_like(y[:1]), by_constants), (features, by_sums), (y[:mixed], by_v)]

    return Latent(z, log_slope + xp.log(slopes * root).sum(0), factors)


def forward(basis: Basis, theta: AnyArray, z: AnyArray) -> AnyArray:
    """From columns z, for a map with no mixing.

    A value that is too large becomes 0, which does not lead back to z, and so is never accepted.
    At the limit it might seem to, and particles would pile up there.
    """
    xp, d, (constants, dependence, _) = namespace(theta, z), len(z), basis.tables(theta)
    t = tails.skewed(tails.radial(z, constants[_RADIAL, 0, 0]), constants[_SHAPE])

    def placed(sums: AnyArray, pull: AnyArray, t: AnyArray) -> AnyArray:
        middle, precision, _ = _gaussian(sums[0], sums[1], pull)
        value = middle + t / xp.sqrt(precision)
        return xp.where(abs(value) < _LARGEST_VALUE, value, 0)

    def onward(i: AnyArray, known: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        """One more coordinate, and what it adds to the settings of those after it."""
        sums, partners = known
        value = placed(sums[:, i], constants[_PULL][:, i], t[i])[None]
        partners = xp.where(np.arange(len(partners))[:, None] == i, value, partners)
        weights = dependence.reshape(basis.sources, -1, 2 * d)[i]
        added = weights.T @ _features(basis, value, partners)[0][0]
        return sums + added.reshape(sums.shape), partners

    known = constants[:2] + xp.zeros_like(z)[None], xp.zeros_like(z[: basis.partners])
    sums, _ = arrays.repeat(basis.sources, onward, known) if basis.sources else known
    return placed(sums, constants[_PULL], t)
