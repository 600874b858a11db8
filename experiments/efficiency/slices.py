"""BlackJAX's nested slice sampler, with a uniform prior on a box."""

from collections.abc import Callable
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

_LIVE, _REPLACED = 1000, 500
_LEFT = -4.0  # the log of the share of the mass that the live points may still hold at the end


def run(
    logdensity: Callable[[Any], Any], low: np.ndarray, high: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray, float, int]:
    """Points, their weights, the log of the integral, and the evaluations that it reports."""
    d, key = len(low), jax.random.key(seed)

    def log_prior(x: Any) -> Any:
        return jnp.where(jnp.all((low < x) & (x < high)), 0.0, -jnp.inf)

    def finite(x: Any) -> Any:
        return jnp.nan_to_num(logdensity(x), nan=-1e30, neginf=-1e30)

    sampler = blackjax.nss(log_prior, finite, max(5, 2 * d), _REPLACED)
    state = jax.jit(sampler.init)(jax.random.uniform(key, (_LIVE, d), minval=low, maxval=high))
    step = jax.jit(sampler.step)
    dead: list[Any] = []
    while not state.integrator.logZ_live - state.integrator.logZ < _LEFT:
        state, info = step(jax.random.fold_in(key, len(dead)), state)
        dead.append(jax.device_get(info))
    live = jax.device_get(state.particles)
    x, values = (
        np.concatenate([getattr(p, name) for p in (*(info.particles for info in dead), live)])
        for name in ("position", "loglikelihood")
    )
    order = np.argsort(values)
    alive = np.r_[np.tile(_LIVE - np.arange(_REPLACED), len(dead)), _LIVE - np.arange(_LIVE)]
    log_weights = values[order] - np.cumsum(1 / alive) - np.log(alive)
    log_sum = np.logaddexp.reduce(log_weights)
    steps = sum(i.update_info.num_expansions.sum() + i.update_info.num_shrink.sum() for i in dead)
    return x[order], np.exp(log_weights - log_sum), log_sum + np.log(high - low).sum(), int(steps)
