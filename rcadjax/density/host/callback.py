"""The crossing from a compiled program to a host model, and back."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax.base import Array
from rcadjax.density.host.channel import Channel
from rcadjax.density.positions import Layout


def _to_words(array: Array) -> Array:
    """Floats cross the callback as bits, since JAX may round float64 on the callback's thread."""
    bits = jax.lax.bitcast_convert_type(array, jnp.uint32)
    return bits if array.dtype.itemsize == 8 else bits[..., None]


def _from_words(words: Any, dtype: np.dtype) -> np.ndarray:
    return np.ascontiguousarray(words).view(dtype)[..., 0].astype(np.float64)


def check_callbacks_run() -> None:
    """JAX would find this out only at the first callback, which may come late in a run."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise RuntimeError(
            "JAX calls a host model through its CPU back end, which JAX_PLATFORMS leaves out. Add "
            "it after the accelerator, as in JAX_PLATFORMS=cuda,cpu, or unset that variable."
        ) from error


@dataclasses.dataclass(frozen=True)
class Call:
    """The host's end of one callback. Equal calls are equal, so a program around one is reused."""

    channel: Channel
    method: Callable[..., np.ndarray]  # of the channel, the layout, the frame and the operands
    layout: Layout
    frame_structure: Any
    shapes: tuple[tuple[int, ...], ...]  # for one particle: the frame's leaves, then the operands
    dtype: np.dtype
    size: int

    def __call__(self, *encoded: Any) -> np.ndarray:
        arrays = [
            _from_words(a, self.dtype) if a.dtype == np.uint32 else np.asarray(a) for a in encoded
        ]
        first, pairs = self.frame_structure.num_leaves, list(zip(arrays, self.shapes, strict=True))
        frames = np.broadcast_shapes(*(a.shape[: a.ndim - len(s)] for a, s in pairs[:first]))
        if (counts := np.flatnonzero(np.array(frames) > 1)).size:  # vmap gave each set its own
            axis = int(counts[0])
            sets = (
                [np.take(a, [min(i, a.shape[axis] - 1)], axis) for a in encoded]
                for i in range(frames[axis])
            )
            return np.concatenate([self(*one) for one in sets], axis)
        frame = self.frame_structure.unflatten([a.reshape(shape) for a, shape in pairs[:first]])
        batch = np.broadcast_shapes(*(a.shape[: arrays[first].ndim - 1] for a in arrays[first:]))
        z, *rest = (np.broadcast_to(a, batch + s).reshape(-1, *s) for a, s in pairs[first:])

        def work() -> np.ndarray:
            base = z if frame is None else frame.stretch(z)
            return self.method(self.channel, self.layout, frame, base, *rest)

        results = self.channel.answer(work)
        if results is None:
            results = np.full((len(z), self.size), np.nan)
        with np.errstate(over="ignore"):
            words = results.astype(self.dtype).view(np.uint32)
        return words.reshape(*batch, self.size, self.dtype.itemsize // 4)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def without_derivative(call: Call, *arrays: Array) -> Array:
    words = call.dtype.itemsize // 4
    bits = jax.pure_callback(
        call,
        jax.ShapeDtypeStruct((call.size, words), jnp.uint32),
        *(_to_words(array) if array.dtype == call.dtype else array for array in arrays),
        vmap_method="expand_dims",
    )
    return jax.lax.bitcast_convert_type(bits if words == 2 else bits[:, 0], call.dtype)


@without_derivative.defjvp
def _refuse(*_: Any) -> NoReturn:
    raise TypeError(
        "A host model has no derivative, and nor has a run on one. Write the model in JAX, or take "
        "a finite difference between two runs with the same `rng_key`."
    )
