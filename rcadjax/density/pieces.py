"""Sums over a rolled, padded or joined array, taken piece by piece.

On CPU, XLA fuses a concatenation or a padding into the sum that reads it, and that loop then
branches at every entry and does not vectorise. Here the pieces stay apart through slices and
entrywise operations, and are summed one by one, as if the model had been written in slices.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from rcadjax.base import Array, PyTree
from rcadjax.density import interpreter
from rcadjax.density.interpreter import ENTRYWISE, PAIRWISE

_MOST = 27  # pieces of one array, each compiled apart: a lattice rolled both ways along three axes


@dataclasses.dataclass(frozen=True)
class _Pieces:
    """Arrays, or further pieces, that lie end to end along one axis."""

    axis: int
    each: tuple[Any, ...]

    @property
    def spans(self) -> list[tuple[int, int]]:
        lengths = (piece.shape[self.axis] for piece in self.each)
        return list(itertools.pairwise(itertools.accumulate(lengths, initial=0)))

    @property
    def shape(self) -> tuple[int, ...]:
        shape = self.each[0].shape
        return (*shape[: self.axis], self.spans[-1][1], *shape[self.axis + 1 :])


def _end_to_end(axis: int, each: list[Any]) -> Any:
    each = [piece for piece in each if piece.shape[axis]] or each[:1]
    return _Pieces(axis, tuple(each)) if len(each) > 1 else each[0]


def _arrays(value: Any) -> list[Array]:
    return [a for piece in value.each for a in _arrays(piece)] if _is_apart(value) else [value]


def _is_apart(value: Any) -> bool:
    return isinstance(value, _Pieces)


def _joined(value: Any) -> Array:
    return (
        lax.concatenate(list(map(_joined, value.each)), value.axis) if _is_apart(value) else value
    )


def _cut(value: Any, axis: int, start: int, stop: int) -> Any:
    if not _is_apart(value):
        is_whole = not jnp.ndim(value) or value.shape[axis] == stop - start
        return value if is_whole else lax.slice_in_dim(value, start, stop, axis=axis)
    if axis != value.axis:
        return _Pieces(value.axis, tuple(_cut(piece, axis, start, stop) for piece in value.each))
    within = [
        _cut(piece, axis, max(start, low) - low, min(stop, high) - low)
        for piece, (low, high) in zip(value.each, value.spans, strict=True)
        if low < stop and start < high
    ]
    return _end_to_end(axis, within)


def _entrywise(equation: Any, operands: list[Any]) -> Any:
    if (first := next(filter(_is_apart, operands), None)) is None:
        return interpreter.bind(equation, *operands)
    cuts = ([_cut(v, first.axis, *span) for v in operands] for span in first.spans)
    return _Pieces(first.axis, tuple(_entrywise(equation, cut) for cut in cuts))


def _padded(value: Any, filler: Array, widths: Any) -> Any:
    for axis, (before, after, _) in enumerate(widths):
        shapes = ((*value.shape[:axis], n, *value.shape[axis + 1 :]) for n in (before, after))
        first, last = (lax.broadcast(filler, shape) for shape in shapes)
        value = _end_to_end(axis, [first, value, last])
    return value


def _in_pieces(equation: Any, operands: list[Any]) -> Any:
    """The one result of an equation, or None if it needs whole arrays."""
    name, params, shape = equation.primitive.name, equation.params, equation.outvars[0].aval.shape
    if 0 in shape:
        return None
    if name == "concatenate":
        return _end_to_end(params["dimension"], operands)
    if name == "pad" and all(min(w[:2]) >= 0 == w[2] for w in params["padding_config"]):
        return _padded(operands[0], operands[1], params["padding_config"])
    if not any(map(_is_apart, operands)):
        return None
    if name == "slice" and set(params["strides"] or [1]) == {1}:
        ranges = enumerate(zip(params["start_indices"], params["limit_indices"], strict=True))
        return functools.reduce(lambda v, cut: _cut(v, cut[0], *cut[1]), ranges, operands[0])
    if name in ENTRYWISE and all(atom.aval.shape in ((), shape) for atom in equation.invars):
        return _entrywise(equation, operands)
    if name in PAIRWISE and not shape:
        each = (interpreter.bind(equation, array) for array in _arrays(operands[0]))
        return functools.reduce(PAIRWISE[name], each)
    return None


def _apply(equation: Any, operands: list[Any]) -> list[Any]:
    if equation.primitive.name == "jit":
        return interpreter.evaluate(equation.params["jaxpr"], operands, _apply)
    found = None if equation.primitive.multiple_results else _in_pieces(equation, operands)
    if found is None or len(_arrays(found)) > _MOST:
        return interpreter.results(equation, list(map(_joined, operands)))
    return [found]


def by_pieces(function: Callable[[PyTree], Array], argument: PyTree) -> Array:
    """`function(argument)`, but for the order of its sums."""
    closed = jax.make_jaxpr(function)(argument)
    return _joined(interpreter.evaluate(closed, jax.tree.leaves(argument), _apply)[0])
