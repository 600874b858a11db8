"""A float32 model with its inputs rounded otherwise, or in float64, to see if that matters."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from rcadjax import compiled
from rcadjax.base import is_traced
from rcadjax.density import tracing
from rcadjax.density.device import DeviceDensity
from rcadjax.density.functions import Function
from rcadjax.density.oracle import Density
from rcadjax.density.positions import Layout
from rcadjax.ensemble import devices


def _rerounded(data: Any) -> Any:
    """Float32 data with their last bit flipped, so that equal values stay equal.

    Times such as 2459000.3 lose their fraction as they are made into an array, before any trace.
    Whole numbers that float32 can count are taken to be exact.
    """
    if getattr(data, "dtype", None) != np.float32:
        return data
    xp, data = (jax.numpy, data) if is_traced(data) else (np, np.asarray(data))
    exact = ~xp.isfinite(data) | ((data == xp.round(data)) & (abs(data) <= 2**24))
    return xp.where(exact, data, xp.asarray(data.view(np.uint32) ^ np.uint32(1)).view(np.float32))


def rerounded(density: Density, layout: Layout) -> DeviceDensity | None:
    """The bound model with its float32 inputs moved by a unit in the last place, if it has any."""
    dtypes = []

    def adjust(data: Any) -> Any:
        dtypes.append(getattr(data, "dtype", None))
        return _rerounded(data)

    moved = density.bound(layout, adjust=adjust) if isinstance(density, DeviceDensity) else None
    return moved if any(dtype == np.float32 for dtype in dtypes) else None


def _copied(data: Any) -> Any:
    """While its float64 view of an array lives, JAX 0.10 hands that to float32 code too."""
    return np.array(data) if isinstance(data, np.ndarray) else data


def in_float64(density: Density, layout: Layout) -> Callable[[np.ndarray], np.ndarray] | None:
    """The log-density of flat positions, in float64. None if it is already, or cannot be."""
    function = getattr(density, "function", None)
    if not isinstance(function, Function) or layout.dtype != np.float32:
        return None
    wide = dataclasses.replace(layout, dtype=np.dtype(np.float64))

    def scalar(call: Function, position: object) -> jax.Array:
        value = call(position)[0] if density.has_aux else call(position)
        return jax.numpy.reshape(value, ()).astype(np.float64)

    try:
        with native_float64():
            traced = tracing.trace(scalar, function.call, wide.example(), False, _copied)
    except Exception:  # such as a scan whose carry is float32 by name
        return None

    def evaluate(x: np.ndarray) -> np.ndarray:
        with native_float64():
            return np.asarray(_values(traced, wide.unflatten(x.astype(np.float64))))

    return evaluate


@contextlib.contextmanager
def native_float64() -> Iterator[None]:
    """Turn x64 on, and leave a TPU for the CPU, since it has no float64 of its own."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        if devices.platform(None) == "tpu":
            with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may have left the CPU out
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


@compiled.jit
def _values(traced: tracing.Traced, positions: object) -> jax.Array:
    return jax.lax.map(traced, positions)
