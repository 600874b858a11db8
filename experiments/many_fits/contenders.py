"""Each method maps seeds and data sets to draws, and to whether it vouches for each fit.

All start at the prior's mean. The peers' chains are cut to the effective sample size of `fit`.
"""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import blackjax
import emcee
import jax
import numpy as np
import scipy.optimize

import rcadjax
from experiments.many_fits import model

Method = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
DRAWS = 256
BATCH = 16  # data sets under one vmap; more would leave the CPU's cache
_WARM_UP = 150  # steps of NUTS, where BlackJAX's default is 1,000
_WALKERS, _BURN_IN, _PILOT_STEPS = 32, 5, 3000  # burn-in is in autocorrelation times


def _compiled(one: Callable[[Any, Any], tuple[Any, Any]]) -> Method:
    @jax.jit
    def many(seeds: Any, flux: Any) -> Any:
        keys = jax.vmap(jax.random.key)(seeds)
        return jax.lax.map(lambda pair: one(*pair), (keys, flux), batch_size=BATCH)

    return lambda seeds, flux: jax.device_get(many(seeds, flux))


def _looped(one: Callable[[int, np.ndarray], tuple[Any, Any]]) -> Method:
    def many(seeds: np.ndarray, flux: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        draws, flags = zip(*map(one, seeds.tolist(), flux), strict=True)
        return np.stack(draws), np.stack(flags)

    return many


def fit(rounds: int) -> Method:
    def one(key: Any, flux: Any) -> tuple[Any, Any]:
        found = rcadjax.fit(
            key, lambda p: model.logdensity(p, flux), model.PRIOR_MEAN, DRAWS, None, rounds
        )
        return found.positions, found.converged

    return _compiled(one)


def sample() -> Method:
    def one(seed: int, flux: np.ndarray) -> tuple[Any, Any]:
        logdensity = functools.partial(model.logdensity, flux=flux)
        with warnings.catch_warnings(action="ignore"):
            found = rcadjax.sample(seed, logdensity, model.PRIOR_MEAN, DRAWS, progress=False)
        return found.positions, found.converged

    return _looped(one)


def nuts(length: int, warm_up: int = _WARM_UP) -> Method:
    """One chain for each data set, with a dense mass matrix and the autodiff gradient."""

    def one(key: Any, flux: Any) -> tuple[Any, Any]:
        logdensity, keys = functools.partial(model.logdensity, flux=flux), jax.random.split(key)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts,
            logdensity,
            is_mass_matrix_diagonal=False,
            adaptation_info_fn=lambda *_: None,
        )
        (state, tuned), _ = adaptation.run(keys[0], model.PRIOR_MEAN, warm_up)

        def step(state: Any, key: Any) -> tuple[Any, Any]:
            state, info = blackjax.nuts(logdensity, **tuned).step(key, state)
            return state, (state.position, info.is_divergent)

        draws, divergent = jax.lax.scan(step, state, jax.random.split(keys[1], length))[1]
        return draws, ~divergent.any()

    return _compiled(one)


def nuts_length(pilots: np.ndarray) -> int:
    """The steps that the median data set needs, in its worst parameter."""
    sizes = [blackjax.ess(chain[None]).min() for chain in pilots]
    return math.ceil(DRAWS * pilots.shape[1] / np.median(sizes))


def ensemble(differential: bool, pilots: np.ndarray) -> Method:
    """emcee, on a NumPy model that takes all the walkers at once. An optimiser starts them."""

    def chain(seed: int, flux: np.ndarray, steps: int) -> np.ndarray:
        rng, moves = np.random.RandomState(seed), emcee.moves.DEMove() if differential else None
        sampler = emcee.EnsembleSampler(
            _WALKERS,
            len(model.NAMES),
            model.logdensity,
            args=(flux, np),
            moves=moves,
            vectorize=True,
        )
        with np.errstate(all="ignore"):
            peak = scipy.optimize.minimize(
                lambda p: -model.logdensity(p, flux, np), model.PRIOR_MEAN.astype(float)
            ).x
            start = rng.normal(peak, 0.01 * model.PRIOR_SD, (_WALKERS, len(model.NAMES)))
            sampler.run_mcmc(emcee.State(start, random_state=rng.get_state()), steps)
        return sampler.get_chain()

    settled = (chain(0, flux, _PILOT_STEPS)[_PILOT_STEPS // 3 :] for flux in pilots)
    tau = np.median([emcee.autocorr.integrated_time(x, tol=0).max() for x in settled])
    kept, dropped = math.ceil(DRAWS / _WALKERS * tau), math.ceil(_BURN_IN * tau)

    def one(seed: int, flux: np.ndarray) -> tuple[np.ndarray, bool]:
        return chain(seed, flux, dropped + kept)[dropped:].reshape(-1, len(model.NAMES)), True

    return _looped(one)
