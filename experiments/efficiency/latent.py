"""Models with dozens of latent variables under unknown scales, on simulated data.

Where there is no closed form, the reference is a long run of NUTS, on the gradient that `sample`
never sees.
"""

from collections.abc import Callable
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

from experiments.efficiency.shape import EXACT, Shape

_CHAINS, _WARM_UP, _KEPT = 4, 1000, 10_000


def _judged_by_nuts(logdensity: Callable[[Any], Any], d: int) -> Shape:
    def chain(key: Any) -> Any:
        tuning = blackjax.window_adaptation(blackjax.nuts, logdensity, target_acceptance_rate=0.95)
        (state, settings), _ = tuning.run(key, jnp.zeros(d), _WARM_UP)
        step = blackjax.nuts(logdensity, **settings).step

        def one(state: Any, number: Any) -> tuple[Any, Any]:
            state = step(jax.random.fold_in(key, number), state)[0]
            return state, state.position

        return jax.lax.scan(one, state, _WARM_UP + jnp.arange(_KEPT))[1]

    draws = jax.lax.map(chain, jax.random.split(jax.random.key(0), _CHAINS))
    return Shape(logdensity, np.zeros(d), np.asarray(draws, np.float64).reshape(-1, d))


def _normal(x: Any, log_sd: Any) -> Any:
    return -jnp.sum((x * jnp.exp(-log_sd)) ** 2 / 2 + log_sd)


def random_walk(seed: int = 0) -> Shape:
    """The logs of the steps' sd and of the noise's, then 30 levels, of which six are unseen.

    Either sd may be near zero, in a neck that NUTS misses. Given both, the rest is Gaussian, so the
    reference is exact but for a fine grid.
    """
    rng, seen = np.random.default_rng(seed), np.r_[:12, 18:30]
    data = rng.normal(np.cumsum(rng.normal(0, 0.5, 30)), 0.7)[seen]

    def logdensity(x: Any) -> Any:
        steps = jnp.diff(x[2:], prepend=0)
        return -x[:2] @ x[:2] / 8 + _normal(steps, x[0]) + _normal(data - x[2:][seen], x[1])

    shape, width = np.tri(30) @ np.tri(30)[seen].T, 0.02
    lengths, axes = np.linalg.eigh(shape[seen])
    logs = np.mgrid[-12:3:width, -12:3:width].reshape(2, -1).T
    variances = np.exp(2 * logs) @ [lengths, 1 + 0 * lengths]
    masses = ((data @ axes) ** 2 / variances + np.log(variances)).sum(1) / 2 + (logs**2).sum(1) / 8
    masses = np.exp(-masses)
    rows = rng.choice(len(logs), EXACT, p=masses / masses.sum())
    step, noise = np.exp(logs[rows].T[..., None])
    levels = np.cumsum(step * rng.standard_normal((EXACT, 30)), axis=1)
    misses = data - rng.normal(levels[:, seen], noise)
    levels += step**2 * (misses @ axes / variances[rows]) @ (shape @ axes).T
    log_evidence = np.log(masses.sum() * width**2 * (2 * np.pi) ** 15)
    return Shape(
        logdensity, np.zeros(32), np.hstack([logs[rows], levels]), log_evidence=log_evidence
    )


def volatility(seed: int = 0) -> Shape:
    """The mean, persistence and log-scale of an AR(1) log-variance, then its 100 innovations."""

    def log_variances(x: Any) -> Any:
        phi, shocks = jnp.tanh(x[1]), jnp.exp(x[2]) * x[3:]
        first = shocks[0] * jnp.cosh(x[1])
        _, rest = jax.lax.scan(lambda h, shock: (phi * h + shock,) * 2, first, shocks[1:])
        return x[0] + jnp.concatenate([first[None], rest])

    rng = np.random.default_rng(seed)
    truth = jnp.asarray(np.r_[-1, np.arctanh(0.93), np.log(0.35), rng.standard_normal(100)])
    returns = np.exp(log_variances(truth) / 2) * rng.standard_normal(100)

    def logdensity(x: Any) -> Any:
        prior = x[0] ** 2 / 25 + ((x[1] - 1.5) / 0.5) ** 2 + (x[2] + 1) ** 2 + x[3:] @ x[3:]
        return _normal(returns, log_variances(x) / 2) - prior / 2

    return _judged_by_nuts(logdensity, 103)


def basis(seed: int = 0) -> Shape:
    """Two Gaussian processes, each of 30 sines, under their log-scales and log-lengths."""
    rng, frequencies = np.random.default_rng(seed), np.pi * np.arange(1, 31) / 6
    inputs = rng.uniform(-2, 2, (2, 100, 1))
    sines = np.hstack([np.sin(frequencies * (one + 3)) / 3**0.5 for one in inputs])
    data = rng.normal(np.sin(2 * inputs[0, :, 0]) + np.cos(inputs[1, :, 0]) ** 3, 0.5)

    def logdensity(x: Any) -> Any:
        scales, lengths = x[:2, None], x[2:4, None]
        log_sds = scales + lengths / 2 - (jnp.exp(lengths) * frequencies) ** 2 / 4
        fitted = sines @ (jnp.exp(log_sds).ravel() * x[4:])
        prior = x[:2] @ x[:2] + jnp.sum(((x[2:4] + 0.5) / 0.5) ** 2) + x[4:] @ x[4:]
        return -jnp.sum(((data - fitted) / 0.5) ** 2) / 2 - prior / 2

    return _judged_by_nuts(logdensity, 64)


def uneven_noise(seed: int = 0) -> Shape:
    """As `basis`, but the second process is the log of the noise's sd. It has long ridges."""
    rng, frequencies = np.random.default_rng(seed), np.pi * np.arange(1, 31) / 3
    inputs = np.linspace(-1, 1, 100)
    sines = np.sin(np.outer(frequencies, inputs + 1.5))
    data = rng.normal(np.sin(4 * inputs), 0.1 + 0.5 * np.exp(-9 * inputs**2))

    def logdensity(x: Any) -> Any:
        scales, lengths = x[:2, None], x[2:4, None]
        log_sds = scales + lengths / 2 - (jnp.exp(lengths) * frequencies) ** 2 / 4
        fitted, log_noise = (jnp.exp(log_sds) * x[4:].reshape(2, 30)) @ sines
        prior = (x[:2] @ x[:2] + jnp.sum((x[2:4] + 2) ** 2)) / 2 + x[4:] @ x[4:]
        return _normal(data - fitted, log_noise) - prior / 2

    return _judged_by_nuts(logdensity, 64)


TARGETS: dict[str, Callable[[], Shape]] = {
    "random-walk": random_walk,
    "volatility": volatility,
    "basis": basis,
    "uneven-noise": uneven_noise,
}
