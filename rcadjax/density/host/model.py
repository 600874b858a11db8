"""A model that JAX cannot trace, called back from inside the compiled loop."""

import dataclasses
import os
import pathlib
import weakref
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax.base import (
    Array,
    LogDensity,
    PyTree,
    check_count,
    check_positive,
    is_eager,
    local_path,
    node,
    static,
)
from rcadjax.density.affine import Affine
from rcadjax.density.device import relative
from rcadjax.density.host.callback import Call, check_callbacks_run, without_derivative
from rcadjax.density.host.calls import Answer, Model, Request, invalid, join
from rcadjax.density.host.channel import Channel
from rcadjax.density.host.evaluators import Evaluator, OnExecutor
from rcadjax.density.host.pool import OnPool, Options
from rcadjax.density.positions import Layout, as_position

# The most coordinates handed to the model at once: 128 MB of points.
_BATCH_ELEMENTS = 2**24
Method = Callable[..., np.ndarray]


@node
class HostDensity:
    """What `rcadjax.host` returns. Its workers stop when it is closed or dropped."""

    # JAX's caches keep the channel, but rebuild this object, so they do not keep workers alive.
    channel: Channel = static()
    narrow_eps: ClassVar[float] = 0.0  # as for `DeviceDensity`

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

    def __deepcopy__(self, _: object) -> Self:
        return self  # as a function is

    def bound(self, layout: Layout, first: bool = False) -> Self:
        """The model as it is now: workers that hold an older one will be sent it again."""
        check_callbacks_run()
        self.channel.evaluator.refresh()
        return self

    @property
    def has_aux(self) -> bool:
        return self.channel.evaluator.model.has_aux

    @property
    def vectorized(self) -> bool:
        return self.channel.evaluator.model.vectorized

    def taking(self, args: tuple[Any, ...], has_aux: bool) -> "HostDensity":
        """This model called with `args`, on the same workers."""
        model = dataclasses.replace(self.channel.evaluator.model, args=args, has_aux=has_aux)
        other = HostDensity(self.channel.running(model))
        weakref.finalize(other, id, self)  # which keeps this one, and so its workers, as long
        return other

    def frozen(self, bound: object) -> Self:
        return self

    def __call__(self, position: PyTree) -> Array:
        position = as_position(position)
        layout = Layout.of(position)
        with self.channel.reporting_failures():
            return self.bound(layout).value(layout, None, layout.flatten(position))

    def resolution(self, level: Array) -> Array:
        """The rounding error to expect: that of float64, but no finer than the positions'."""
        return jnp.maximum(2.0**-52 * (1 + jnp.abs(level)), jnp.finfo(level.dtype).eps)

    def answer(self, request: Request) -> Answer:
        """The model never sees a diverged particle, whose value is NaN."""
        finite = np.isfinite(request.points).all(axis=1)
        if finite.all() or not finite.any():
            return self.channel.evaluate(request) if finite.any() else invalid(len(finite))
        found = join([self.channel.evaluate(request.part(finite)), invalid((~finite).sum())])
        order = np.argsort(np.argsort(~finite, kind="stable"))
        return jax.tree.map(lambda leaf: leaf[order], found)

    def evaluate(self, layout: Layout, frame: Affine | None, points: np.ndarray) -> np.ndarray:
        """The log-density at each row, in float64. With a frame, rows are stretched points."""
        x, log_jacobian = (points, 0.0) if frame is None else frame.place(points, np)
        values = self.answer(request := Request(layout, x)).values
        self.channel.note(request, values)
        return values if frame is None else relative(values, frame.offset, log_jacobian)

    def value(self, layout: Layout, frame: Affine | None, z: Array) -> Array:
        return self._call_back(_values, layout, 1, frame, z)[0]

    def differences(
        self,
        layout: Layout,
        frame: Affine | None,
        z: Array,
        lines: Array,
        ahead: Array,
        behind: Array | None,
    ) -> tuple[Array, Array]:
        """As `DeviceDensity.differences`, in one callback and subtracted in float64."""
        offsets = ahead[:, None] if behind is None else jnp.stack([ahead, behind], axis=1)
        size = len(lines) + 1
        results = self._call_back(_subtract, layout, size, frame, z, lines, offsets)
        return results[:-1], results[-1]

    def _call_back(
        self, method: Method, layout: Layout, size: int, frame: Affine | None, *operands: Array
    ) -> Array:
        """Call method(channel, layout, frame, stretched z, ...) once for all that vmap gathers."""
        dtype = operands[0].dtype
        leaves, structure = jax.tree.flatten(frame)
        arrays = (*(jnp.asarray(leaf, dtype) for leaf in leaves), *operands)
        shapes = tuple(array.shape for array in arrays)
        call = Call(self.channel, method, layout, structure, shapes, dtype, size)
        result = without_derivative(call, *arrays)
        return jax.block_until_ready(result) if is_eager() else result


def _values(channel: Channel, layout: Layout, frame: Affine | None, base: np.ndarray) -> np.ndarray:
    values = HostDensity(channel).evaluate(layout, frame, base)
    channel.audit()  # inside a caller's jit there is no other moment
    return values[:, None]


def _subtract(
    channel: Channel,
    layout: Layout,
    frame: Affine | None,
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
            directions = lines[rows] if frame is None else frame.stretch(lines[rows])
        elif frame is None:
            directions = lines[rows, :, None] == np.arange(dimension)
        else:
            directions = frame.axis(lines[rows])
        shifts = offsets[rows, :, :, None] * directions[:, :, None, :]
        points = base[rows, None] + shifts.reshape(len(shifts), -1, dimension)
        if sides == 1:
            points = np.concatenate([points, base[rows, None]], axis=1)
        values = HostDensity(channel).evaluate(layout, frame, points.reshape(-1, dimension))
        values = values.reshape(len(points), -1)
        with np.errstate(invalid="ignore"):
            if sides == 1:
                results[rows, :-1] = values[:, :-1] - values[:, -1:]
            else:
                results[rows, :-1] = values[:, 0::2] - values[:, 1::2]
        results[rows, -1] = np.maximum(values[:, 0], values[:, -1 if sides == 1 else 1])
    return results


def host(
    logdensity: LogDensity,
    vectorized: bool = False,
    workers: int = 1,
    executor: Any = None,
    *,
    timeout: float | None = None,
    workdir: str | os.PathLike[str] | bool | None = None,
) -> HostDensity:
    """Wrap a log-density that JAX cannot trace, for use wherever a log-density is.

    The model receives float64 NumPy arrays in the position's structure, which it may overwrite.
    Differences are taken in float64 whether or not x64 is on.

    Args:
        logdensity: takes one position and returns a number.
        vectorized: the model takes positions with a leading batch axis and returns one value each.
        workers: evaluate in this many processes. Needs `rcadjax[host]`.
        executor: evaluate on a `concurrent.futures` executor or any pool with `map`, such as
            multiprocessing's or schwimmbad's. It stays yours to shut down.
        timeout: the most seconds for one call of the model. A point that takes longer, or that
            crashes its worker, counts as invalid.
        workdir: run each worker in a new folder of its own, for a model that writes files of fixed
            names. They are made inside this folder, and kept. With True they are temporary.
    """
    if not callable(logdensity) or isinstance(logdensity, HostDensity):
        raise TypeError(f"`logdensity` must be a plain function, not {type(logdensity).__name__}.")
    if not isinstance(vectorized, bool | np.bool_):
        raise TypeError(f"`vectorized` must be True or False, not {vectorized!r}.")
    workers = check_count("workers", workers)
    if executor is not None and workers != 1:
        raise ValueError("Pass `workers` or `executor`, not both: an executor has its own workers.")
    limit = None if timeout is None else check_positive("timeout", timeout)
    model, options = Model(logdensity, bool(vectorized)), Options(workers, limit, _folder(workdir))
    evaluator = Evaluator(model)
    if options != Options(1, None, False):
        if executor is not None:
            raise ValueError(
                "`timeout` and `workdir` need processes of rcadjax's own, which it can stop and "
                "move. Pass `workers` in place of `executor`."
            )
        evaluator = OnPool(model, options)
    elif executor is not None:
        evaluator = OnExecutor(model, executor)
    density = HostDensity(Channel(evaluator))
    weakref.finalize(density, evaluator.close)
    return density


def _folder(workdir: Any) -> pathlib.Path | bool:
    if workdir is None or isinstance(workdir, bool):
        return bool(workdir)
    return local_path("workdir", workdir)
