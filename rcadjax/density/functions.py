"""Users' functions as pytrees, which every call of ours traces afresh."""

import dataclasses
import functools
import inspect
import types
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from rcadjax.base import PyTree, is_eager, is_traced, node, static
from rcadjax.density import tracing
from rcadjax.density.jaxprs import make_jaxpr
from rcadjax.density.program import Identity, Program
from rcadjax.density.tracing import Traced

_JITTED = type(jax.jit(abs))
# A function's program and the arrays that it captures; None if it captures a tracer.
_Reading = tuple[Program, list[Any]] | None


class _Callable(Identity):
    """An object of the user's, whose own `==` may compare arrays or be missing."""

    def __call__(self, *arguments: Any) -> Any:
        return self.value(*arguments)


class _Edition:
    """Stands for what a function captures, in the cache of a caller's jit that is given a sampler.

    That jit traces the function once and keeps what it captured. Samplers built later share the
    edition, and so the compiled program, only for as long as the function still reads the same.
    """

    def __init__(self, structure: Any) -> None:
        self.structure, self.repeats = structure, False  # whether two traces have agreed
        self._readings: dict[Any, _Reading] = {}

    def note(self, call: Any, example: PyTree) -> None:
        leaves, structure = jax.tree.flatten((call, example))
        key = structure, tuple(map(_like, leaves))
        if key not in self._readings:
            self._readings[key] = _read(*key)

    def is_current(self) -> bool:
        try:
            return all(_same(then, _read(*key)) for key, then in self._readings.items())
        except Exception:  # the function has changed so much that those arguments no longer fit
            return False


def _like(leaf: Any) -> jax.ShapeDtypeStruct:
    aval = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _read(structure: Any, leaves: Any) -> _Reading:
    closed, _ = make_jaxpr(lambda call, x: call(x), *structure.unflatten(leaves))
    if any(map(is_traced, closed.consts)):
        return None
    captured = [np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
    return Program(closed.jaxpr, False), captured


def _same(then: _Reading, now: _Reading) -> bool:
    if then is None or now is None or then[0] != now[0]:
        return False
    pairs = zip(then[1], now[1], strict=True)
    return all(a is b or np.array_equal(a, b, equal_nan=True) for a, b in pairs)


_EDITIONS: weakref.WeakSet[_Edition] = weakref.WeakSet()


@node
class Function:
    """A function of one argument. The data that `Partial` binds to it are leaves."""

    call: Callable[[Any], Any]
    edition: _Edition = static()
    snapshot: Traced | None = None  # stands in for `call` on the arguments that it was traced for

    def __call__(self, argument: PyTree) -> PyTree:
        return self.call(argument)

    def trace(
        self,
        example: PyTree,
        apply: Callable[[Any, PyTree], PyTree] = lambda call, argument: call(argument),
        differentiated: bool = False,
        name: str = "",
        first: bool = False,
        adjust: tracing.Adjust = tracing.unchanged,
    ) -> Traced:
        """The function as it is now, for arguments like `example`, as `apply` calls it.

        The `first` call of a run, or of this function, traces it twice to see that it has no chance
        in it. `name` is for that error.
        """
        call, eager = self.call, is_eager()
        if self.snapshot is not None and self.snapshot.signature == tracing.signature(example):
            call = self.snapshot
        checked_as = name if first or not self.edition.repeats else ""
        traced = tracing.trace(
            apply, call, example, differentiated or not eager, adjust, checked_as
        )
        self.edition.repeats |= bool(checked_as)
        if eager and traced.arrays:
            return dataclasses.replace(traced, arrays=jax.device_put(traced.arrays))
        if not eager and call is self.call:
            self.edition.note(call, example)
        return traced

    def frozen(self, traced: Traced) -> "Function":
        """This function as it was when `traced`, whatever happens to its surroundings."""
        return dataclasses.replace(self, snapshot=traced)

    def __deepcopy__(self, _: object) -> "Function":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return as_function, (self.call, "function")  # a jaxpr cannot be pickled


def _as_pytree(function: Any) -> Any:
    numeric = (jax.Array, np.ndarray, np.number, int, float)
    is_partial = isinstance(function, Partial)
    if all(isinstance(leaf, numeric) for leaf in jax.tree.leaves(function)):
        if is_partial and isinstance(function.func, _JITTED):
            return Partial(_unjitted(function.func), *function.args, **function.keywords)
        return function
    if is_partial:
        function = functools.partial(function.func, *function.args, **function.keywords)
    function = _unjitted(function)
    return Partial(function if inspect.isroutine(function) else _Callable(function))


def _unjitted(function: Any) -> Any:
    """jit would answer a trace from its cache, with the data that the function first read."""
    if inspect.ismethod(function) and jax.tree_util.all_leaves([function.__self__]):
        return types.MethodType(_unjitted(function.__func__), function.__self__)
    return getattr(function, "__wrapped__", function) if isinstance(function, _JITTED) else function


def as_function(function: Any, name: str) -> Function:
    if isinstance(function, Function):
        return function
    if not callable(function):
        raise TypeError(f"`{name}` must be a function, not {type(function).__name__}.")
    call = _as_pytree(function)
    structure = jax.tree.structure(call)
    for edition in [edition for edition in _EDITIONS if edition.structure == structure]:
        if edition.is_current():
            return Function(call, edition)
        _EDITIONS.discard(edition)
    _EDITIONS.add(edition := _Edition(structure))
    return Function(call, edition)
