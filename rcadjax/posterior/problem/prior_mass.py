"""How much of a prior lies inside the bounds, and whether its `support` can be trusted to say so.

NumPyro's mixtures and transformed distributions may declare a support that is not theirs, and give
values outside their true one. So a distribution's values are held to its own draws.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax.base import AnyArray, is_traced, namespace
from rcadjax.posterior.problem.prior import Term

_DISTANCES = 2.0 ** np.arange(-30, 31)  # distances from each end, in units of the draws' spread
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_EXCESS = 0.2  # of the mass, over the share of the draws. Chance gives at most 0.03
_BEYOND = 0.2, 1e3  # the least and the most distance past the draws, in units of their range
_COUNTED, _FEWEST_INSIDE = 2**22, 10_000  # numbers drawn for a share, and draws that give it to 1%


def log_mass(term: Term, box: np.ndarray, support: np.ndarray) -> AnyArray:
    """`box` and `support` hold a lower and an upper end for each coordinate, in the term's shape.

    It is NaN where that cannot be known. A traced prior that cannot be trusted gives infinity, and
    any other an error.
    """
    if term.draws is None:
        return np.nan
    held, is_cut = box[0] == box[1], bool((box != support).any())
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        if term.is_scipy:
            return _from_scipy(term, box, held) if is_cut else 0.0
        own = term.distribution
        while hasattr(own, "reinterpreted_batch_ndims"):  # its coordinates are independent
            own = own.base_dist
        draws = term.broadcast_draws()
        values = _values(own, draws)
        if values.shape == draws.shape:
            found, proper = _of_scalars(own, draws, box, support, held)
        else:
            found, proper = np.nan, _falls_off(own, draws, values, box)
            found = _counted(term, box) if is_cut and not held.any() else found
        return _trusted(term, draws, values, support, proper) + (found if is_cut else 0.0)


def _from_scipy(term: Term, box: np.ndarray, held: np.ndarray) -> float:
    own, (lower, upper) = term.distribution, box
    if not hasattr(own, "median"):  # multivariate
        shares = np.nan if held.any() else own.cdf(upper, lower_limit=lower)
    else:
        above = getattr(own, "sf", None) or own.ccdf
        shares = np.where(
            own.cdf(lower) > 0.5, above(lower) - above(upper), own.cdf(upper) - own.cdf(lower)
        )
        shares = np.where(held, own.pdf(lower), shares)
    return float(np.log(np.where(shares > 0, shares, np.nan)).sum())


def _values(own: Any, rows: AnyArray) -> AnyArray:
    with warnings.catch_warnings(action="ignore"):  # of points outside the support
        values = jax.vmap(own.log_prob)(jnp.asarray(rows, float))
    return values if is_traced(values) else np.asarray(values, np.float64)


def _of_scalars(
    own: Any, draws: AnyArray, box: np.ndarray, support: np.ndarray, held: np.ndarray
) -> tuple[AnyArray, AnyArray]:
    """By quadrature, on cells between the draws and on ladders from their ends and the bounds."""
    xp, ordered = namespace(draws), namespace(draws).sort(draws, axis=0)
    spread = ordered[-len(draws) // 16] - ordered[len(draws) // 16]
    box, support = box.astype(draws.dtype), support.astype(draws.dtype)
    ends = xp.concatenate([ordered[:1], ordered[-1:], box, support])
    ends = xp.where(xp.isfinite(ends), ends, ordered[:1])
    column = (-1,) + (1,) * (draws.ndim - 1)
    ladder = np.r_[0, _DISTANCES, -_DISTANCES].astype(draws.dtype).reshape(column) * spread[None]
    edges = xp.concatenate([draws, (ends[:, None] + ladder[None]).reshape(-1, *draws.shape[1:])])
    edges = xp.sort(xp.clip(edges, support[:1], support[1:]), axis=0)
    middles, halves = (edges[1:] + edges[:-1]) / 2, (edges[1:] - edges[:-1]) / 2
    nodes = xp.concatenate([middles + float(node) * halves for node in _NODES] + [box[:1]])
    values = _values(own, nodes)
    logs = xp.where(xp.isfinite(values), values, -np.inf)[:-1]
    densities = xp.exp(logs).reshape(len(_NODES), *halves.shape)
    cells = halves * sum(float(w) * one for w, one in zip(_WEIGHTS, densities, strict=True))

    within = (middles > box[:1]) & (middles < box[1:])
    inside, outside = xp.where(within, cells, 0).sum(0), xp.where(within, 0, cells).sum(0)
    share = ((draws >= box[:1]) & (draws <= box[1:])).mean(0, dtype=draws.dtype)
    # A pole may hold mass that no float can reach, and it lies on the side with most of the draws.
    mass = xp.where(inside < share - _EXCESS, 1 - outside, inside)
    logs = xp.where(held, values[-1], xp.log(xp.where(mass > 0, mass, np.nan)))
    return logs.sum(), (inside < share + _EXCESS).all()


def _falls_off(own: Any, draws: AnyArray, values: AnyArray, box: np.ndarray) -> AnyArray:
    """Whether the density of a vector is lower past its draws, along each coordinate."""
    xp, flat = namespace(values), draws.reshape(len(draws), -1)
    values = values.reshape(len(draws), -1)
    best, low, high = flat[values.sum(1).argmax()], flat.min(0), flat.max(0)
    far = xp.stack([low - _BEYOND[1] * (high - low), high + _BEYOND[1] * (high - low)])
    far = xp.clip(far, *box.reshape(2, 1, -1).astype(flat.dtype))
    past = xp.stack([low - far[0], far[1] - high]) > _BEYOND[0] * (high - low)[None]
    moved = xp.where(np.eye(len(best), dtype=bool)[None], far[:, None], best[None, None])
    there = _values(own, moved.reshape(-1, *draws.shape[1:])).reshape(past.size, -1).sum(1)
    return ~(past.ravel() & (there > values.sum(1).max() - 1)).any()


def _counted(term: Term, box: np.ndarray) -> AnyArray:
    count = min(_COUNTED // term.indices.size, 2**18)
    draws = term.broadcast_draws(term.distribution.sample(jax.random.key(1), (count,)))
    inside = ((draws > box[:1]) & (draws < box[1:])).reshape(count, -1).all(1).sum(dtype=float)
    return jnp.where(inside >= _FEWEST_INSIDE, jnp.log(inside / count), np.nan)


def _trusted(
    term: Term, draws: AnyArray, values: AnyArray, support: np.ndarray, proper: AnyArray
) -> AnyArray:
    """Zero if the distribution agrees with itself."""
    xp, slack = namespace(values), 1e-6 * np.where(np.isinf(support), 0, abs(support))
    faults = {
        "has draws or values that are not finite. Check its parameters, and that any covariance "
        "has full rank. Far out in a tail NumPyro's own arithmetic fails, where SciPy's does not": (
            xp.isnan(draws).any() | (xp.isfinite(values).mean() < 0.01) | ~xp.isfinite(draws).any()
        ),
        "draws values outside the `support` that it declares. Declare the true one, or add its "
        "log-density to `logdensity` yourself": (
            (draws < (support - slack)[:1]) | (draws > (support + slack)[1:])
        ).any(),
        "has more mass inside its `support` than its own draws show, so that support is wrong or "
        "`log_prob` is not normalised. Give the true limits as `bounds`, or add its log-density to "
        "`logdensity` yourself": ~proper,
    }
    for cause, found in faults.items():
        if not is_traced(found) and found:
            raise ValueError(f"The {term.name} {cause}.")
    return xp.where(xp.stack(list(faults.values())).any(), np.inf, 0.0)
