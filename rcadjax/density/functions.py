"""Users' functions as pytrees that a compilation cache can trust."""

import collections
import dis
import functools
import inspect
import types
import weakref
import zlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from rcadjax.base import is_eager, is_traced, node, static

_TRACER = "tracer"
_CHECKSUMS: dict[int, int] = {}
_MOST_OBJECTS = 2000
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "chex", "optax", "rcadjax", "logging")


class _Identity:
    """Compares by identity, and keeps its object alive so that the identity is never reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


class _Callable(_Identity):
    """An object of the user's, whose own `==` may compare arrays or be missing."""

    def __call__(self, *arguments: Any) -> Any:
        return self.value(*arguments)


@functools.lru_cache(1024)
def _names(code: types.CodeType, *operations: str) -> tuple[str, ...]:
    """The variables to which this code, or code within it, applies one of `operations`."""
    names = [i.argval for i in dis.get_instructions(code) if i.opname in operations]
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names += _names(constant, *operations)
    return tuple(names)


def _variables(function: types.FunctionType) -> list[Any]:
    """What a function reads from outside, less what it assigns to, such as a count of its calls."""
    code = function.__code__
    found = {name: function.__globals__.get(name) for name in _names(code, "LOAD_GLOBAL")}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        if cell != types.CellType():
            found[name] = cell.cell_contents
    assigned = _names(code, "STORE_GLOBAL", "STORE_DEREF")
    kept = [value for name, value in found.items() if name not in assigned]
    return [float(value) if type(value) is int and abs(value) < 2**53 else value for value in kept]


def _references(value: Any) -> list[Any]:
    """The objects through which `value` can reach data."""
    if isinstance(value, jax.tree_util.Partial):
        return [value.func]  # its arguments are leaves, which are never stale
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if inspect.isfunction(value):
        if (value.__module__ or "").partition(".")[0] in _LIBRARIES:
            return []
        return _variables(value)
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, list | tuple):
        return [item for item in value if not isinstance(item, float)]
    if type(value).__module__.partition(".")[0] in _LIBRARIES:
        return []
    if isinstance(value, types.ModuleType | type):
        return []
    return list(getattr(value, "__dict__", {}).values())


def _checksum(array: np.ndarray) -> int:
    checksum, key = zlib.crc32(array.tobytes()), id(array)
    if key not in _CHECKSUMS:
        weakref.finalize(array, _CHECKSUMS.pop, key, None)
    elif _CHECKSUMS[key] != checksum and array.dtype.itemsize == 8 and is_eager():
        # Changed in place. JAX keeps its 32-bit copy of an array while any trace refers to it.
        jax.clear_caches()
    _CHECKSUMS[key] = checksum
    return checksum


def _captured(function: Any) -> Iterator[Hashable]:
    """Search outwards from a function, nearest first and with a limit: it may see a lot."""
    queue, seen = collections.deque([function]), {id(function)}
    for _ in range(_MOST_OBJECTS):
        if not queue:
            return
        value = queue.popleft()
        if isinstance(value, float | np.floating):
            yield repr(value)
        elif isinstance(value, np.ndarray):
            yield value.shape, _checksum(value)
        elif is_traced(value):
            yield _TRACER
        elif isinstance(value, jax.Array):
            yield _Identity(value)
        else:
            for reference in _references(value):
                if isinstance(reference, float) or id(reference) not in seen:
                    seen.add(id(reference))
                    queue.append(reference)


@node
class Function:
    """A callable, with a record of the arrays and numbers that it reads from its surroundings.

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
        comparable = opaque if inspect.isroutine(opaque) else _Callable(opaque)
        return Function(jax.tree_util.Partial(comparable), tuple(_captured(opaque)))
    is_partial = isinstance(function, jax.tree_util.Partial)
    return Function(function, tuple(_captured(function)) if is_partial else ())


def shared_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """jax.jit, but for calls on a `Function` that closes over a tracer: the cache would leak it."""
    jitted = jax.jit(function, **options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not is_eager():
            found = jax.tree.leaves(arguments, is_leaf=lambda x: isinstance(x, Function))
            if any(isinstance(x, Function) and _TRACER in x.captured for x in found):
                return function(*arguments)
        return jitted(*arguments)

    return call
