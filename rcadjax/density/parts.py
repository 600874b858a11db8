"""Vectors held as two halves, and functions of whole vectors made to work on them.

Normals come in pairs, which go to entries half a vector apart. XLA makes each pair once only if the
two halves are arrays of their own, and fuses a model with their update only if it sees them so too.
"""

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
class Halves:
    """Two arrays of one length. If `size` is odd, the last entry of `high` means nothing."""

    low: Array
    high: Array
    size: int = static()

    @classmethod
    def of(cls, vector: Array, size: int) -> "Halves":
        """A vector, or one number repeated."""
        vector, half = jnp.broadcast_to(vector, (size,)), -(-size // 2)
        high = lax.pad(vector[half:], jnp.ones((), vector.dtype), [(0, size % 2, 0)])
        return cls(vector[:half], high, size)

    def joined(self) -> Array:
        """By padding, which a GPU fuses into its readers. It would store a concatenation."""
        half, zero = len(self.low), jnp.zeros((), self.low.dtype)
        low = lax.pad(self.low, zero, [(0, self.size - half, 0)])
        return low + lax.pad(self.high, zero, [(half, -(self.size % 2), 0)])


def is_halves(value: object) -> bool:
    return isinstance(value, Halves)


def whole(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda v: v.joined() if is_halves(v) else v, tree, is_leaf=is_halves)


def by_halves(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*whole(arguments))`, with vectors left in halves for as long as they can be.

    Operations on each entry, and sums, keep them so. Any other is given the whole vector.
    """
    leaves = jax.tree.leaves(arguments, is_leaf=is_halves)
    sizes = {leaf.size for leaf in leaves if is_halves(leaf)}
    if not sizes:
        return function(*arguments)
    (size,) = sizes
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*whole(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(closed, leaves, size))


def _evaluate(closed: Any, inputs: Sequence[Any], size: int) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *inputs), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, list(map(read, equation.invars)), size)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: Any, operands: list[Any], size: int) -> list[Any]:
    primitive, name = equation.primitive, equation.primitive.name

    def bind(*operands: Any) -> Any:
        with equation.ctx.manager:
            return primitive.bind(*operands, **primitive.get_bind_params(equation.params))

    if name == "iota" and equation.outvars[0].aval.shape == (size,):
        low = lax.iota(equation.outvars[0].aval.dtype, -(-size // 2))
        return [Halves(low, low + len(low), size)]
    if any(map(is_halves, operands)):
        if name == "jit":
            return _evaluate(equation.params["jaxpr"], operands, size)
        if name in _ENTRYWISE:
            parts = [v if is_halves(v) else Halves.of(v, size) for v in operands]
            return [Halves(bind(*(v.low for v in parts)), bind(*(v.high for v in parts)), size)]
        if name in _PAIRWISE and equation.params["axes"]:
            low, high = operands[0].low, operands[0].high
            both, real = _PAIRWISE[name](low, high), jnp.arange(len(low)) < size // 2
            return [bind(jnp.where(real, both, low) if size % 2 else both)]
        if name == "dot_general" and _is_inner_product(equation):
            return [by_halves(lambda a, b: jnp.sum(a * b), *operands)]
    results = bind(*whole(operands))
    return results if primitive.multiple_results else [results]


def _is_inner_product(equation: Any) -> bool:
    (result,) = (variable.aval for variable in equation.outvars)
    alike = all(variable.aval.dtype == result.dtype for variable in equation.invars)
    return alike and not result.shape and result.dtype.kind == "f"
