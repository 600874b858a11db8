"""A model that JAX cannot trace, called back from inside the compiled loop."""

import functools
import weakref
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax.base import Array, LogDensity, PyTree, check_count, is_eager, node, static
from rcadjax.density.channel import Channel
from rcadjax.density.device import IMPOSSIBLE
from rcadjax.density.frame import Frame
from rcadjax.density.positions import Layout, as_position
from rcadjax.density.workers import make_evaluator

# The most coordinates handed to the model at once: 128 MB of points.
_BATCH_ELEMENTS = 2**24


def _to_words(array: Array) -> Array:
    """Floats cross the callback as bits, since JAX may round float64 on the callback's thread."""
    bits = jax.lax.bitcast_convert_type(array, jnp.uint32)
    return bits if array.dtype.itemsize == 8 else bits[..., None]


def _from_words(words: Any, dtype: np.dtype) -> np.ndarray:
    return np.ascontiguousarray(words).view(dtype)[..., 0].astype(np.float64)


@node
class HostDensity:
    """What `rcadjax.host` returns. Its workers stop when it is closed or dropped.

    JAX's caches keep the channel, but rebuild this object, so they do not keep workers alive.
    """

    channel: Channel = static()

    @property
    def num_evaluations(self) -> int:
        """The positions that the model has been given so far."""
        return self.channel.num_evaluations

    def close(self) -> None:
        """Stop the worker processes. They start again if the model is used again."""
        self.channel.evaluator.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __call__(self, position: PyTree) -> Array:
        position = as_position(position)
        layout = Layout.of(position)
        with self.channel.reporting_failures():
            return self.value(layout, None, layout.flatten(position))

    def resolution(self, level: Array) -> Array:
        """The rounding error to expect: that of float64, but no finer than the positions'."""
        return jnp.maximum(2.0**-52 * (1 + jnp.abs(level)), jnp.finfo(level.dtype).eps)

    def evaluate(self, layout: Layout, frame: Frame | None, points: np.ndarray) -> np.ndarray:
        """The log-density at each row, in float64. With a frame, rows are stretched points."""
        x, log_jacobian = (points, 0.0) if frame is None else frame.place(points, np)
        values = np.full(len(x), np.nan)
        finite = np.isfinite(x).all(axis=1)  # the model never sees a diverged particle
        if finite.any():
            values[finite] = self.channel.evaluate(layout, x[finite])
        if frame is None:
            return values
        return np.where(values <= IMPOSSIBLE, -np.inf, values + log_jacobian)

    def value(self, layout: Layout, frame: Frame | None, z: Array) -> Array:
        def values(frame: Frame | None, base: np.ndarray) -> np.ndarray:
            return self.evaluate(layout, frame, base)[:, None]

        return self._call_back(values, 1, frame, z)[0]

    def differences(
        self,
        layout: Layout,
        frame: Frame | None,
        z: Array,
        lines: Array,
        ahead: Array,
        behind: Array | None,
    ) -> tuple[Array, Array]:
        """As `DeviceDensity.differences`, in one callback and subtracted in float64."""
        offsets = ahead[:, None] if behind is None else jnp.stack([ahead, behind], axis=1)
        subtract = functools.partial(self._subtract, layout)
        results = self._call_back(subtract, len(lines) + 1, frame, z, lines, offsets)
        return results[:-1], results[-1]

    def _subtract(
        self,
        layout: Layout,
        frame: Frame | None,
        base: np.ndarray,
        lines: np.ndarray,
        offsets: np.ndarray,
    ) -> np.ndarray:
        """For each particle, a change along every line and then one value."""
        (count, dimension), (_, num_lines, sides) = base.shape, offsets.shape
        results = np.empty((count, num_lines + 1))
        group = max(1, _BATCH_ELEMENTS // (2 * num_lines * dimension))
        for start in range(0, count, group):
            rows = slice(start, start + group)
            if lines.ndim == 3:
                directions = lines[rows] if frame is None else frame.stretch(lines[rows], np)
            elif frame is None:
                directions = lines[rows, :, None] == np.arange(dimension)
            else:
                directions = frame.axis(lines[rows], np)
            shifts = offsets[rows, :, :, None] * directions[:, :, None, :]
            points = base[rows, None] + shifts.reshape(len(shifts), -1, dimension)
            if sides == 1:
                points = np.concatenate([points, base[rows, None]], axis=1)
            values = self.evaluate(layout, frame, points.reshape(-1, dimension))
            values = values.reshape(len(points), -1)
            with np.errstate(invalid="ignore"):
                if sides == 1:
                    results[rows, :-1] = values[:, :-1] - values[:, -1:]
                else:
                    results[rows, :-1] = values[:, 0::2] - values[:, 1::2]
            results[rows, -1] = values[:, 0]
        return results

    def _call_back(
        self, function: Callable[..., np.ndarray], size: int, frame: Frame | None, *operands: Array
    ) -> Array:
        """Call function(frame, stretched z, ...) once for all the particles that vmap gathers."""
        dtype = operands[0].dtype
        words = dtype.itemsize // 4
        shapes = [operand.shape for operand in operands]

        def encode(array: Array) -> Array:
            return _to_words(array) if array.dtype == dtype else array

        def decode(array: Any) -> np.ndarray:
            return _from_words(array, dtype) if array.dtype == np.uint32 else np.asarray(array)

        frame_leaves, frame_structure = jax.tree.flatten(frame)
        frame_shapes = [leaf.shape for leaf in frame_leaves]

        def callback(leaves: list[Any], *encoded: Any) -> np.ndarray:
            arrays = [decode(array) for array in encoded]
            rank = arrays[0].ndim - 1
            batch = np.broadcast_shapes(*(array.shape[:rank] for array in arrays))
            z, *rest = (
                np.broadcast_to(array, batch + shape).reshape(-1, *shape)
                for array, shape in zip(arrays, shapes, strict=True)
            )
            host_frame = jax.tree.unflatten(
                frame_structure,
                [decode(a).reshape(shape) for a, shape in zip(leaves, frame_shapes, strict=True)],
            )
            results = np.full((len(z), size), np.nan)
            if self.channel.failure is None:
                with self.channel.keeping_failure():
                    base = z if host_frame is None else host_frame.stretch(z, np)
                    results = function(host_frame, base, *rest)
            with np.errstate(over="ignore"):
                return results.astype(dtype).view(np.uint32).reshape(*batch, size, words)

        bits = jax.pure_callback(
            callback,
            jax.ShapeDtypeStruct((size, words), jnp.uint32),
            [encode(jnp.asarray(leaf, dtype)) for leaf in frame_leaves],
            *map(encode, operands),
            vmap_method="expand_dims",
        )
        result = jax.lax.bitcast_convert_type(bits if words == 2 else bits[:, 0], dtype)
        return jax.block_until_ready(result) if is_eager() else result


def host(
    logdensity: LogDensity,
    vectorized: bool = False,
    workers: int = 1,
    executor: Executor | None = None,
) -> HostDensity:
    """Wrap a log-density that JAX cannot trace, for use wherever a log-density is.

    The model receives float64 NumPy arrays in the position's structure, which it may overwrite.
    Differences are taken in float64 whether or not x64 is on.

    Args:
        logdensity: takes one position and returns a number.
        vectorized: the model takes positions with a leading batch axis and returns one value each.
        workers: evaluate in this many processes. Needs `rcadjax[host]`.
        executor: evaluate on a `concurrent.futures` executor, which stays yours to shut down.
    """
    if not callable(logdensity) or isinstance(logdensity, HostDensity):
        raise TypeError(f"`logdensity` must be a plain function, not {type(logdensity).__name__}.")
    if not isinstance(vectorized, bool | np.bool_):
        raise TypeError(f"`vectorized` must be True or False, not {vectorized!r}.")
    workers = check_count("workers", workers)
    if executor is not None and workers != 1:
        raise ValueError("Pass `workers` or `executor`, not both: an executor has its own workers.")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"`executor` must be a concurrent.futures executor, not {executor!r}.")
    evaluator = make_evaluator(logdensity, bool(vectorized), workers, executor)
    density = HostDensity(Channel(evaluator))
    weakref.finalize(density, evaluator.close)
    return density
