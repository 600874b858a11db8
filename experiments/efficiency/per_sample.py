"""Evaluations for each effective sample once a sampler is tuned, at a bias of at most 2%."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import rcadjax
from experiments import output
from experiments.efficiency import chains, problems
from experiments.efficiency.scoring import Arena, Score
from experiments.efficiency.shape import COSTLY
from experiments.output import Row

AUTO = 'method="auto"'
HEADER = "target", "d", "method", "evaluations / ESS", "for means", "bias", "to converge"
_SEEDS = 3


def score_auto(arena: Arena, sampler: Any) -> Score:
    inverse = np.linalg.inv(arena.axes)
    paths = chains.langevin_chains(
        sampler,
        (arena.centre + arena.start @ arena.axes).astype(np.float32),
        1,
        1,
        lambda x: (x - arena.centre) @ inverse,
    )
    return arena.score(paths, 2 * arena.length)


def compare(
    name: str, target: problems.Target, peers: dict[str, Callable[[Arena], Score]], length: float
) -> list[Row]:
    logdensity, d = target
    sample = functools.partial(rcadjax.sample, evaluation_time=COSTLY)
    results = [sample(seed, logdensity, np.zeros(d)) for seed in range(_SEEDS)]
    for result in results:
        if not result.converged:
            raise SystemExit(f"`sample` did not converge on {name}: {result.message}")

    # The peers are given, at no charge, the whitening of many draws.
    draws = sample(0, logdensity, np.zeros(d), num_draws=50).draws.reshape(-1, d)
    centre, axes = draws.mean(0, np.float64), np.linalg.cholesky(np.cov(draws.T)).T
    shift, stretch = jnp.asarray(centre), jnp.asarray(axes)
    count = max(256, 2 * d + 112)  # emcee needs more than 2d walkers
    start = np.linalg.solve(axes.T, (results[0].positions[:count] - centre).T).T.astype(np.float32)
    arena = Arena(lambda z: logdensity(shift + z @ stretch), centre, axes, start, length)

    def worst_seed(arena: Arena) -> Score:
        worst = max(score_auto(arena, result.sampler) for result in results)
        return worst._replace(spent=max(result.num_evaluations for result in results))

    rows = []
    for method, contender in {AUTO: worst_seed, **peers}.items():
        score = contender(arena)
        rows.append({"target": name, "d": d, "method": method, **score._asdict()})
        costs = (f"{c:,.{0 if c >= 10 else 1}f}" for c in (score.cost, score.cost_of_means))
        spent = f"{score.spent:,.0f}" if method == AUTO else ""
        output.print_row(name, d, method, *costs, f"{score.bias:.1%}", spent)
    return rows
