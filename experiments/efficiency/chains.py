"""Each contender tunes itself on an arena and returns its score. `spent` then means its tuning."""

import math
from collections.abc import Callable
from typing import Any

import blackjax
import emcee
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import random_walk

import rcadjax
from experiments.efficiency.scoring import Arena, Chains, Score

MOST_BIAS = 0.02
# (key, state, parameter) -> state, for one chain
Step = Callable[[Any, Any, Any], Any]


def langevin_chains(
    sampler: rcadjax.Sampler,
    start: np.ndarray,
    stride: int,
    cost: float,
    whiten: Callable[[Any], Any] = np.asarray,
) -> Chains:
    ensemble, restarts = rcadjax.init(0, sampler, start), 0
    ensemble, _ = rcadjax.run(sampler, ensemble, 8 * stride)  # to the sampler's own stationarity
    while True:
        ensemble, _ = rcadjax.run(sampler, ensemble, stride)
        x = np.array(ensemble.position)
        lost = ~(np.abs(whiten(x)) < 100).all(1)
        if 0 < lost.mean() < 0.05:  # forgive a rare divergence
            x[lost], restarts = start[lost], restarts + 1
            ensemble = rcadjax.init(restarts, sampler, x)
        yield whiten(x), stride * cost


def langevin(
    build: Callable[..., rcadjax.Sampler],
    hd: float,
    order: float,
    **options: Any,
) -> Callable[[Arena], Score]:
    """Search for the longest step whose bias is within the limit, starting from h d = `hd`."""

    def contender(arena: Arena) -> Score:
        h, tried, stride = hd / arena.d, [], math.ceil(0.5 * arena.d / hd)
        for attempt in range(8):
            sampler = build(arena.logdensity, h, fd_step=0.02, **options)
            chains = langevin_chains(sampler, arena.start, stride, 2)
            tried.append(found := arena.score(chains, arena.length / 2))
            passed = [score for score in tried if score.bias <= MOST_BIAS]
            if 0.8 * MOST_BIAS < found.bias <= MOST_BIAS or (passed and attempt >= 2):
                break
            h *= float(np.clip((0.9 * MOST_BIAS / max(found.bias, 1e-4)) ** (1 / order), 0.6, 1.6))
        best = min(passed, default=Score(math.inf, found.bias, 0))
        return best._replace(spent=sum(score.spent for score in tried))

    return contender


def _metropolis(
    arena: Arena, init: Callable[[Any], Any], step: Step, choices: Any, stride: int, cost: float
) -> Score:
    """Take the parameter with the greatest mean squared jump over a pilot run."""

    @jax.jit
    def advance(key: Any, states: Any, parameter: Any) -> tuple[Any, Any]:
        def one(states: Any, key: Any) -> tuple[Any, Any]:
            keys = jax.random.split(key, len(arena.start))
            moved = jax.vmap(step, (0, 0, None))(keys, states, parameter)
            return moved, jnp.mean((moved.position - states.position) ** 2)

        return jax.lax.scan(one, states, jax.random.split(key, stride))

    states, pilots = jax.vmap(init)(arena.start), math.ceil(10 / stride)
    jumps = [
        np.mean([advance(jax.random.key(k), states, c)[1] for k in range(pilots)]) for c in choices
    ]

    def chains(states: Any) -> Chains:
        for count in range(pilots, 10**9):
            states, _ = advance(jax.random.key(count), states, choices[np.argmax(jumps)])
            yield np.asarray(states.position), stride * cost

    tuning = len(choices) * pilots * stride * cost * len(arena.start)
    return arena.score(chains(states))._replace(spent=tuning)


def random_walk_metropolis(arena: Arena) -> Score:
    def step(key: Any, state: Any, scale: Any) -> Any:
        return random_walk.normal_random_walk(arena.logdensity, scale).step(key, state)[0]

    scales = 2.38 / math.sqrt(arena.d) * np.geomspace(0.6, 1.4, 7, dtype=np.float32)
    return _metropolis(
        arena,
        lambda z: random_walk.init(z, arena.logdensity),
        step,
        scales,
        max(1, arena.d // 2),
        1,
    )


def mala(arena: Arena) -> Score:
    """On forward differences, less the whitened Gaussian's curvature: d + 1 evaluations a step."""

    @jax.custom_jvp
    def logdensity(z: Any) -> Any:
        return arena.logdensity(z)

    @logdensity.defjvp
    def differenced(primals: Any, tangents: Any, eta: float = 0.05) -> tuple[Any, Any]:
        (z,), (tangent,) = primals, tangents
        value = arena.logdensity(z)
        beside = jax.lax.map(lambda e: arena.logdensity(z + eta * e), jnp.eye(arena.d))
        return value, ((beside - value) / eta + eta / 2) @ tangent

    def step(key: Any, state: Any, size: Any) -> Any:
        return blackjax.mala(logdensity, size).step(key, state)[0]

    sizes = 1.36 / arena.d ** (1 / 3) * np.geomspace(0.2, 1.4, 7, dtype=np.float32)
    return _metropolis(
        arena, lambda z: blackjax.mcmc.mala.init(z, logdensity), step, sizes, 1, arena.d + 1
    )


def pcn(arena: Arena) -> Score:
    """Crank-Nicolson proposals that leave the fitted Gaussian invariant."""

    def residual(z: Any) -> Any:
        return arena.logdensity(z) + 0.5 * jnp.sum(z * z)

    def step(key: Any, state: Any, beta: Any) -> Any:
        def propose(key: Any, z: Any) -> Any:
            return jnp.sqrt(1 - beta**2) * z + beta * jax.random.normal(key, z.shape)

        return blackjax.rmh(residual, propose).step(key, state)[0]

    betas = np.geomspace(0.1, 1, 11, dtype=np.float32)
    return _metropolis(
        arena, lambda z: random_walk.init(z, residual), step, betas, 1 + arena.d // 50, 1
    )


def ensemble_moves(differential: bool) -> Callable[[Arena], Score]:
    """emcee with one walker a chain, and its authors' own settings for each move."""

    def contender(arena: Arena) -> Score:
        batched = jax.jit(jax.vmap(arena.logdensity))
        sampler = emcee.EnsembleSampler(
            len(arena.start),
            arena.d,
            lambda z: np.nan_to_num(np.asarray(batched(z), np.float64), nan=-np.inf),
            moves=emcee.moves.DEMove() if differential else None,
            vectorize=True,
        )
        stride = max(1, arena.d // 2) if differential else 4 * arena.d
        state = emcee.State(
            arena.start.astype(np.float64), random_state=np.random.RandomState(0).get_state()
        )
        steps = sampler.sample(state, iterations=None, thin_by=stride, store=False)
        return arena.score(((s.coords, stride) for s in steps), arena.length / 2)._replace(spent=0)

    return contender


PEERS = {
    "RCAD-U, as in the paper": langevin(rcadjax.rcad_u, 0.4, 3),
    "emcee, default move": ensemble_moves(False),
    "emcee, differential evolution": ensemble_moves(True),
    "random-walk Metropolis": random_walk_metropolis,
    "MALA on finite differences": mala,
    "pCN around the fitted Gaussian": pcn,
}
