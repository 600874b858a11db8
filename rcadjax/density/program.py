"""Jaxprs that are equal when they compute the same thing, so that they can key jit's cache."""

import dataclasses
import enum
import functools
import os
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive

from rcadjax import loops
from rcadjax.density import meshes

# The parameters in which custom_jvp and custom_vjp keep their rules, as Python functions.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
_PLAIN = (type(None), bool, int, str, bytes)


class Program:
    """A jaxpr with no constants of its own.

    Whatever cannot be shown to be equal is compared by identity, which at worst compiles again.
    Custom derivative rules are compared only if the program may be `differentiated`.
    """

    def __init__(self, jaxpr: Any, differentiated: bool) -> None:
        self.jaxpr = jaxpr
        self._local = bool(loops.manual_axes())  # traced inside the caller's shard_map
        self._key = _jaxpr_key(jaxpr, differentiated)
        self._hash = hash(self._key)

    def __call__(self, *arguments: Any) -> list[Any]:
        if self._local:
            return jax.core.eval_jaxpr(self.jaxpr, [], *arguments)
        return meshes.evaluate(self.jaxpr, arguments)

    def outline(self) -> str:
        """The operations, shapes and plain settings, in words that another process would repeat."""
        return _outline(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash

    def __deepcopy__(self, _: object) -> "Program":
        return self


class Identity:
    """Compares by identity, and keeps its object alive so that the identity is never reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


@dataclasses.dataclass(frozen=True, eq=False)
class _Callback:
    """A function that the program calls as it runs. A model may define it anew at every trace."""

    function: types.FunctionType

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Callback) and _alike(self.function, other.function, depth=4)

    def __hash__(self) -> int:
        return hash(self.function.__code__)


def _alike(first: Any, second: Any, depth: int) -> bool:
    """Whether these are one object, equal constants, or one code closed over such things."""
    if first is second or type(first) is not type(second) or not depth:
        return first is second
    if isinstance(first, types.FunctionType):
        return (
            first.__code__ is second.__code__
            and first.__globals__ is second.__globals__
            and _alike(_surroundings(first), _surroundings(second), depth - 1)
        )
    if isinstance(first, tuple):
        return len(first) == len(second) and all(
            _alike(a, b, depth) for a, b in zip(first, second, strict=True)
        )
    constant = (*_PLAIN, float, types.MethodType, jax.tree_util.PyTreeDef)
    return isinstance(first, constant) and first == second


def _surroundings(function: types.FunctionType) -> tuple[Any, ...]:
    cells = [c.cell_contents if c != types.CellType() else c for c in function.__closure__ or ()]
    return function.__defaults__, *(function.__kwdefaults__ or {}).values(), *cells


def _jaxpr_key(jaxpr: Any, differentiated: bool) -> Hashable:
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> Hashable:
        for variable in variables:
            numbers[variable] = len(numbers)
        return tuple(variable.aval for variable in variables)

    def read(atom: Any) -> Hashable:
        if not isinstance(atom, Literal):
            return numbers[atom]
        small = not np.ndim(atom.val)
        return atom.aval, np.asarray(atom.val).tobytes() if small else Identity(atom)

    def describe(equation: Any) -> Hashable:
        params = equation.params
        if "call_jaxpr" in params and (not differentiated or _is_from_jax(params["call_jaxpr"])):
            params = {name: value for name, value in params.items() if name not in _RULES}
        inputs, settings = tuple(map(read, equation.invars)), _key(params, differentiated)
        return equation.primitive, inputs, settings, equation.ctx, define(equation.outvars)

    inputs = define([*jaxpr.constvars, *jaxpr.invars])
    return inputs, tuple(map(describe, jaxpr.eqns)), tuple(map(read, jaxpr.outvars))


def _outline(key: Any) -> str:
    if isinstance(key, Identity) and isinstance(key.value, ClosedJaxpr):
        return _outline(_jaxpr_key(key.value.jaxpr, False))
    if isinstance(key, tuple):
        return f"({' '.join(filter(None, map(_outline, key)))})".removeprefix("()")
    if isinstance(key, jax.core.ShapedArray):
        return f"{key.dtype}{key.shape}"
    plain = int | float | str | bytes | np.number | np.dtype | enum.Enum | Primitive
    return str(key) if isinstance(key, plain) else ""


def _is_from_jax(closed: Any) -> bool:
    """JAX's own derivative rules, such as that of logaddexp, read no data of the user's."""
    source = getattr(closed.jaxpr.debug_info, "func_src_info", "")
    return os.path.join(os.path.dirname(jax.__file__), "") in source


def _key(value: Any, differentiated: bool) -> Any:
    """A key for one parameter of an equation."""
    inner = functools.partial(_key, differentiated=differentiated)
    if isinstance(value, _PLAIN):
        return type(value), value
    if isinstance(value, ClosedJaxpr):
        return Identity(value) if value.consts else _jaxpr_key(value.jaxpr, differentiated)
    if isinstance(value, Jaxpr):
        return _jaxpr_key(value, differentiated)
    if isinstance(value, tuple | list):
        return type(value), tuple(map(inner, value))
    if isinstance(value, dict):
        return tuple((name, inner(item)) for name, item in value.items())
    if isinstance(value, types.FunctionType):
        return _Callback(value)
    if hasattr(value, "callback_func") and hasattr(value, "in_tree"):  # pure_callback's wrapper
        return inner(value.callback_func), value.in_tree
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return type(value), value
