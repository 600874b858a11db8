"""Users' functions as pytrees that a compilation cache can trust."""

import functools
import inspect
import types
import zlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from rcadjax.base import is_traced, node, static

_DEPTH = 4


class _Identity:
    """Compares by identity, and keeps its object alive so that the identity is never reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def _global_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)


def _references(value: Any) -> list[Any]:
    """The objects through which `value` can reach data."""
    if isinstance(value, jax.tree_util.Partial):
        return [value.func]  # its arguments are leaves, which are never stale
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if inspect.isfunction(value):
        if (value.__module__ or "").partition(".")[0] in ("jax", "numpy", "chex"):
            return []
        found = [value.__globals__.get(name) for name in _global_names(value.__code__)]
        for cell in value.__closure__ or ():
            if cell != types.CellType():
                found.append(cell.cell_contents)
        return found
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, list | tuple):
        return [item for item in value if not isinstance(item, float)]
    if isinstance(value, types.ModuleType | type) or is_traced(value):
        return []
    return list(getattr(value, "__dict__", {}).values())


def _captured(value: Any, depth: int = _DEPTH) -> Iterator[Hashable]:
    if isinstance(value, float | np.floating):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield value.shape, zlib.crc32(value.tobytes())
    elif isinstance(value, jax.Array) and not is_traced(value):
        yield _Identity(value)
    elif depth:
        for reference in _references(value):
            yield from _captured(reference, depth - 1)


@node
class Function:
    """A callable, with a record of the arrays and floats that it reads from its surroundings.

    JAX bakes those into the compiled program and would go on using them after they change. With
    the record in the cache key, a change compiles afresh.
    """

    call: Callable[..., Any]
    captured: tuple[Hashable, ...] = static()

    def __call__(self, *arguments: Any) -> Any:
        return self.call(*arguments)


def as_function(function: Any, name: str) -> Function:
    if isinstance(function, Function):
        return function
    if not callable(function):
        raise TypeError(f"`{name}` must be a function, not {type(function).__name__}.")
    leaves = jax.tree.leaves(function)
    numeric = (jax.Array, np.ndarray, np.number, int, float)
    if not all(isinstance(leaf, numeric) for leaf in leaves):
        opaque = function
        if isinstance(function, jax.tree_util.Partial):
            opaque = functools.partial(function.func, *function.args, **function.keywords)
        return Function(jax.tree_util.Partial(opaque), tuple(_captured(opaque)))
    is_partial = isinstance(function, jax.tree_util.Partial)
    return Function(function, tuple(_captured(function)) if is_partial else ())
