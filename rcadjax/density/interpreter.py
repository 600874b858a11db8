"""Running a jaxpr one equation at a time, on values that may be held in several arrays."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import lax
from jax.extend.core import Literal

from rcadjax.base import Array

ENTRYWISE = """
    abs add add_any and atan atan2 clamp convert_element_type copy cos cosh digamma div eq erf erfc
    exp exp2 expm1 ge gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg
    not or pow pvary rem rsqrt select_n sign sin sinh sqrt square sub tan tanh xor
""".split()  # noqa: SIM905
# For each reduction, the operation that merges two of its results.
PAIRWISE: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def evaluate(
    closed: Any, inputs: Sequence[Any], apply: Callable[[Any, list[Any]], list[Any]]
) -> list[Any]:
    """`apply` takes an equation and its operands, and gives a list of its results."""
    jaxpr = closed.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *inputs), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = apply(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def bind(equation: Any, *operands: Any) -> Any:
    """The equation's own operation."""
    primitive = equation.primitive
    with equation.ctx.manager:
        return primitive.bind(*operands, **primitive.get_bind_params(equation.params))


def results(equation: Any, operands: Sequence[Any]) -> list[Any]:
    found = bind(equation, *operands)
    return found if equation.primitive.multiple_results else [found]
