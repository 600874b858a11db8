"""Cost and bias of a sampler, from many chains that start at stationarity.

A chain's mean over T steps has variance tau / T times the target's, where tau is the integrated
autocorrelation time. The spread of the chains' means thus gives tau, with no window to choose.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import blackjax
import jax
import numpy as np

# Yields, for ever, the whitened positions after a stretch of steps and its evaluations a chain.
Chains = Iterator[tuple[np.ndarray, float]]


class Score(NamedTuple):
    cost: float  # evaluations for each effective sample
    bias: float  # rms relative error of the standard deviations, less what noise explains
    spent: float  # evaluations that the measurement took
    cost_of_means: float = math.inf  # as `cost`, but judged by the means alone


@dataclasses.dataclass
class Arena:
    """One target in the whitened coordinates that every contender is given."""

    logdensity: Callable[[Any], Any]
    centre: np.ndarray
    axes: np.ndarray
    start: np.ndarray
    length: float  # autocorrelation times that a measurement lasts
    draws: np.ndarray = dataclasses.field(init=False)
    mean: np.ndarray = dataclasses.field(init=False)
    sd: np.ndarray = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        """Take the reference moments, and a stationary start, from exact HMC with autodiff."""
        kernel = blackjax.hmc.build_kernel()

        def transition(states: Any, key: Any) -> tuple[Any, Any]:
            def one(key: Any, state: Any) -> Any:
                jitter, key = jax.random.split(key)
                h = jax.random.uniform(jitter, minval=0.1, maxval=0.25)
                return kernel(key, state, self.logdensity, h, jax.numpy.ones(self.d), 10)[0]

            states = jax.vmap(one)(jax.random.split(key, len(self.start)), states)
            return states, states.position

        states = jax.vmap(lambda z: blackjax.hmc.init(z, self.logdensity))(self.start)
        keys = jax.random.split(jax.random.key(0), 20 + round(20 * self.length))
        draws = np.asarray(jax.jit(lambda s: jax.lax.scan(transition, s, keys)[1])(states))
        x = self.draws = draws[20:].reshape(-1, self.d) @ self.axes
        self.start, self.mean, self.sd = draws[-1], x.mean(0, np.float64), x.std(0, np.float64)

    @property
    def d(self) -> int:
        return len(self.centre)

    def score(self, chains: Chains, length: float | None = None) -> Score:
        """Run until the slower of means and variances has lasted `length` autocorrelation times.

        tau is averaged over the target's own coordinates. The finite length understates it by
        about 1 / (2 length), which flatters every contender alike.
        """
        sums, evaluations, length = (
            np.zeros((3, len(self.start), self.d)),
            0.0,
            length or self.length,
        )
        for count, (z, spent) in enumerate(chains, 1):
            x = (z @ self.axes - self.mean) / self.sd
            square, evaluations = x * x, evaluations + spent
            sums += (x, square, square * square)
            if not np.isfinite(x).all() or sums[1].mean() > 4 * count:
                return Score(math.inf, math.inf, evaluations * len(z))
            if count < 2 * length:
                continue
            first, second = sums[:2] / count, sums[1:].mean(1) / count
            shares = (first.var(1, ddof=1) / (second - first.mean(1) ** 2)).mean(1)
            if shares.max() * length < 1 or count > 1000 * length:
                break
        errors = np.sqrt(first[1].mean(0) - first[0].mean(0) ** 2) - 1
        noise = first[1].var(0, ddof=1) / (4 * len(z))
        bias = math.sqrt(max(0, np.mean(errors**2 - noise)))
        return Score(
            shares.max() * evaluations, bias, evaluations * len(z), shares[0] * evaluations
        )
