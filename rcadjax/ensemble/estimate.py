"""`estimate`: more particles than fit in memory, a batch at a time."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from rcadjax.base import Array, Key, PyTree, is_eager, warn, with_own_transfers
from rcadjax.density.functions import as_function
from rcadjax.density.oracle import reporting_failures
from rcadjax.density.positions import check_finite
from rcadjax.density.tracing import Traced
from rcadjax.ensemble import moments
from rcadjax.ensemble.batches import Batch, Tally, draw_position
from rcadjax.ensemble.blocks import map_blocks
from rcadjax.ensemble.devices import capacity, check_fits, check_runs, choose_mesh, num_devices
from rcadjax.ensemble.footprint import footprint
from rcadjax.ensemble.loop import Advance
from rcadjax.ensemble.plan import Plan, even_size, make_plan, sweeps
from rcadjax.ensemble.run import check_sampler, check_size, particle_bytes
from rcadjax.kernels.random import Purpose, derive_keys, key_words
from rcadjax.kernels.sampler import Sampler
from rcadjax.progress import progress_bar

# Elementwise operations in one call, for each core or accelerator: about a second's worth.
_CPU_CALL, _ACCELERATOR_CALL = 2**31, 2**38
_STEP_OVERHEAD = 2**12  # what a step costs with no particles, in the same unit
_HOST_BATCH = 4096
_apply = jax.jit(Traced.__call__)


class Estimate(NamedTuple):
    """The mean of `observe` over particles at their last step. NaN if any diverged."""

    mean: PyTree
    standard_error: PyTree
    num_diverged: Array


@with_own_transfers
def estimate(
    rng_key: Key,
    sampler: Sampler,
    draw_initial: Callable[[Array], PyTree],
    observe: Callable[[PyTree], PyTree],
    num_particles: int = 10**6,
    num_steps: int = 5000,
    *,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Draw, run and reduce particles in batches, so memory does not grow with their number.

    Args:
        draw_initial: gives one position from one key.
        observe: a function of one position, written in JAX.
        devices: as for `init`.
        progress: show a bar. By default, in terminals and notebooks. Inside jit there is none.
    """
    check_sampler(sampler)
    count = check_size("num_particles", num_particles, 1)
    num_steps = check_size("num_steps", num_steps, 0)
    root = key_words(rng_key)
    first_key = derive_keys(root, np.zeros((), np.int32), Purpose.START)
    draw = as_function(draw_initial, "draw_initial").trace(first_key, draw_position)
    example = _apply(draw, first_key)
    check_finite(example, "draw_initial(key)")
    layout = sampler.layout(example)
    sampler = sampler.bound(layout)
    cost = footprint(sampler.density, sampler.frame, layout)
    mesh = choose_mesh(devices, cost.calls_back)
    check_runs(mesh, "estimate")
    check_fits(
        "One particle on each device",
        4 * particle_bytes(sampler, layout) * num_devices(mesh),
        capacity(mesh),
        "Use a device with more memory.",
    )
    watcher = as_function(observe, "observe").trace(layout.example())

    def batch(first: int) -> Batch:
        return Batch(sampler, draw, watcher, root, np.int32(first), np.int32(count), layout)

    plan = make_plan(cost, layout, mesh, count, sweeps(sampler, layout, num_steps))
    eager = is_eager(batch(0))
    if eager:
        tally = _in_batches(batch, plan, count, num_steps, progress)
    else:
        sampler.check_rounding(layout, 0.0)
        advance = Advance(sampler, None, np.int32(0), layout, num_steps, 1)
        _, tally = map_blocks(Partial(Batch.complete, batch(0), advance), None, None, count, plan)
    result = _report(tally)
    if eager and result.num_diverged:
        warn(
            f"{int(result.num_diverged):,} of {count:,} particles diverged, so the mean is NaN. "
            "Lower `step_size`, or check where `logdensity` is not finite.",
            RuntimeWarning,
        )
    return result


@jax.jit
def _report(tally: Tally) -> Estimate:
    errors = jax.tree.map(lambda m: m.standard_error, tally.observed, is_leaf=moments.is_moments)
    return Estimate(moments.means(tally.observed), errors, tally.diverged.total.value)


def _cuts(example: Batch, plan: Plan, count: int, num_steps: int) -> tuple[int, int]:
    """The particles in a batch and the steps in a call, so that each call is short."""
    if plan.cost.calls_back:
        return min(count, _HOST_BATCH), 10
    layout, workers = example.layout, plan.threads * num_devices(plan.mesh)
    budget = _CPU_CALL if plan.on_cpu else _ACCELERATOR_CALL
    gradients = max(plan.block, budget // (plan.cost.work * layout.size))
    each = min(plan.share if plan.on_cpu else plan.block, gradients, -(-count // workers))
    size = even_size(count, each * workers)
    step_work = (each * plan.cost.work + _STEP_OVERHEAD) * sweeps(example.sampler, layout, 1)
    return size, even_size(max(num_steps, 1), max(1, int(budget / step_work)))


def _in_batches(
    batch: Callable[[int], Batch], plan: Plan, count: int, num_steps: int, progress: bool | None
) -> Tally:
    """Return to Python often, to show progress and to answer Ctrl-C."""
    sampler, layout = batch(0).sampler, batch(0).layout
    size, stride = _cuts(batch(0), plan, count, num_steps)
    tally = None
    with progress_bar(progress, total=count * num_steps, unit=" steps", unit_scale=True) as bar:
        for first in range(0, count, size):
            counted = min(size, count - first)
            # A last batch is padded to reuse the program, unless evaluations are precious.
            rows = counted if plan.cost.calls_back else size
            with reporting_failures(sampler.density):
                (keys, state), _ = map_blocks(
                    Partial(Batch.begin, batch(first)), None, None, rows, plan
                )
            if first == 0:
                sampler.check_rounding(layout, abs(state[0].level).min())
            for step in range(0, num_steps, stride):
                steps = min(stride, num_steps - step)
                advance = Advance(sampler, None, np.int32(step), layout, steps, 1)
                with reporting_failures(sampler.density):
                    state, _ = jax.block_until_ready(
                        map_blocks(advance, keys, state, rows, plan, True)
                    )
                bar.update(counted * steps)
            _, sums = map_blocks(Partial(Batch.measure, batch(first)), state, None, rows, plan)
            tally = sums if tally is None else moments.merge(tally, sums)
    assert tally is not None
    return tally
