"""Exact moments on f(x) = sum of precision_i x_i^2 / 2, with exact partial derivatives.

One coordinate's s = (x, v, g, 1) follows one of two linear maps, as it is or is not the one chosen,
so E[s s^T] obeys a linear recursion. A map M is held as its increment M - I, which keeps full
precision for steps as small as the theorems ask for. Only the noise's covariance enters, so the
moments hold for binary noise too.
"""

import decimal
import math
from typing import Any, NamedTuple

import numpy as np

from rcadjax.base import check_choice, check_count, check_positive

SAMPLERS = tuple(f"{name}_{kind}" for name in ("lmc", "rcd", "rcad", "svrg") for kind in "ou")
X, V, G, ONE = range(4)
_QUADRATIC = [4 * i + j for i in (X, V, G) for j in (X, V, G)]


class GaussianMoments(NamedTuple):
    """Moments of each coordinate, shaped like the arguments that describe them."""

    mean: Any
    second_moment: Any
    velocity_mean: Any
    velocity_second_moment: Any
    cross_moment: Any  # E[x v]

    @property
    def variance(self) -> Any:
        return self.second_moment - self.mean**2


def _dynamics(underdamped: bool, step: float, gamma: float) -> tuple[np.ndarray, ...]:
    """The free increment of s, the response of s to the flux, and the noise's covariance."""
    free, response, noise = np.zeros((4, 4)), np.zeros(4), np.zeros((4, 4))
    if not underdamped:
        free[V, V], response[X], noise[X, X] = -1, -step, 2 * step
        return free, response, noise
    with decimal.localcontext(prec=120):  # the paper's formulas as written, with digits to spare
        h = decimal.Decimal(step)
        e2, e4 = (-2 * h).exp(), (-4 * h).exp()
        free[X, V], free[V, V] = float((1 - e2) / 2), float(e2 - 1)
        response[X], response[V] = float(-(h - (1 - e2) / 2) / 2), float(-(1 - e2) / 2)
        noise[X, X], noise[V, V] = float(h - (3 + e4) / 4 + e2), float(1 - e4)
        noise[X, V] = noise[V, X] = float((1 + e4 - 2 * e2) / 2)
    return free, gamma * response, gamma * noise


class _Recursion:
    """The increments that act on E[s s^T], flattened: one to open an epoch, one for the rest."""

    def __init__(self, sampler: str, d: int, step: float, precision: float, gamma: float) -> None:
        estimator, kind = sampler.split("_")
        free, response, noise = _dynamics(kind == "u", step, gamma)
        identity = np.eye(4)
        fresh, memory, zero = precision * identity[X], identity[G], np.zeros(4)
        corrected = memory + d * (fresh - memory)

        def lifted(flux: np.ndarray, new_memory: np.ndarray) -> np.ndarray:
            change = free + np.outer(response, flux)
            change[G] = new_memory - memory
            result = np.kron(change, identity) + np.kron(identity, change) + np.kron(change, change)
            result[:, -1] += noise.ravel()
            return result

        chosen, passed_over = {
            "lmc": ((fresh, zero), (fresh, zero)),
            "rcd": ((d * fresh, zero), (zero, zero)),
            "rcad": ((corrected, fresh), (memory, memory)),
            "svrg": ((corrected, memory), (memory, memory)),
        }[estimator]
        self.usual = lifted(*chosen) / d + lifted(*passed_over) * (1 - 1 / d)
        self.opening, self.epoch = self.usual, 1
        if estimator == "svrg":
            self.opening, self.epoch = lifted(fresh, fresh), d
        self.cycle = self._within_epoch(self.epoch)

    def _within_epoch(self, steps: int) -> np.ndarray:
        return _then(self.opening, _power(self.usual, steps - 1)) if steps else 0 * self.usual

    def after(self, start: np.ndarray, num_steps: int) -> np.ndarray:
        epochs, rest = divmod(num_steps, self.epoch)
        with np.errstate(over="ignore", invalid="ignore"):
            change = _then(_power(self.cycle, epochs), self._within_epoch(rest))
            result = start + change @ start
        return result if np.isfinite(result).all() else _diverged()

    def is_stable(self) -> bool:
        if not np.isfinite(self.cycle).all():
            return False
        rates = np.linalg.eigvals(self.cycle[np.ix_(_QUADRATIC, _QUADRATIC)])
        return bool(np.all(2 * rates.real + np.abs(rates) ** 2 < 0))  # |1 + rate| < 1

    def stationary(self) -> np.ndarray:
        if not self.is_stable():
            return _diverged()
        moments = np.eye(16)[-1]
        matrix, source = self.cycle[np.ix_(_QUADRATIC, _QUADRATIC)], self.cycle[_QUADRATIC, -1]
        scale = np.abs(matrix).max(axis=1)
        moments[_QUADRATIC] = np.linalg.solve(matrix / scale[:, None], -source / scale)
        total = np.zeros(16)
        for step in range(self.epoch):
            moments = moments + (self.usual if step else self.opening) @ moments
            total += moments
        return total / self.epoch


def _diverged() -> np.ndarray:
    moments = np.full((4, 4), math.inf)
    moments[ONE] = moments[:, ONE] = math.nan
    return moments.ravel()


def _then(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first + second + second @ first


def _power(increment: np.ndarray, count: int) -> np.ndarray:
    result = np.zeros_like(increment)
    with np.errstate(over="ignore", invalid="ignore"):
        for bit in bin(count)[2:]:
            result = _then(result, result)
            if bit == "1":
                result = _then(result, increment)
    return result


def _precisions(precision: Any, d: int) -> np.ndarray:
    values = np.asarray(precision, np.float64)
    if values.shape not in ((), (d,)) or not np.all((values > 0) & np.isfinite(values)):
        raise ValueError(f"`precision` must be one positive number or {d} of them, not {values}.")
    return values


def gaussian_moments(
    sampler: str,
    d: int,
    step_size: float,
    num_steps: int | None = None,
    *,
    precision: Any = 1.0,
    gamma: float = 1.0,
    initial_mean: Any = 0.0,
    initial_variance: Any = 1.0,
) -> GaussianMoments:
    """First and second moments after `num_steps`, or at stationarity if that is None.

    Particles start as `rcadjax.init` starts them, with v ~ N(0, gamma) and g the gradient. Where
    second moments diverge they are inf, and the means NaN. SVRG has an epoch of d steps, and its
    stationary moments are averaged over the epoch.
    """
    check_choice("sampler", sampler, SAMPLERS)
    d, step_size = check_count("d", d), check_positive("step_size", step_size)
    gamma = check_positive("gamma", gamma)
    steps = None if num_steps is None else check_count("num_steps", num_steps, 0)
    if not np.all(np.isfinite(initial_mean) & (np.asarray(initial_variance) >= 0)):
        raise ValueError("`initial_mean` must be finite, and `initial_variance` at least 0.")

    def coordinate(precision: float, mean: float, variance: float) -> tuple[float, ...]:
        recursion = _Recursion(sampler, d, step_size, precision, gamma)
        direction = np.array([1, 0, precision, 0])
        centre = mean * direction + np.eye(4)[ONE]
        start = np.outer(centre, centre) + variance * np.outer(direction, direction)
        start[V, V] = gamma if sampler.endswith("u") else 0
        flat = recursion.stationary() if steps is None else recursion.after(start.ravel(), steps)
        m = flat.reshape(4, 4)
        return m[X, ONE], m[X, X], m[V, ONE], m[V, V], m[X, V]

    with np.errstate(over="ignore", invalid="ignore"):
        each = np.vectorize(coordinate, otypes=[float] * 5)
        return GaussianMoments(
            *(m[()] for m in each(_precisions(precision, d), initial_mean, initial_variance))
        )


def stationary_variance(
    sampler: str, d: int, step_size: float, *, precision: Any = 1.0, gamma: float = 1.0
) -> Any:
    """The variance of a coordinate in the long run; inf where it diverges."""
    return gaussian_moments(sampler, d, step_size, precision=precision, gamma=gamma).second_moment


def critical_step_size(sampler: str, d: int, *, precision: Any = 1.0, gamma: float = 1.0) -> float:
    """The smallest step size at which the second moment of some coordinate diverges."""
    check_choice("sampler", sampler, SAMPLERS)
    d, gamma = check_count("d", d), check_positive("gamma", gamma)
    stiffest = float(_precisions(precision, d).max())

    def is_stable(step: float) -> bool:
        return _Recursion(sampler, d, step, stiffest, gamma).is_stable()

    low = 0.01 / (d * stiffest * (gamma if sampler.endswith("u") else 1))
    while not is_stable(low):
        low /= 2
    while is_stable(2 * low):
        low *= 2
    high = 2 * low
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if is_stable(middle) else (low, middle)
    return high
