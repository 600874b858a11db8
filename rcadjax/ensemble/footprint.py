"""What one evaluation of a log-density costs, read from its trace."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from rcadjax import compiled
from rcadjax.density.affine import Affine
from rcadjax.density.axes import LowRank
from rcadjax.density.oracle import Density
from rcadjax.density.positions import Layout
from rcadjax.kernels.sampler import Sampler

# A batch size that no model's own axis is likely to share, so that it marks per-particle arrays.
_MARK = 7919
_ASSUMED_TRIPS = 100  # of a while loop
_MULTIPLY_ADDS_PER_PASS = 16  # a matrix product does about this many in one elementwise operation


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Footprint:
    width: int  # elements in the largest array that one particle needs
    work: int  # elementwise operations for one particle, roughly
    matrix: int  # elements in the largest matrix that particles share; 0 with no product at all
    calls_back: bool  # at every evaluation
    rank: int = 0  # of a scale, whose rows each block reads for every difference
    may_raise: bool = False  # it has some callback, if only to report an error
    loop_width: int = 0  # elements in the mean array that its loops make; 0 with no loop
    joins: bool = False  # whether it concatenates or pads


def _equations(
    jaxpr: Any, repeats: int = 1, is_sure: bool = True
) -> Iterator[tuple[Any, int, bool]]:
    """Each with how often it runs, and whether it lies outside every branch.

    vmap has turned a branch that differs between particles into a select, which runs both sides.
    """
    for equation in jaxpr.eqns:
        yield equation, repeats, is_sure
        name = equation.primitive.name
        trips = {"scan": equation.params.get("length"), "while": _ASSUMED_TRIPS}.get(name) or 1
        for inner in jaxprs_in_params(equation.params):
            inner = getattr(inner, "jaxpr", inner)
            yield from _equations(inner, repeats * trips, is_sure and name != "cond")


@functools.partial(compiled.jit, static=(2,))
def footprint(density: Density, frame: Affine | None, layout: Layout) -> Footprint:
    """The result is static, so jit is only its cache."""
    batched = jax.vmap(lambda z: density.value(layout, frame, z))
    jaxpr = jax.make_jaxpr(batched)(jax.ShapeDtypeStruct((_MARK, layout.size), layout.dtype))
    width, work, matrix, joins = layout.size, layout.size, 0, False
    callbacks, looped, trips = [], 0, 0
    for equation, repeats, is_sure in _equations(jaxpr.jaxpr):
        callbacks += [is_sure] * ("callback" in equation.primitive.name)
        shapes = [getattr(variable.aval, "shape", ()) for variable in equation.outvars]
        size = max((math.prod(shape) // _MARK for shape in shapes if _MARK in shape), default=0)
        width = max(width, size)
        joins |= size > 0 and equation.primitive.name in ("concatenate", "pad")
        if size and repeats > 1:
            looped, trips = looped + size * repeats, trips + repeats
        if equation.primitive.name == "dot_general" and size:
            operands = [variable.aval.shape for variable in equation.invars]
            matrix = max(matrix, 1, *(math.prod(s) for s in operands if _MARK not in s))
            (contracted, _), _ = equation.params["dimension_numbers"]
            size *= 1 + math.prod(operands[0][i] for i in contracted) // _MULTIPLY_ADDS_PER_PASS
        work += size * repeats
    return Footprint(
        width, work, matrix, any(callbacks), 0, bool(callbacks), trips and looped // trips, joins
    )


def of_sampler(sampler: Sampler, layout: Layout) -> Footprint:
    """The differences of a step share one product with a dense scale. Among many it is lost."""
    frame, period = sampler.frame, sampler.estimator.period(layout.size)
    rank = len(frame.axes.factors) if frame and isinstance(frame.axes, LowRank) else 0
    if frame is not None and not sampler.is_exact and period <= _MULTIPLY_ADDS_PER_PASS:
        frame = dataclasses.replace(frame, axes=frame.centre)
    return dataclasses.replace(footprint(sampler.density, frame, layout), rank=rank)
