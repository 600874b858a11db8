"""Vectors held in equal parts, and functions of whole vectors made to work on them.

Normals come in pairs or fours, which go to entries a part apart. XLA makes each group once only if
the parts are arrays of their own, and fuses a model with their update only if it sees them so too.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from rcadjax.base import Array, PyTree, node, static

_ENTRYWISE = """
    abs add add_any and atan atan2 clamp convert_element_type copy cos cosh digamma div eq erf erfc
    exp exp2 expm1 ge gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg
    not or pow pvary rem rsqrt select_n sign sin sinh sqrt square sub tan tanh xor
""".split()  # noqa: SIM905
_PAIRWISE: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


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
    return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(closed, leaves, like))


def _evaluate(closed: Any, inputs: Sequence[Any], like: Parts) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *inputs), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, list(map(read, equation.invars)), like)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: Any, operands: list[Any], like: Parts) -> list[Any]:
    primitive, name = equation.primitive, equation.primitive.name
    size, count, length = like.size, len(like.arrays), len(like.arrays[0])

    def bind(*operands: Any) -> Any:
        with equation.ctx.manager:
            return primitive.bind(*operands, **primitive.get_bind_params(equation.params))

    if name == "iota" and equation.outvars[0].aval.shape == (size,):
        first = lax.iota(equation.outvars[0].aval.dtype, length)
        return [Parts(tuple(first + start for start in like.starts), size)]
    if any(map(is_parts, operands)):
        if name == "jit":
            return _evaluate(equation.params["jaxpr"], operands, like)
        if name in _ENTRYWISE:
            each = [(v if is_parts(v) else Parts.of(v, size, count)).arrays for v in operands]
            return [Parts(tuple(map(bind, *each)), size)]
        if name in _PAIRWISE and equation.params["axes"]:
            *first, last = operands[0].arrays
            most = functools.reduce(_PAIRWISE[name], first)
            every, real = _PAIRWISE[name](most, last), jnp.arange(length) < size - like.starts[-1]
            return [bind(jnp.where(real, every, most) if size % count else every)]
        if name == "dot_general" and _is_inner_product(equation):
            return [by_parts(lambda a, b: jnp.sum(a * b), *operands)]
    results = bind(*whole(operands))
    return results if primitive.multiple_results else [results]


def _is_inner_product(equation: Any) -> bool:
    (result,) = (variable.aval for variable in equation.outvars)
    alike = all(variable.aval.dtype == result.dtype for variable in equation.invars)
    return alike and not result.shape and result.dtype.kind == "f"
