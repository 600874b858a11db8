"""A float32 model evaluated again in float64, to see whether the dtype changes the answer."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

import jax
import numpy as np

from rcadjax.density import tracing
from rcadjax.density.functions import Function
from rcadjax.density.oracle import Density
from rcadjax.density.positions import Layout

# Data whose spacing in float32 is this share of their spread have lost digits that may matter.
_COARSE = 1e-4


def _unrounded(data: object) -> object:
    """Data that reached the model already in float32, moved to values that they may have had.

    Times such as 2459000.3 lose their fraction as they are made into an array, before any trace.
    """
    if isinstance(data, np.ndarray) and data.dtype != np.float32:
        # While its float64 view of an array lives, JAX 0.10 hands that to float32 code too.
        return np.array(data)
    if getattr(data, "dtype", None) != np.float32 or np.size(data) < 2:  # type: ignore[arg-type]
        return data
    values = np.asarray(data)
    spacing = np.spacing(np.abs(values))
    whole = (values == np.round(values)).all() and spacing.max() <= 1
    if whole or not 0 < _COARSE * values.std(dtype=np.float64) < spacing.min():
        return data
    # The model may read them in float32, so they move by a whole spacing, and only one in twelve
    # does: that is the variance of a rounding error.
    steps = np.random.default_rng(0).choice([-1, 0, 1], values.shape, p=[1 / 24, 11 / 12, 1 / 24])
    return (values + steps * spacing).astype(np.float32)


def in_float64(density: Density, layout: Layout) -> Callable[[np.ndarray], np.ndarray] | None:
    """The log-density of flat positions, in float64. None if it is already, or cannot be."""
    function = getattr(density, "function", None)
    if not isinstance(function, Function) or layout.dtype != np.float32:
        return None
    wide = dataclasses.replace(layout, dtype=np.dtype(np.float64))

    def scalar(call: Function, position: object) -> jax.Array:
        with jax.default_matmul_precision("highest"):
            value = call(position)[0] if density.has_aux else call(position)
            return jax.numpy.reshape(value, ()).astype(np.float64)

    try:
        with native_float64():
            traced = tracing.trace(scalar, function.call, wide.example(), False, _unrounded)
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
        if jax.default_backend() == "tpu":
            with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may have left the CPU out
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


@jax.jit
def _values(traced: tracing.Traced, positions: object) -> jax.Array:
    return jax.lax.map(traced, positions)
