"""A JAX model at any number of NumPy rows, answered as a host model answers."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rcadjax import compiled
from rcadjax.base import Array
from rcadjax.density.device import DeviceDensity
from rcadjax.density.host.calls import Answer, Request, invalid, join
from rcadjax.density.positions import Layout
from rcadjax.ensemble import devices
from rcadjax.ensemble.footprint import footprint
from rcadjax.ensemble.plan import make_plan

_SMALL_BATCH, _LARGE_BATCH = 16, 256
_PADDED = 16, 256, 4096  # rows, in one launch on an accelerator


@functools.partial(compiled.jit, static=(2, 3))
def _whole(density: DeviceDensity, x: Array, layout: Layout, with_aux: bool) -> Answer:
    values, aux = jax.vmap(density.with_aux)(layout.unflatten(x))
    return Answer(values, aux if with_aux else None)


@functools.partial(compiled.jit, static=(3, 4))
def _first(density: DeviceDensity, x: Array, count: int, layout: Layout, with_aux: bool) -> Answer:
    """At only `count` of the rows, so that one program serves any number and wastes none."""

    def evaluate(rows: Array) -> Answer:
        return _whole(density, rows, layout, with_aux)

    def batch(size: int, number: Array, found: Answer) -> Answer:
        new = evaluate(lax.dynamic_slice_in_dim(x, number * size, size))
        write = functools.partial(
            lax.dynamic_update_slice_in_dim, start_index=number * size, axis=0
        )
        return jax.tree.map(write, found, new)

    found = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, x))
    found = lax.fori_loop(0, count // _SMALL_BATCH, functools.partial(batch, _SMALL_BATCH), found)
    return lax.fori_loop(count - count % _SMALL_BATCH, count, functools.partial(batch, 1), found)


def _forgiving(evaluate: Callable[[np.ndarray], Answer], points: np.ndarray) -> Answer:
    """With NaN where the model raises. A batch that fails is split."""
    try:
        return evaluate(points)
    except Exception:
        if len(points) == 1:
            return invalid(1)
    parts = np.array_split(points, min(len(points), 16))
    return join([_forgiving(evaluate, part) for part in parts])


def _widest(density: DeviceDensity, layout: Layout) -> int | None:
    """The most rows in a launch, where one costs more than spare rows do. Otherwise None."""
    if devices.platform(None) == "cpu" or (cost := footprint(density, None, layout)).calls_back:
        return None
    return min(make_plan(cost, layout, None, _PADDED[-1], 1).block, _PADDED[-1])


def answer_on_device(density: DeviceDensity, request: Request) -> Answer:
    """Most runs need only one program. A lone `aux` may be too large to make room for more."""
    settings, large = (request.layout, request.with_aux), len(request.points) > 4 * _LARGE_BATCH
    most = (widest := _widest(density, request.layout)) or _LARGE_BATCH

    def evaluate(x: np.ndarray) -> Answer:
        if (large and len(x) == most) or (request.with_aux and len(x) == 1):
            return jax.device_get(_whole(density, x, *settings))
        if widest and len(x):
            size = min(most, *(n for n in _PADDED if n >= len(x)))
            found = _whole(density, np.resize(x, (size, x.shape[1])), *settings)
        else:
            found = _first(density, np.resize(x, (most, x.shape[1])), len(x), *settings)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(x)], found)

    parts = np.split(request.points, range(most, len(request.points), most))
    return join([_forgiving(evaluate, x) if request.lenient else evaluate(x) for x in parts])
