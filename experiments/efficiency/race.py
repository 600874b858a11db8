"""Seconds for a cheap model, each run in a new process, so that it compiles everything."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

import rcadjax
from experiments import output
from experiments.efficiency import cheap, slices
from experiments.output import Row

HEADER = "target", "method", "evaluations", "seconds", "worst sd", "log Z error", "finished"


def _run(name: str, method: str, seed: int) -> list[float]:
    shape = cheap.TARGETS[name]()
    started = time.perf_counter()
    if method == "nss":
        low, high = (np.broadcast_to(side, shape.start.shape) * 1.0 for side in shape.bounds)
        x, weights, log_evidence, evaluations = slices.run(shape.logdensity, low, high, seed)
        finished = True
    else:
        result = rcadjax.sample(seed, shape.logdensity, shape.start, bounds=shape.bounds)
        x, weights, log_evidence = result.positions, None, result.log_evidence
        evaluations, finished = result.num_evaluations, result.converged
    took, miss = time.perf_counter() - started, abs(log_evidence - shape.log_evidence)
    return [evaluations, took, shape.errors(x, weights).sd, miss, not finished]


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def row(name: str, method: str, seeds: int) -> Row:
    """The worst of each figure over the seeds."""
    found = [in_new_process(_run, name, method, seed) for seed in range(seeds)]
    evaluations, took, sd, miss, failed = np.max(found, axis=0).tolist()
    cells = f"{evaluations:,.0f}", f"{took:.1f}", f"{sd:.0%}", f"{miss:.2f}"
    output.print_row(name, method, *cells, "no" if failed else "yes")
    figures = {"evaluations": evaluations, "took": took, "sd": sd, "evidence_miss": miss}
    return {"target": name, "method": method, **figures, "finished": not failed}
