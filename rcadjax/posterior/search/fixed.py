"""The climbs of `fit`: a few in turn, each from where the earlier ones explain least."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax import loops
from rcadjax.base import Array
from rcadjax.density import axes as linear
from rcadjax.density.bounds import Bounds
from rcadjax.density.lapack import never_batched
from rcadjax.posterior.proposal.cover import Cover
from rcadjax.posterior.proposal.labels import Labels
from rcadjax.posterior.search import ascent, inward, scatter
from rcadjax.posterior.search import climb as climbs
from rcadjax.posterior.search.climb import Evaluate
from rcadjax.posterior.search.peaks import FLOOR, IMPASSABLE, NEGLIGIBLE, VALLEY, is_cut_off

_CLIMBS = 4
_POOL = 256  # points from which each later climb's start is chosen
_PAIRS, _STATIONS, _SEVERAL = np.triu_indices(_CLIMBS, 1), 18, 3


class Peaks(NamedTuple):
    """The Gaussian that each climb ended with. Points are unconstrained."""

    centre: Array
    axes: Array
    level: Array  # the log-density at the centre
    score: Array  # its log-mass, up to a constant that all share
    inverse: Array  # of the axes
    log_volume: Array

    def best(self) -> "Peaks":
        return jax.tree.map(lambda leaf: leaf[self.score.argmax()], self)

    def in_order(self, labels: Labels, bounds: Bounds, like: Array) -> "Peaks":
        """With their parts moved as would sort these points."""
        order = labels.order(bounds.constrain(like, jnp)[0])
        return self._replace(
            centre=labels.folded(bounds, self.centre, like),
            axes=jnp.take_along_axis(self.axes, order[:, None], 2),
            inverse=jnp.take_along_axis(self.inverse, order[:, :, None], 1),
        )

    def as_cover(self) -> Cover:
        """With even odds. The best stands in for any climb that has failed."""
        sound = jnp.isfinite(self.score + self.log_volume + self.inverse.sum((1, 2)))
        rows = jnp.where(sound, np.arange(len(sound)), self.score.argmax())
        odds = jnp.full_like(self.score, -math.log(len(sound)))
        return inward.rows_of(
            Cover(self.centre, self.axes, self.inverse, self.log_volume, odds), rows
        )

    def agree(self) -> Array:
        """Whether every climb ended in the bulk of the best, or found no mass."""
        near = self.log_shapes(self.centre)[self.score.argmax()] > -self.centre.shape[1]
        return (near | (self.score < self.score.max() - NEGLIGIBLE)).all()

    def cut(self, labels: Labels, bounds: Bounds, normals: Array) -> tuple[Array, Array]:
        """Draws from each, and the share of the mass in each draw that the order cuts off."""
        cover, odds = self.as_cover(), jax.nn.softmax(self.score)[:, None] / len(normals)
        u = cover.centres[:, None] + normals[None] @ cover.axes
        lost = is_cut_off(labels, bounds, self.predict, u.reshape(-1, u.shape[2]))
        return u, jnp.where(lost.reshape(u.shape[:2]), odds, 0)

    def with_piece(self, labels: Labels, bounds: Bounds, normals: Array) -> "Peaks":
        """And one more: the image that holds the likeliest point that was cut off."""
        u, shares = self.cut(labels, bounds, normals)
        odds = shares * jnp.exp(-(normals**2).sum(1) / 2)[None]
        peak, row = jnp.unravel_index(odds.argmax()[None], odds.shape)
        image = jax.tree.map(lambda leaf: leaf[peak], self).in_order(labels, bounds, u[peak, row])
        image = image._replace(score=image.score + jnp.log(shares.sum()))
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), self, image)

    def predict(self, u: Array) -> Array:
        """The log-density, by each Gaussian."""
        return self.level[:, None] + self.log_shapes(u)

    def log_shapes(self, u: Array) -> Array:
        """Each Gaussian's log-density at these points, less its value at the centre."""

        def one(centre: Array, inverse: Array) -> Array:
            squares = (linear.stretch(u - centre[None], inverse) ** 2).sum(1)
            return jnp.where(jnp.isnan(squares), -jnp.inf, -squares / 2)

        return jax.vmap(one)(self.centre, self.inverse)


@never_batched
def invert(axes: Array) -> tuple[Array, Array]:
    """The inverse and the log-volume, from one factorisation that serves all later stages."""
    if axes.ndim == 1:
        return 1 / axes, linear.log_volume(axes)
    scale = linear.spread(axes)
    factors = jax.scipy.linalg.lu_factor(axes / scale[None])
    inverse = jax.scipy.linalg.lu_solve(factors, jnp.eye(len(axes), dtype=axes.dtype))
    return inverse / scale[:, None], (jnp.log(scale) + jnp.log(jnp.abs(jnp.diag(factors[0])))).sum()


def _pool(key: Array, bounds: Bounds, start: Array, centre: Array, axes: Array) -> Array:
    """Points in the box, around the start, around a peak, and at its mirror images."""
    d, dtype, kind = len(start), start.dtype, np.arange(_POOL)[:, None] % 8
    normals = jax.random.normal(key, (_POOL, d), dtype)
    widths = np.geomspace(0.3, 3, _POOL, dtype=dtype)[:, None]
    near_start = start[None] + inward.sizes(bounds, start, centre)[None] * widths * normals
    near_peak = centre[None] + linear.stretch(33 * widths**2 * normals, axes)
    uniform = bounds.from_logit(1.7 * normals)
    in_box = jnp.where(bounds.boxed[None] & (kind < 3), uniform, near_start)
    flips = np.vstack([np.ones(d, bool), np.eye(d, dtype=bool)])[: _POOL // 8]
    points = jnp.where(kind < 6, in_box, near_peak)
    return points.at[: len(flips)].set(jnp.where(flips, -centre[None], centre[None]))


def climb(key: Array, evaluate: Evaluate, bounds: Bounds, start: Array, legs: int) -> Peaks:
    """The first climb is from `start`, if that is valid."""
    d, dtype = len(start), start.dtype
    precision = float(jnp.finfo(dtype).eps)
    keys = jax.random.split(key, 1 + _CLIMBS)
    draws = jax.random.normal(keys[0], (climbs.NUM_DRAWS, d), dtype)
    nothing = jnp.full((), -jnp.inf, dtype)
    axes = climbs.begin(start, nothing, precision, draws).axes
    blank = Peaks(start, axes, nothing, nothing, axes, nothing)

    def one(peaks: Peaks, number: Array) -> tuple[Peaks, None]:
        best = peaks.best()
        points = _pool(keys[1 + number], bounds, start, best.centre, best.axes)
        points = points.at[-1].set(start)
        values = evaluate(points)
        predicted = peaks.predict(points).max(0)
        dull = jnp.where(number % 2 == 0, *scatter.dullness(peaks.level.max(), predicted, values))
        first = jnp.where(jnp.isfinite(values[-1]), _POOL - 1, values.argmax())
        row = jnp.where(number == 0, first, jnp.nan_to_num(dull, nan=jnp.inf).argmin())
        climb = climbs.begin(points[row], values[row], precision, draws)
        climb = ascent.fixed(evaluate, climb, legs)
        level = evaluate(climb.best_centre[None])[0]
        score = jnp.where(jnp.isfinite(climb.best_score), climb.best_score, -jnp.inf)
        found = Peaks(climb.best_centre, climb.best_axes, level, score, *invert(climb.best_axes))
        return jax.tree.map(lambda leaf, new: leaf.at[number].set(new), peaks, found), None

    blanks = jax.tree.map(lambda leaf: jnp.stack([leaf] * _CLIMBS), blank)
    return loops.scan(one, blanks, np.arange(_CLIMBS, dtype=np.int32))[0]


def suggest_more(evaluate: Evaluate, peaks: Peaks) -> Array:
    """Whether more climbs would find more maxima, by the log-density on lines between their ends.

    They would if no two climbs have ended at one maximum, or if a line crosses several others.
    """
    a, b = (peaks.centre[rows][:, None] for rows in _PAIRS)
    points = a + np.linspace(0, 1, _STATIONS, dtype=a.dtype)[None, :, None] * (b - a)
    profile = jnp.maximum(evaluate(points.reshape(-1, a.shape[2])).reshape(len(a), -1), FLOOR)
    rims = jnp.minimum(jax.lax.cummax(profile, 1), jax.lax.cummax(profile, 1, reverse=True))
    ridges = profile[:, 1:-1] > jnp.maximum(profile[:, :-2], profile[:, 2:]) + VALLEY
    return ((rims - profile).max(1) >= IMPASSABLE).all() | (ridges.sum(1) >= _SEVERAL).any()


def cost(d: int, legs: int) -> int:
    """The evaluations of `climb` and `suggest_more`."""
    return _CLIMBS * (_POOL + 1 + ascent.fixed_cost(d, legs)) + len(_PAIRS[0]) * _STATIONS
