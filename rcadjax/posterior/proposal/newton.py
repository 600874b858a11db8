"""One Gauss-Newton step of a warp, downhill on the loss of a `Regression`."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rcadjax import loops
from rcadjax.base import AnyArray, Array, Scalar
from rcadjax.density.lapack import never_batched
from rcadjax.posterior.proposal.maps import log_density
from rcadjax.posterior.proposal.regression import Data, Regression
from rcadjax.posterior.proposal.triangular import Term, Triangular, terms

_LENGTHS = (0.0, 0.08, 0.35, 1.0)  # of a step; the best is taken
# The least Levenberg-Marquardt damping, absolute and relative. It shortens a step where the data
# say little, and does not move the fit.
_STIFFNESS, _DAMPING = 3.0, 1e-5
_LONGEST_STEP = 1.5  # in any parameter. Unbounded, every length can overshoot, and the fit stalls
_MOVING = 256, 512  # the fewest and most parameters in a sparse step, which costs their square
_STRONGEST_SHAPE = 2.5  # beyond which a marginal's parts cancel, and float32 cannot invert it
_REWEIGHTINGS = 4
_LEAST_NOISE = 0.01  # in the log-density, so that the lasso still guards a fit that is nearly exact
_SIGNIFICANT = 3.0  # standard errors, below which a curved fit leaves a term at zero


class Step(NamedTuple):
    warp: Triangular
    residual: Array  # its typical size at the particles, before the step
    gain: Array  # in the loss, for each point
    stiffness: Array  # for the next step


@never_batched
def _solve(hessian: Array, slope: Array) -> Array:
    factor = lax.linalg.cholesky(hessian, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), slope)


class _Jacobian(NamedTuple):
    """Of the log-density at each point by each parameter, as `Triangular.slopes` factors it."""

    factors: list[tuple[Array, Array]]
    places: list[tuple[np.ndarray, ...]]

    def dot(self, weights: Array, power: int = 1) -> Array:
        pairs = zip(self.factors, self.places, strict=True)
        return jnp.concatenate(
            [(b**power @ (a**power * weights[None]).T).T[i] for (a, b), i in pairs]
        )

    def rows(self, chosen: AnyArray) -> Array:
        first, second = zip(*self.factors, strict=True)
        starts = np.cumsum([[0, 0], *([len(a), len(b)] for a, b in self.factors[:-1])], axis=0)
        places = np.hstack([at[:, None] + i for at, i in zip(starts, self.places, strict=True)])
        i, j = places[:, chosen] if isinstance(chosen, np.ndarray) else jnp.array(places)[:, chosen]
        return jnp.concatenate(first)[i] * jnp.concatenate(second)[j]


def _most_promising(
    fit: Regression, jacobian: _Jacobian, warp: Triangular, d: int, free: Array
) -> tuple[Array, Array, Array]:
    """The parameters to move, whether each is free, and its lasso penalty."""
    theta, kinds = warp.theta, terms(warp.limits, d)
    slope, centre = fit.slope(jacobian.dot)
    information = jacobian.dot(fit.firmness + fit.likelihood_weight, 2) - fit.total * centre**2
    error = (jnp.maximum(information, 0) + _STIFFNESS) ** -0.5
    noise = jnp.maximum(fit.typical, _LEAST_NOISE)
    significant = jnp.where(free & Term.CURVE.value, _SIGNIFICANT, 1.0) * noise / fit.scale
    significant = jnp.where(kinds & (Term.LINEAR | Term.STRETCH), significant / 2, significant)
    cost = jnp.where(kinds & (Term.SCALE | Term.PULL), 0, significant / error)
    size, total = jnp.abs(theta) / error, fit.total + fit.likelihood_weight.sum()
    # A term that explains more than the residual is plainly there, and is not shrunk.
    cost /= 1 + size**2 / total / (_SIGNIFICANT * noise) ** 2
    unmet = jnp.where(
        size > 0.3, slope - cost * jnp.sign(theta), jnp.maximum(jnp.abs(slope) - cost, 0)
    )
    promise = (unmet * error) ** 2 + jnp.minimum(size, _SIGNIFICANT) ** 2
    count = min(int(np.clip(16 * d, *_MOVING)), len(theta))
    promise, moving = lax.top_k(jnp.where(kinds & free, promise, -1), count)
    return moving, promise >= 0, jnp.where(promise >= 0, cost[moving], 0)


def _step(hessian: Array, slope: Array, theta: Array, cost: Array | None, least: Scalar) -> Array:
    """To the least of the quadratic model. A lasso penalty is met by reweighting."""

    def solved(firmness: Array | float) -> Array:
        stiffness = least + firmness + _DAMPING * jnp.diag(hessian)
        unit = (jnp.diag(hessian) + stiffness) ** -0.5
        scaled = (hessian + jnp.diag(stiffness)) * unit[:, None] * unit[None]
        return unit * _solve(scaled, unit * (slope - firmness * theta))

    if cost is None:
        return solved(0.0)
    error = (jnp.diag(hessian) + least) ** -0.5
    first = jnp.where(theta == 0, slope * error**2, 0)
    return loops.repeat(
        _REWEIGHTINGS, lambda _, step: solved(cost / (jnp.abs(theta + step) + 1e-2 * error)), first
    )


def improve(
    warp: Triangular, data: Data, free: Array | None = None, stiffness: Scalar = _STIFFNESS
) -> Step:
    """Given the `Term`s that are `free`, the fit is sparse. Otherwise every parameter moves.

    Many maps fit the bulk equally well, and the sparsest is the likeliest to hold in the tails. So
    a sparse fit has a lasso penalty, and each step moves only the terms that promise most.
    """
    d, theta, counter = len(data.columns), jnp.asarray(warp.theta), data.used.sum()
    z, log_slope, factors = loops.unfused(warp.slopes, counter, data.columns)
    fit = Regression(data, z, log_slope)
    factors = jax.tree.map(lambda f: jnp.where(fit.counted[None] & jnp.isfinite(f), f, 0), factors)
    whole = _Jacobian(factors, warp.places(d))
    kinds = terms(warp.limits, d)
    moving: AnyArray = np.arange(len(theta))
    if free is None:
        jacobian, cost = loops.unfused(lambda: whole.rows(moving), counter), None
    else:
        moving, is_free, cost = _most_promising(fit, whole, warp, d, free)
        jacobian = jnp.where(is_free[:, None], whole.rows(moving), 0)

    slope, centre = fit.slope(lambda weights: jacobian @ weights)
    scaled = jnp.sqrt(fit.firmness + fit.likelihood_weight)[None] * (jacobian - centre[:, None])
    step = _step(scaled @ scaled.T, slope, theta[moving], cost, stiffness)
    too_long = jnp.abs(step).max() > _LONGEST_STEP
    step = jnp.nan_to_num(step / jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP))
    shift = fit.pull.sum() / fit.total - centre @ step

    most = np.where(kinds == Term.SHAPE, _STRONGEST_SHAPE, np.inf).astype(theta.dtype)

    def moved(length: Array) -> Triangular:
        whole_step = step if free is None else jnp.zeros_like(theta).at[moving].set(step)
        return dataclasses.replace(warp, theta=jnp.clip(theta + length * whole_step, -most, most))

    def loss(length: Array, fitted: Array) -> Array:
        penalty = 0 if cost is None else cost @ jnp.abs(theta[moving] + length * step)
        return fit.loss(fitted, length * shift) + penalty

    lengths = jnp.array(_LENGTHS if free is None else (*_LENGTHS, 2.5), theta.dtype)
    tried = jax.vmap(lambda length: log_density(moved(length), data.columns))(lengths[1:])
    losses = jax.vmap(loss)(lengths, jnp.concatenate([fit.fitted[None], tried]))
    best = jnp.argmin(jnp.where(jnp.isnan(losses), jnp.inf, losses))
    gain = (losses[0] - losses[best]) / (fit.weight + fit.likelihood_weight).sum()
    stiffness = stiffness * jnp.where(too_long | (lengths[best] < 1), 5, 1 / 4).astype(gain.dtype)
    return Step(moved(lengths[best]), fit.typical, gain, jnp.maximum(stiffness, _STIFFNESS))
