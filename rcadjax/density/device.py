"""Evaluations of a log-density that JAX can trace."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax.base import AnyArray, Array, LogDensity, PyTree, is_traced, namespace, node, static
from rcadjax.density.affine import Affine
from rcadjax.density.functions import Function, as_function
from rcadjax.density.named import adopt
from rcadjax.density.pieces import by_pieces
from rcadjax.density.positions import Layout
from rcadjax.density.tracing import Adjust, Traced, unchanged
from rcadjax.density.values import check_no_units

# Users write -1e30 or -1e300 to mean "impossible".
IMPOSSIBLE = -1e30

_HOST_ADVICE = (
    "If it calls NumPy, SciPy or another program, or branches on a value, "
    "wrap it as rcadjax.host(logdensity). Otherwise write it with jax.numpy."
)
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def relative(value: AnyArray, offset: Any, log_jacobian: Any) -> AnyArray:
    """The user's value as the log-density of a frame's coordinates, in the value's own dtype."""
    xp = namespace(value)
    shifted = value - xp.asarray(offset, value.dtype) + xp.asarray(log_jacobian, value.dtype)
    return xp.where(value <= IMPOSSIBLE, -xp.inf, shifted)


def _needs_host(error: BaseException | None) -> bool:
    if error is None:
        return False
    writes_in_place = isinstance(error, TypeError) and "immutable" in str(error)
    return (
        isinstance(error, _UNTRACEABLE)
        or writes_in_place
        or _needs_host(error.__cause__ or error.__context__)
    )


def as_scalar(value: Any, name: str) -> Any:
    """Check the form of what a log-density returned, and drop the axis of a shape (1,)."""
    if isinstance(value, int | float):
        return value
    if not hasattr(value, "shape"):
        raise TypeError(
            f"`{name}` must return one number, not the {type(value).__name__} "
            f"{jax.tree.map(lambda leaf: f'shape {np.shape(leaf)}', value)}. "
            "Return the log-density alone, or give `sample` (value, aux) with `has_aux=True`."
        )
    if value.shape not in ((), (1,)):
        raise ValueError(
            f"`{name}` must return one number, not an array of shape {value.shape}. Sum its terms."
        )
    value = value.__jax_array__() if getattr(value, "__jax_array__", None) else value
    if not isinstance(value, jax.Array | np.generic | np.ndarray):
        raise TypeError(f"`{name}` returned a {type(value).__name__}. {_HOST_ADVICE}")
    if jnp.iscomplexobj(value):
        raise TypeError(f"`{name}` must return a real number, not {value.dtype}.")
    return value.reshape(()) if value.shape else value


def as_pair(returned: Any) -> tuple[Any, PyTree]:
    if isinstance(returned, tuple | list) and len(returned) == 2:
        return returned[0], returned[1]
    found = f"{len(returned)} things" if isinstance(returned, tuple | list) else "one thing"
    raise TypeError(
        f"With `has_aux=True`, `logdensity` must return a pair (value, aux), but it returned "
        f"{found}. Gather all but the value in one dict."
    )


def _aux_array(leaf: Any) -> Array:
    try:
        return jnp.asarray(leaf)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`aux` must hold numbers or arrays of them, not {leaf!r}.") from error


@dataclasses.dataclass(frozen=True, eq=False)
class _WithArguments:
    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, position: PyTree) -> Any:
        return self.function(position, *self.args)


def _evaluate(name: str, has_aux: bool, function: LogDensity, position: PyTree) -> PyTree:
    try:
        value = function(position)
    except Exception as error:
        if name == "surrogate":
            error.add_note("`surrogate` is differentiated, so it must be written in JAX.")
            raise
        if _needs_host(error):
            raise TypeError(f"JAX cannot trace `logdensity`. {_HOST_ADVICE}") from error
        error.add_note(f"This was raised while JAX traced `logdensity`. {_HOST_ADVICE}")
        raise
    value, aux = as_pair(value) if has_aux else (value, None)
    value = as_scalar(value, name)
    if not is_traced(value) or value.weak_type or value.dtype not in (np.float32, np.float64):
        value = jnp.asarray(value)
        value = value.astype(jnp.float64 if value.dtype.itemsize > 4 else jnp.float32)
    return (value, jax.tree.map(_aux_array, adopt(aux))) if has_aux else value


class Arrangement(NamedTuple):
    """How a back end would have a model's evaluations laid out. It changes only their rounding."""

    stacks: bool = False  # evaluate both sides of a difference as one batch
    lines_at_once: int | None = None  # of the differences in a step; by default they come in turn
    in_pieces: bool = False  # see `by_pieces`


@node
class DeviceDensity:
    """A traceable log-density, seen as a function of one flat vector once it is `bound`."""

    function: Function | Traced
    name: str = static(default="logdensity")
    arrangement: Arrangement = static(default=Arrangement())
    has_aux: bool = static(default=False)
    narrow_eps: float = static(default=0.0)  # of a float in it that is coarser than the position

    def __call__(self, position: PyTree) -> Array:
        return self.with_aux(position)[0]

    def with_aux(self, position: PyTree) -> tuple[Array, PyTree]:
        return self.function(position) if self.has_aux else (self.function(position), None)

    def taking(self, args: tuple[Any, ...], has_aux: bool) -> "DeviceDensity":
        """This model called with `args`, which the trace then finds as it does any other data."""
        assert isinstance(self.function, Function)
        check_no_units(args, "args")
        function = as_function(_WithArguments(self.function.call, args), self.name)
        return dataclasses.replace(self, function=function, has_aux=has_aux)

    def bound(
        self, layout: Layout, first: bool = False, adjust: Adjust = unchanged
    ) -> "DeviceDensity":
        """The model as it is now, in a form that can key a compiled program."""
        if isinstance(self.function, Traced):
            return self
        apply = functools.partial(_evaluate, self.name, self.has_aux)
        surrogate = self.name == "surrogate"
        traced = self.function.trace(layout.example(), apply, surrogate, self.name, first, adjust)
        eps = 2.0 ** -traced.narrowest(layout.dtype)
        narrow_eps = eps if eps > np.finfo(layout.dtype).eps else 0.0
        return dataclasses.replace(self, function=traced, narrow_eps=narrow_eps)

    def frozen(self, bound: Any) -> "DeviceDensity":
        """This model, held as it was when it was bound."""
        assert isinstance(self.function, Function) and isinstance(bound.function, Traced)
        return dataclasses.replace(self, function=self.function.frozen(bound.function))

    def resolution(self, level: Array) -> Array:
        """The rounding error to expect of a value near `level`."""
        return max(float(jnp.finfo(level.dtype).eps), self.narrow_eps) * (1 + jnp.abs(level))

    def value(self, layout: Layout, frame: Affine | None, z: Array) -> Array:
        return self._at(layout, frame, z if frame is None else frame.stretch(z)).astype(z.dtype)

    def differences(
        self,
        layout: Layout,
        frame: Affine | None,
        z: Array,
        lines: Array,
        ahead: Array,
        behind: Array | None,
    ) -> tuple[Array, Array]:
        """log p(z + ahead e) - log p(z + behind e) for each line e, and one of those values.

        `lines` holds coordinate numbers, or direction vectors as rows. With `behind=None` all
        lines share the one point z. Few are taken at once, so no d x d array is ever built.
        """
        base = z if frame is None else frame.stretch(z)
        shared: Any = self._at(layout, frame, base) if behind is None else None

        def shifted(line: Array, distance: Array) -> Array:
            if line.ndim:
                return base + distance * (line if frame is None else frame.stretch(line))
            if frame is not None:
                return base + distance * frame.axis(line)
            return jnp.where(jnp.arange(z.size, dtype=line.dtype) == line, base + distance, base)

        def along(arguments: tuple[Array, Array, Array | None]) -> tuple[Array, Array]:
            line, forward, backward = arguments

            def at(distance: Array) -> Array:
                return self._at(layout, frame, shifted(line, distance))

            if self.arrangement.stacks and backward is not None:
                first, second = jax.vmap(at)(jnp.stack([forward, backward]))
            else:
                first, second = at(forward), shared if backward is None else at(backward)
            return (first - second).astype(z.dtype), jnp.maximum(first, second).astype(z.dtype)

        if len(lines) == 1:
            change, level = along((lines[0], ahead[0], None if behind is None else behind[0]))
            return change[None], level
        together = self.arrangement.lines_at_once
        changes, levels = jax.lax.map(along, (lines, ahead, behind), batch_size=together)
        return changes, levels[0]

    def _at(self, layout: Layout, frame: Affine | None, point: Array) -> Array:
        model: Any = functools.partial(by_pieces, self) if self.arrangement.in_pieces else self
        if frame is None:
            return model(layout.unflatten(point))
        x, log_jacobian = frame.place(point)
        return relative(model(layout.unflatten(x)), frame.offset, log_jacobian)
