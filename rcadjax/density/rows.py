"""A JAX model at any number of NumPy rows, answered as a host model answers."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from rcadjax.base import Array, PyTree
from rcadjax.density.device import DeviceDensity
from rcadjax.density.host.calls import Answer, Request, invalid, join
from rcadjax.density.positions import Layout

_SMALL_BATCH, _LARGE_BATCH = 16, 256


@functools.partial(jax.jit, static_argnames="layout")
def _values(density: DeviceDensity, x: Array, layout: Layout) -> tuple[Array, PyTree]:
    return jax.vmap(density.with_aux)(layout.unflatten(x))


def _forgiving(evaluate: Callable[[np.ndarray], Answer], points: np.ndarray) -> Answer:
    """With NaN where the model raises. A batch that fails is split."""
    try:
        return jax.device_get(evaluate(points))
    except Exception:
        if len(points) == 1:
            return invalid(1)
    parts = np.array_split(points, min(len(points), 16))
    return join([_forgiving(evaluate, part) for part in parts])


def answer_on_device(density: DeviceDensity, request: Request) -> Answer:
    """Rows go in batches of three sizes, so that there are only three programs to compile."""
    count = len(request.points)
    small = count - count % _SMALL_BATCH
    large = count - count % _LARGE_BATCH if count > 4 * _LARGE_BATCH else 0
    edges = [*range(0, large, _LARGE_BATCH), *range(large, small, _SMALL_BATCH)]
    parts = np.split(request.points, [*edges, *range(small, count)][1:])

    def evaluate(x: np.ndarray) -> Answer:
        values, aux = _values(density, x, request.layout)
        return Answer(values, aux if request.with_aux else None)

    if request.lenient:
        return join([_forgiving(evaluate, part) for part in parts])
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *map(evaluate, parts))
