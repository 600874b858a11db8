"""Apply a task to every particle: block by block, on every core or device."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from rcadjax import compiled, loops
from rcadjax.base import Array, PyTree, is_eager, x64_enabled
from rcadjax.ensemble.backends import Backend
from rcadjax.ensemble.devices import constrain, num_devices, padded, share
from rcadjax.ensemble.moments import merge, where_rows
from rcadjax.ensemble.plan import Plan


class Block(NamedTuple):
    inputs: PyTree  # rows that the task only reads
    rows: PyTree  # rows that it replaces, or None if it makes new ones
    numbers: Array  # each particle's number in the whole ensemble
    valid: Array  # false for padding and repeats, which must not count in sums
    backend: Backend


# A callable pytree: Block -> (new rows, a pytree of Moments).
Task = Callable[[Block], tuple[PyTree, PyTree]]


def _slice(tree: PyTree, start: Array, size: int) -> PyTree:
    return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), tree)


def _paste(tree: PyTree, part: PyTree, start: Array, skip: Array | None) -> PyTree:
    """Write `part` into `tree` at row `start`, but for its first `skip` rows."""

    def write(whole: Array, new: Array) -> Array:
        if skip is not None:
            old = lax.dynamic_slice_in_dim(whole, start, len(new))
            new = where_rows(jnp.arange(len(new), dtype=jnp.int32) >= skip, new, old)
        return lax.dynamic_update_slice_in_dim(whole, new, start, 0)

    return jax.tree.map(write, tree, part)


def _blank(like: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype), like)


def _sweep(
    task: Task,
    inputs: PyTree,
    rows: PyTree,
    first: Any,
    valid: tuple[Any, Any],
    count: int,
    plan: Plan,
) -> tuple[PyTree, PyTree]:
    """Run `count` rows, numbered from `first`, in equal blocks. Numbers in [*valid) count.

    The last block overlaps the one before instead of being shorter, so the loop compiles once.
    """
    size = plan.block_for(count)

    def block(rows: PyTree, start: Array, skip: Array) -> Block:
        index = first + start + jnp.arange(size, dtype=jnp.int32)
        counted = (index >= jnp.maximum(valid[0], first + start + skip)) & (index < valid[1])
        return Block(
            _slice(inputs, start, size), _slice(rows, start, size), index, counted, plan.backend
        )

    zero = jnp.zeros((), jnp.int32)
    if size == count:
        return task(block(rows, zero, zero))
    apply = jax.jit(lambda task, block: task(block))  # traced once, for the shapes and the loop
    made, sums = apply.eval_shape(task, block(rows, zero, zero))

    def visit(number: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        due = number.astype(jnp.int32) * size
        start = jnp.minimum(due, count - size)
        part = block(None if rows is None else carry[0], start, due - start)
        # If reads of one array were fused into writes of another, each block would copy both whole.
        new, sums = loops.unfused(apply, due, task, part) if plan.on_cpu else apply(task, part)
        written = _paste(carry[0], new, start, due - start if count % size else None)
        return written, merge(carry[1], sums)

    carry = (_blank(made, count) if rows is None else rows, loops.zeros_like(sums))
    return loops.repeat(-(-count // size), visit, carry)


def _merged(each: PyTree) -> PyTree:
    """Sums that have a row for each device."""
    nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), each)
    return loops.scan(lambda total, part: (merge(total, part), None), nothing, each)[0]


def _whole(
    task: Task, inputs: PyTree, rows: PyTree, count: int, plan: Plan, gathers: bool = True
) -> tuple[PyTree, PyTree]:
    """Unless it `gathers`, the sums have a row for each device of the mesh."""
    if plan.mesh is None:
        return _sweep(task, inputs, rows, 0, (0, count), count, plan)
    local, axes = padded(count, plan.mesh) // plan.mesh.size, plan.mesh.axis_names

    def on_device(task: Task, inputs: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
        first = lax.axis_index(axes) * local
        rows, sums = _sweep(task, inputs, rows, first, (0, count), local, plan)
        if not (gathers and jax.tree.leaves(sums)):
            return rows, jax.tree.map(lambda leaf: leaf[None], sums)
        # The only communication: one gather of each device's sums, after all the steps.
        return rows, _merged(lax.all_gather(sums, axes))

    split, shared = PartitionSpec(axes), PartitionSpec()
    if plan.mesh.explicit_axes:
        task = constrain(task, NamedSharding(plan.mesh, shared))
    return jax.shard_map(
        on_device,
        mesh=plan.mesh,
        in_specs=(shared, split, split),
        out_specs=(split, shared if gathers else split),
        check_vma=False,
    )(task, inputs, rows)


def _share(
    task: Task, inputs: PyTree, rows: PyTree, due: Array, count: int, size: int, plan: Plan
) -> tuple[PyTree, PyTree]:
    start = jnp.minimum(due, count - size)
    inputs, rows = _slice((inputs, rows), start, size)
    return _sweep(task, inputs, rows, start, (due, count), size, plan)


@functools.partial(compiled.jit, static=(3, 4))
def _for_any_platform(
    task: Task, inputs: PyTree, rows: PyTree, count: int, plan: Plan
) -> tuple[PyTree, PyTree]:
    """A traced program may be lowered for any back end, which then keeps only its own plan."""
    if not plan.for_each_platform:
        return _whole(task, inputs, rows, count, plan)

    def following(plan: Plan) -> Callable[[], tuple[PyTree, PyTree]]:
        return lambda: loops.varying(_whole(task, inputs, rows, count, plan))

    cpu, tpu, other = map(following, plan.for_each_platform)
    return lax.platform_dependent(cpu=cpu, tpu=tpu, default=other)


_paste_in_place = jax.jit(_paste, donate_argnums=0)
_blank_rows = jax.jit(_blank, static_argnums=1)


def _share_size(count: int, plan: Plan) -> int:
    waves = -(-count // (plan.threads * plan.share))
    return -(-count // (waves * plan.threads))


def _on_threads(
    task: Task, inputs: PyTree, rows: PyTree, count: int, plan: Plan, donate: bool
) -> tuple[PyTree, PyTree]:
    """XLA runs a loop of small blocks on one core, so give each core a program of its own."""
    size, x64 = _share_size(count, plan), x64_enabled()
    part_of = compiled.jit(_share, (4, 5, 6), options=plan.compiler_options)
    program = part_of.lower(task, inputs, rows, np.int32(0), count, size, plan).compile()

    def work(due: int, rows: PyTree) -> tuple[PyTree, PyTree]:
        with jax.enable_x64(x64):  # the setting may be local to the calling thread
            return jax.block_until_ready(program(task, inputs, rows, np.int32(due)))

    result, sums = rows if donate else None, None
    with ThreadPoolExecutor(plan.threads) as pool:
        for wave in range(0, count, size * plan.threads):
            dues = range(wave, min(count, wave + size * plan.threads), size)
            source = result if donate else rows
            parts = list(pool.map(work, dues, [source] * len(dues)))
            for due, (part, part_sums) in zip(dues, parts, strict=True):
                start = min(due, count - size)
                result = _blank_rows(part, count) if result is None else result
                result = _paste_in_place(result, part, np.int32(start), np.int32(due - start))
                sums = part_sums if sums is None else merge(sums, part_sums)
    return result, sums


def map_blocks(
    task: Task, inputs: PyTree, rows: PyTree, count: int, plan: Plan, donate: bool = False
) -> tuple[PyTree, PyTree]:
    """Return the task's rows for `count` particles, and its sums merged over them."""
    if not is_eager():
        return _for_any_platform(task, inputs, rows, count, plan)
    task = share(task, plan.mesh, (inputs, rows))
    if plan.threads > 1:
        return _on_threads(task, inputs, rows, count, plan, donate)
    # If the model raised on one device, the others would wait for it in a gather for ever.
    gathers = plan.mesh is None or not plan.cost.may_raise
    whole = compiled.jit(_whole, (3, 4, 5), (2,) if donate else (), plan.compiler_options)
    made = whole(task, inputs, rows, count, plan, gathers)
    rows, sums = jax.block_until_ready(made) if plan.cost.may_raise else made
    if gathers or not jax.tree.leaves(sums):
        return rows, sums
    assert plan.mesh is not None
    return rows, compiled.jit(_merged)(
        jax.device_put(sums, NamedSharding(plan.mesh, PartitionSpec()))
    )


def rows_computed(count: int, plan: Plan) -> int:
    """How many rows an eager `map_blocks` computes, overlaps and padding included."""
    size = padded(count, plan.mesh) // num_devices(plan.mesh)
    parts = num_devices(plan.mesh)
    if plan.threads > 1:
        size = _share_size(count, plan)
        parts = -(-count // size)
    return parts * (size + -size % plan.block_for(size))
