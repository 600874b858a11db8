"""Evaluations and seconds from a plain start to about 1,000 effective samples."""

import pathlib
import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import emcee
import jax
import nautilus
import numpy as np
from matplotlib.figure import Figure

import rcadjax
from experiments import output
from experiments.efficiency.shape import COSTLY, Shape
from experiments.output import Row

WANTED = 1000


class Draws(NamedTuple):
    x: np.ndarray
    weights: np.ndarray | None
    evaluations: int
    finished: bool  # by the method's own test, within the time limit


def _batched(shape: Shape) -> Callable[[np.ndarray], np.ndarray]:
    function = jax.jit(jax.vmap(shape.logdensity))
    return lambda x: np.nan_to_num(np.asarray(function(x), np.float64), nan=-np.inf, neginf=-np.inf)


def ours(shape: Shape, seed: int, seconds: float) -> Draws:
    options = {"bounds": shape.bounds, "progress": False, "evaluation_time": COSTLY}
    result = rcadjax.sample(seed, shape.logdensity, shape.start, **options)
    return Draws(result.positions, None, result.num_evaluations, result.converged)


def nested(shape: Shape, seed: int, seconds: float) -> Draws:
    """nautilus needs a box. Without bounds, it gets the smallest that holds the reference."""
    low, high = shape.reference.min(0), shape.reference.max(0)
    if shape.bounds is not None:
        low, high = (np.full(len(low), side) for side in shape.bounds)
    sampler = nautilus.Sampler(
        lambda unit: low + (high - low) * unit,
        _batched(shape),
        n_dim=len(low),
        n_live=500,
        n_networks=1,
        vectorized=True,
        seed=seed,
    )
    finished = sampler.run(n_eff=WANTED, timeout=seconds)
    x, log_weights, _ = sampler.posterior()
    return Draws(x, np.exp(log_weights - log_weights.max()), sampler.n_like, bool(finished))


def ensemble(shape: Shape, seed: int, seconds: float) -> Draws:
    """emcee with differential evolution, until its chain is 50 autocorrelation times long."""
    d, deadline, thin = len(shape.start), time.perf_counter() + seconds, 5
    walkers, rng = max(32, 2 * d + 2), np.random.RandomState(seed)
    sampler = emcee.EnsembleSampler(
        walkers, d, _batched(shape), moves=emcee.moves.DEMove(), vectorize=True
    )
    state = emcee.State(rng.normal(shape.start, 0.1, (walkers, d)), random_state=rng.get_state())
    while True:
        state = sampler.run_mcmc(state, max(100, sampler.iteration // 4), thin_by=thin)
        length = sampler.iteration
        finished = bool(length > 50 * sampler.get_autocorr_time(discard=length // 4, tol=0).max())
        if finished or time.perf_counter() > deadline:
            x = sampler.get_chain(discard=length // 4, flat=True)
            return Draws(x, None, walkers * (1 + thin * length), finished)


METHODS = {"rcadjax": ours, "nautilus": nested, "emcee": ensemble}
HEADER = "target", "method", "evaluations", "seconds", "worst mean (sd)", "worst sd", "finished"


def measure(shape: Shape, method: str, seeds: int, seconds: float) -> Row:
    """The worst of each figure over the seeds. The first seed compiles everything anew."""
    jax.clear_caches()
    found = []
    for seed in range(seeds):
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            draws = METHODS[method](shape, seed, seconds)
        took, errors = time.perf_counter() - started, shape.errors(draws.x, draws.weights)
        found.append([draws.evaluations, took, errors.mean, errors.sd, not draws.finished])
    evaluations, took, mean, sd, failed = np.max(found, axis=0).tolist()
    return {
        "evaluations": evaluations,
        "took": took,
        "mean": mean,
        "sd": sd,
        "finished": not failed,
    }


def row(name: str, shape: Shape, method: str, seconds: float, folder: pathlib.Path) -> Row:
    """The peers are slow, so they get one seed, and their results are kept in `folder`."""
    settings: Row = {"target": name, "method": method}
    if method == "rcadjax":
        found = settings | measure(shape, method, 3, seconds)
    else:
        settings |= {"limit": seconds, "version": sys.modules[method].__version__}
        found = output.kept(folder, settings, lambda: measure(shape, method, 1, seconds))
    cells = "{evaluations:,.0f} | {took:.0f} | {mean:.2f} | {sd:.0%}".format(**found)
    output.print_row(name, method, cells, "yes" if found["finished"] else "no")
    return found


def plot(rows: list[Row]) -> Figure:
    names = list(dict.fromkeys(row["target"] for row in rows))
    figure = Figure(figsize=(9, 1.3 + 0.35 * len(names)), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    methods = dict.fromkeys(row["method"] for row in rows)
    styles = zip(methods, map(output.colour, ("rcad", "rcd", "svrg")), "osD", strict=False)
    for method, colour, marker in styles:
        for panel, column in zip(panels, ("evaluations", "took"), strict=True):
            panel.plot([], [], marker, color=colour, label=method)
            for row in (row for row in rows if row["method"] == method):
                face = colour if row["finished"] else "none"
                panel.plot(row[column], names.index(row["target"]), marker, color=colour, mfc=face)
            panel.set(xscale="log", xlabel=column.replace("took", "seconds"))
            panel.grid(axis="y", alpha=0.3)
    panels[0].set(yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.5, -0.5))
    handles, labels = panels[0].get_legend_handles_labels()
    title = "From a cold start. A hollow mark had not finished by the time limit."
    figure.legend(handles, labels, loc="outside upper center", ncols=3, title=title, frameon=False)
    return figure
