"""The second search: from the box or the prior inward, by tempered importance sampling.

Each step puts one more component of a cover where the weights are highest, and draws from it, much
as Raftery and Bao (2010) do. The target is base^(1 - beta) p^beta, and beta rises from 0 to 1. On
the way it dwells on any plateau, whose share is larger then than at the end. No climb guides it, so
its errors are its own.

These are pure functions of NumPy or JAX arrays. Points are unconstrained.
"""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from rcadjax.base import AnyArray, Replaceable, T, namespace, node
from rcadjax.density.bounds import Bounds
from rcadjax.density.lapack import never_batched
from rcadjax.posterior.proposal.cover import Cover, log_student, log_sum, student

MOST = 12  # coordinates, beyond which a few Student-t densities no longer cover a target
BASE_BATCHES = (3, 1)  # the batches of draws from the base's narrow and wide components
# The cover's shares of the independent proposals. From the middle one, it matters more than fits.
LEAST_SHARE, LEADING, MOST_SHARE = 0.05, 0.5, 0.9
_LOGISTIC = 1.55  # the scale of the Student-t that is most like a uniform draw's logit
_EFFECTIVE = 0.75  # batches: the effective size that each rise in beta leaves
_SMALLEST_RISE, _HALVINGS = -48.0, 7  # of the range of its logarithm to base 2
# A new component starts at this many times the density so far, and is refitted to the weights so
# many times. It is made wider than they say, and moves only halfway, to probe beyond what is known.
_DENSER, _REFITS, _WIDER = 3.0, 2, 1.5
_ODDS_STEPS, _EVEN = 5, 0.15  # that share of the proposals is dealt as the draws were


@node
class Pool(Replaceable):
    """Every point that was drawn, and the components that they came from."""

    cover: Cover  # whose odds are the numbers of draws
    columns: AnyArray  # (d, points)
    values: AnyArray
    log_base: AnyArray
    log_drawn: AnyArray  # the density of the whole cover
    beta: AnyArray

    @property
    def points(self) -> tuple[AnyArray, ...]:
        return self.columns, self.values, self.log_base, self.log_drawn

    def log_weights(self, beta: AnyArray = 1.0) -> AnyArray:
        """They sum to the integral of the tempered target."""
        xp = namespace(self.values)
        logs = self.log_base + beta * (self.values - self.log_base) - self.log_drawn
        return xp.where(xp.isfinite(logs), logs, -xp.inf)

    def weights(self, beta: AnyArray = 1.0) -> AnyArray:
        """As shares."""
        xp, logs = namespace(self.values), self.log_weights(beta)
        weights = xp.exp(logs - xp.maximum(logs.max(), -1e30))
        return weights / xp.maximum(weights.sum(), 1)

    def importance(self, weights: AnyArray) -> AnyArray:
        """The mean of 1 and each point's largest squared standard score, as in the checks."""
        squares = (self.columns - (self.columns @ weights)[:, None]) ** 2
        scores = squares / (squares @ weights + 1e-30)[:, None]
        return (1 + functools.reduce(namespace(scores).maximum, scores)) / 2

    def evidence(self) -> tuple[AnyArray, AnyArray]:
        """The log of the integral, and its standard error."""
        unit = len(self.columns) * math.log(2 * math.pi) / 2
        return log_sum(self.log_weights()) + unit, (self.weights() ** 2).sum() ** 0.5


def batch(d: int) -> int:
    """The fewest draws from a component with which the next can be fitted."""
    return 16 * (d + 1)


def sizes(bounds: Bounds, start: AnyArray, centre: AnyArray) -> AnyArray:
    """How far to scatter each coordinate around the start, given a peak's centre.

    A bounded parameter is on a log scale already. Another takes its scale from its own size.
    """
    xp = namespace(start, centre)
    size = xp.maximum(xp.abs(start), xp.abs(centre - start))
    return xp.where(start == 0, xp.maximum(size, 1), xp.where(bounds.logarithmic, 1, size))


def scales(
    bounds: Bounds, start: AnyArray, peak: AnyArray, sd: AnyArray, prior: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The base's centres and scales: the prior's, the box's, or else to hold the start and a peak.

    `prior` has a row of each, with NaN where there is none. The second of the two components is
    wider. It reaches the corners, where a scale with a log-uniform prior has most of its range.
    """
    xp, dtype = namespace(start, peak, prior), start.dtype
    middle, whole = bounds.from_logit(0 * start), (_LOGISTIC * bounds.unit).astype(dtype)
    size = xp.maximum(sizes(bounds, start, peak), xp.maximum(abs(peak - start), 5 * sd))
    in_box, known = bounds.boxed & bounds.logarithmic, prior[1] > 0
    centre = xp.where(known, prior[0], xp.where(in_box, middle, start))
    scale = xp.where(known, prior[1], xp.where(in_box, whole, size))
    vast = bounds.boxed & ~bounds.logarithmic & ~known
    centres = xp.stack([centre, xp.where(vast, middle, centre)])
    return centres, xp.stack([scale, xp.where(vast, whole, 3 * scale)])


def base(centres: AnyArray, widths: AnyArray, count: int) -> Cover:
    ones = np.eye(centres.shape[1], dtype=centres.dtype)[None]
    volumes, counts = namespace(widths).log(widths).sum(1), count * np.array(BASE_BATCHES)
    axes, backs = ones * widths[:, None], ones / widths[:, None]
    return Cover(centres, axes, backs, volumes, np.log(counts).astype(centres.dtype))


def draws(new: Cover, normals: AnyArray) -> AnyArray:
    """From normals shaped (components, draws, d + freedom)."""
    d = new.centres.shape[1]
    return (new.centres[:, None] + student(normals, d) @ new.axes).reshape(-1, d)


def begin(first: Cover, normals: AnyArray, evaluate: Callable[[AnyArray], AnyArray]) -> Pool:
    """Draw from the base. `normals` has a row for each of its batches."""
    u = draws(rows_of(first, np.repeat([0, 1], BASE_BATCHES)), normals)
    density = first.log_density(u.T)
    return Pool(first, u.T, evaluate(u), density, density, namespace(u).zeros((), u.dtype))


def rows_of(cover: Cover, rows: AnyArray) -> Cover:
    return jax.tree.map(lambda leaf: leaf[rows], cover)


def _appended(old: T, new: T, axis: int) -> T:
    return jax.tree.map(lambda a, b: np.concatenate([a, b], axis), old, new)


def with_points(pool: Pool, u: AnyArray, values: AnyArray, put: Callable = _appended) -> Pool:
    """`put` extends a tree of arrays along an axis."""
    parts = pool.cover.log_components(u.T) + pool.cover.log_odds[:, None]
    new = u.T, values, log_sum(parts[: len(BASE_BATCHES)]), log_sum(parts)
    columns, values, log_base, log_drawn = put(pool.points, new, -1)
    return Pool(pool.cover, columns, values, log_base, log_drawn, pool.beta)


def with_components(pool: Pool, new: Cover, put: Callable = _appended) -> Pool:
    """Their draws must follow."""
    own = new.log_components(pool.columns) + new.log_odds[:, None]
    log_drawn = functools.reduce(namespace(own).logaddexp, own, pool.log_drawn)
    return pool.replace(cover=put(pool.cover, new, 0), log_drawn=log_drawn)


def _effective_size(weights: AnyArray) -> AnyArray:
    return weights.sum() ** 2 / ((weights**2).sum() + 1e-30)


def next_beta(pool: Pool, count: int) -> AnyArray:
    """About the highest beta that batches of `count` can follow. It always rises a little."""
    xp, exponent = namespace(pool.values), 0 * pool.beta + _SMALLEST_RISE
    for halving in range(1, _HALVINGS + 1):
        trial = exponent + (1 - _SMALLEST_RISE) / 2**halving
        size = _effective_size(pool.weights(xp.minimum(pool.beta + 2**trial, 1)))
        exponent = xp.where(size >= _EFFECTIVE * count, trial, exponent)
    return xp.minimum(pool.beta + xp.maximum(2**exponent, pool.beta / 8), 1)


@never_batched
def _factors(covariance: AnyArray) -> tuple[AnyArray, AnyArray]:
    xp = namespace(covariance)
    root = xp.linalg.cholesky(covariance).T
    return root, xp.linalg.inv(root)


def component(pool: Pool, step: AnyArray, count: int) -> Cover:
    """The next one, for `count` draws. It starts with the shape of the likeliest one there.

    Once beta is 1, every other step is at 1/2, which shows where a thin ridge goes on; and a far
    point counts for more.
    """
    xp, d, cover, cold = namespace(pool.values), len(pool.columns), pool.cover, pool.beta == 1
    weights = pool.weights(xp.where(cold & (step % 2 == 1), pool.beta / 2, pool.beta))
    row = xp.where(cold & (step % 4 < 2), weights * pool.importance(weights), weights).argmax()
    centre, log_count = pool.columns[:, row], math.log(count)
    parent = rows_of(cover, (cover.log_components(centre[:, None])[:, 0] + cover.log_odds).argmax())
    log_volume = log_count - math.log(_DENSER) + log_student(0 * pool.beta, d) - pool.log_drawn[row]
    log_volume = xp.fmin(log_volume, parent.log_volumes)
    scale = xp.exp((log_volume - parent.log_volumes) / d)
    axes, back = parent.axes * scale, parent.backs / scale
    # A point beyond its parent's edge may be on a ridge that goes on, so the axes stretch that way.
    way = (centre - parent.centres) @ parent.backs
    stretch, along = xp.maximum(way @ way / d, 1) ** 0.5, xp.outer(way, way) / (way @ way + 1e-30)
    axes, back = axes + (stretch - 1) * along @ axes, back + (1 / stretch - 1) * back @ along
    log_volume = log_volume + xp.log(stretch)
    for _ in range(_REFITS):  # steps of expectation-maximisation, for this component alone
        v = back.T @ (pool.columns - centre[:, None])
        own = log_count + log_student(sum(row * row for row in v), d) - log_volume
        local = xp.nan_to_num(weights / (1 + xp.exp(pool.log_drawn - own)))
        size, weighted = _effective_size(local), v * local[None] / (local.sum() + 1e-30)
        mean, trust = weighted.sum(1), xp.maximum(size - 1, 0) / (size + d)
        spread = weighted @ v.T - xp.outer(mean, mean)
        root, inverse = _factors(trust * _WIDER * spread + (1 - trust) * np.eye(d, dtype=v.dtype))
        centre, axes, back = centre + mean @ axes / 2, root @ axes, back @ inverse
        log_volume = log_volume + xp.log(xp.diag(root)).sum()
    return rows_of(Cover(centre, axes, back, log_volume, 0 * log_volume + log_count), None)


def proposal(pool: Pool) -> Cover:
    """The cover with odds that sum to 1, and that make the importance weights vary least."""
    xp, weights, counts = namespace(pool.values), pool.weights(), pool.cover.log_odds
    parts = xp.nan_to_num(xp.exp(pool.cover.log_components(pool.columns) - pool.log_drawn[None]))
    worth, even = pool.importance(weights), xp.exp(counts - log_sum(counts))
    odds = even
    for _ in range(_ODDS_STEPS):
        odds = odds * xp.sqrt(parts @ (worth * (weights / (odds @ parts + 1e-15)) ** 2) + 1e-30)
        odds = odds / odds.sum()
    return pool.cover.replace(log_odds=xp.log((1 - _EVEN) * odds + _EVEN * even))
