"""`run` inside a caller's jit, as a share of its speed outside: plain, and with the recipe."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import jax

import rcadjax
from experiments import output
from experiments.bench import contenders
from experiments.bench.contenders import Case
from experiments.output import Row
from experiments.timing import race


def _plain(case: Case, steps: int, rounds: int) -> float:
    loops = {"eager": contenders.ours(case, steps), "jit": contenders.ours(case, steps, jit={})}
    seconds = race(loops, rounds)[0]
    return seconds["eager"] / seconds["jit"]


def _with_recipe(case: Case, steps: int, rounds: int) -> float:
    """Against the faster eager run: on all the devices, or on one with our own threads."""
    loops = {
        "devices": contenders.ours(case, steps),
        "threads": contenders.ours(case, steps, device=jax.devices()[0]),
        "jit": contenders.ours(case, steps, jit=rcadjax.compiler_options()),
    }
    seconds = race(loops, rounds)[0]
    return min(seconds["devices"], seconds["threads"]) / seconds["jit"]


def in_jit(cases: list[Case], steps: int, rounds: int) -> list[Row]:
    output.print_row("sampler", "d", "in jit, no settings", "with the recipe", header=True)
    rows, spawn = [], multiprocessing.get_context("spawn")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # The count must be set before any import starts JAX's back end.
    a_device_a_core = mock.patch.dict(os.environ, JAX_NUM_CPU_DEVICES=str(cores))
    with a_device_a_core, ProcessPoolExecutor(1, spawn) as fresh:
        for case in cases:
            plain = _plain(case, steps, rounds)
            recipe = fresh.submit(_with_recipe, case, steps, rounds).result()
            name = "rcad_u" if case.underdamped else "rcad_o"
            output.print_row(name, case.d, f"{plain:.0%}", f"{recipe:.0%}")
            rows.append({**case._asdict(), "plain": plain, "recipe": recipe})
    return rows
