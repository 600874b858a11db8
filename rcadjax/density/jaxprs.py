"""A function's jaxpr with the data that it reads now, past what JAX remembers of old traces."""

import itertools
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from rcadjax.base import PyTree, is_traced


def held_values(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for inner in jaxprs_in_params(equation.params):
            yield from held_values(inner)
        yield from getattr(equation.params.get("jaxpr"), "consts", ())
    yield from (atom.val for atom in jaxpr.outvars if isinstance(atom, Literal))


def numbers(closed: Any) -> list[Any]:
    return [*closed.consts, *held_values(closed.jaxpr)]


def _forget_conversions(closed: Any) -> bool:
    """Make JAX convert afresh the NumPy arrays that this trace read. Say if there were any.

    While any trace holds JAX's 32-bit copy of an array, JAX hands out that copy again, even once
    the array has changed or x64 is on. It remembers the copy through a weak reference, whose
    callback drops that one entry. Compiled programs are not touched. JAX does not promise this, so
    tests/density/test_tracing.py pins it on each version that we support.
    """
    found = False
    for value in numbers(closed):
        if isinstance(value, np.ndarray):
            for reference in weakref.getweakrefs(value):
                callback = getattr(reference, "__callback__", None)
                if callback is not None and type(callback).__module__ == "nanobind":
                    callback(reference)
                    found = True
    return found


def make_jaxpr(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[Any, Any]:
    """`jax.make_jaxpr` with the result's structure, and with every NumPy array as it is now."""
    # JAX would keep the arguments' structure for good, and with it any function that it holds.
    leaves, structure = jax.tree.leaves(arguments), jax.tree.structure(arguments)

    def trace() -> tuple[Any, Any]:
        def flat(*leaves: Any) -> PyTree:
            return function(*jax.tree.unflatten(structure, leaves))

        closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*leaves)
        return closed, jax.tree.structure(shapes)

    traced = trace()
    if _forget_conversions(traced[0]):
        del traced
        return trace()
    return traced


def repeats(closed: Any, function: Callable[..., PyTree], *arguments: PyTree) -> bool:
    """Whether another trace of the function reads the same numbers as `closed`."""

    def plain(value: Any) -> np.ndarray:
        is_key = jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
        return np.asarray(jax.random.key_data(value) if is_key else value)

    def same(first: Any, second: Any) -> bool:
        if first is second or is_traced(first) or is_traced(second):
            return True
        with jax.core.eval_context():
            return np.array_equal(plain(first), plain(second), equal_nan=True)

    first, second = numbers(closed), numbers(make_jaxpr(function, *arguments)[0])
    return len(first) == len(second) and all(map(same, first, second))


def _is_float(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", int), jnp.inexact)


def narrowest(jaxpr: Any, inputs: Sequence[Any], dtype: Any) -> int:
    """The bits of mantissa in the coarsest float that `inputs` pass through."""
    reached, found = set(inputs), jnp.finfo(dtype).nmant
    for equation in jaxpr.eqns:
        used = [not isinstance(atom, Literal) and atom in reached for atom in equation.invars]
        if not any(used):
            continue
        reached.update(floats := list(filter(_is_float, equation.outvars)))
        bits = [jnp.finfo(variable.aval.dtype).nmant for variable in floats]
        found = min(found, equation.params.get("mantissa_bits", found), *bits)
        for inner in jaxprs_in_params(equation.params):
            # The operands of a call are its inputs. Those of a loop may end up in any.
            variables, direct = inner.invars, equation.primitive.name not in ("scan", "while")
            chosen = itertools.compress(variables[::-1], used[::-1]) if direct else variables
            found = min(found, narrowest(inner, list(chosen), dtype))
    return found
