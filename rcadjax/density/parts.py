"""Vectors held in equal parts, and functions of whole vectors made to work on them.

Normals come in pairs or fours, which go to entries a part apart. XLA makes each group once only if
the parts are arrays of their own, and fuses a model with their update only if it sees them so too.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from rcadjax.base import Array, PyTree, node, static
from rcadjax.density import interpreter
from rcadjax.density.interpreter import ENTRYWISE, PAIRWISE


@node
class Parts:
    """Arrays of one length. Entries of the last beyond `size` mean nothing."""

    arrays: tuple[Array, ...]
    size: int = static()

    @classmethod
    def of(cls, vector: Array, size: int, count: int) -> "Parts":
        """A vector, or one number repeated."""
        vector, length = jnp.broadcast_to(vector, (size,)), -(-size // count)
        *first, last = (vector[k * length : (k + 1) * length] for k in range(count))
        return cls((*first, lax.pad(last, jnp.ones((), last.dtype), [(0, -size % count, 0)])), size)

    @property
    def starts(self) -> range:
        return range(0, self.size, len(self.arrays[0]))

    def joined(self) -> Array:
        """By padding, which a GPU fuses into its readers. It would store a concatenation."""
        padded = (
            lax.pad(part, jnp.zeros((), part.dtype), [(start, self.size - start - len(part), 0)])
            for part, start in zip(self.arrays, self.starts, strict=True)
        )
        return functools.reduce(jnp.add, padded)


def is_parts(value: object) -> bool:
    return isinstance(value, Parts)


def whole(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda v: v.joined() if is_parts(v) else v, tree, is_leaf=is_parts)


def by_parts(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*whole(arguments))`, with vectors left in parts for as long as they can be.

    Operations on each entry, and sums, keep them so. Any other is given the whole vector.
    """
    leaves = jax.tree.leaves(arguments, is_leaf=is_parts)
    like = next(filter(is_parts, leaves), None)
    if like is None:
        return function(*arguments)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*whole(arguments))
    found = interpreter.evaluate(closed, leaves, functools.partial(_apply, like))
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def _apply(like: Parts, equation: Any, operands: list[Any]) -> list[Any]:
    name, bind = equation.primitive.name, functools.partial(interpreter.bind, equation)
    size, count, length = like.size, len(like.arrays), len(like.arrays[0])
    if name == "iota" and equation.outvars[0].aval.shape == (size,):
        first = lax.iota(equation.outvars[0].aval.dtype, length)
        return [Parts(tuple(first + start for start in like.starts), size)]
    if any(map(is_parts, operands)):
        if name == "jit":
            return interpreter.evaluate(
                equation.params["jaxpr"], operands, functools.partial(_apply, like)
            )
        if name in ENTRYWISE:
            each = [(v if is_parts(v) else Parts.of(v, size, count)).arrays for v in operands]
            return [Parts(tuple(map(bind, *each)), size)]
        if name in PAIRWISE and equation.params["axes"]:
            *first, last = operands[0].arrays
            most = functools.reduce(PAIRWISE[name], first)
            every, real = PAIRWISE[name](most, last), jnp.arange(length) < size - like.starts[-1]
            return [bind(jnp.where(real, every, most) if size % count else every)]
        if name == "dot_general" and _is_inner_product(equation):
            return [by_parts(lambda a, b: jnp.sum(a * b), *operands)]
    return interpreter.results(equation, whole(operands))


def _is_inner_product(equation: Any) -> bool:
    (result,) = (variable.aval for variable in equation.outvars)
    alike = all(variable.aval.dtype == result.dtype for variable in equation.invars)
    return alike and not result.shape and result.dtype.kind == "f"
