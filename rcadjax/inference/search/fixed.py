"""The search of `fit`: a few climbs in turn, each from where the earlier ones explain least."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax import loops
from rcadjax.base import Array
from rcadjax.frames import axes as linear
from rcadjax.frames.bounds import Bounds
from rcadjax.frames.lapack import never_batched
from rcadjax.inference.search import ascent, scatter
from rcadjax.inference.search import climb as climbs
from rcadjax.inference.search.climb import Evaluate

NUM_CLIMBS = 4
_POOL = 256  # points from which each later climb's start is chosen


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
    near_start = start[None] + scatter.sizes(bounds, start, centre)[None] * widths * normals
    near_peak = centre[None] + linear.stretch(33 * widths**2 * normals, axes)
    uniform = bounds.from_logit(1.7 * normals)
    in_box = jnp.where(bounds.boxed[None] & (kind < 3), uniform, near_start)
    flips = np.vstack([np.ones(d, bool), np.eye(d, dtype=bool)])[: _POOL // 8]
    points = jnp.where(kind < 6, in_box, near_peak)
    return points.at[: len(flips)].set(jnp.where(flips, -centre[None], centre[None]))


def search(key: Array, evaluate: Evaluate, bounds: Bounds, start: Array, legs: int) -> Peaks:
    """The first climb is from `start`."""
    d, dtype = len(start), start.dtype
    precision = float(jnp.finfo(dtype).eps)
    keys = jax.random.split(key, 1 + NUM_CLIMBS)
    draws = jax.random.normal(keys[0], (climbs.NUM_DRAWS, d), dtype)
    nothing = jnp.full((), -jnp.inf, dtype)
    axes = climbs.begin(start, nothing, precision, draws).axes
    blank = Peaks(start, axes, nothing, nothing, axes, nothing)

    def one(peaks: Peaks, number: Array) -> tuple[Peaks, None]:
        best = peaks.best()
        points = _pool(keys[1 + number], bounds, start, best.centre, best.axes)
        points = points.at[-1].set(start)
        values = evaluate(points)
        predicted = (peaks.level[:, None] + peaks.log_shapes(points)).max(0)
        dull = jnp.where(number % 2 == 0, *scatter.dullness(peaks.level.max(), predicted, values))
        row = jnp.where(number == 0, _POOL - 1, jnp.nan_to_num(dull, nan=jnp.inf).argmin())
        climb = climbs.begin(points[row], values[row], precision, draws)
        climb = ascent.fixed(evaluate, climb, legs)
        level = evaluate(climb.best_centre[None])[0]
        score = jnp.where(jnp.isfinite(climb.best_score), climb.best_score, -jnp.inf)
        found = Peaks(climb.best_centre, climb.best_axes, level, score, *invert(climb.best_axes))
        return jax.tree.map(lambda leaf, new: leaf.at[number].set(new), peaks, found), None

    blanks = jax.tree.map(lambda leaf: jnp.stack([leaf] * NUM_CLIMBS), blank)
    return loops.scan(one, blanks, np.arange(NUM_CLIMBS, dtype=np.int32))[0]


def cost(d: int, legs: int) -> int:
    """The evaluations in a `search`."""
    return NUM_CLIMBS * (_POOL + 1 + ascent.fixed_cost(d, legs))
