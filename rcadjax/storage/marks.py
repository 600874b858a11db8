"""Small records by which to tell whether a function, or some numbers, are what they were."""

import hashlib

import jax
import numpy as np

from rcadjax.base import AnyArray, PyTree
from rcadjax.density.tracing import Traced
from rcadjax.storage.records import Record

# Traces can be compared only if these agree. Raise the number when `tracing` makes other programs.
_TRACER = f"jax {jax.__version__}, tracing 2"
_BINS = 256
_ROUNDING = 64  # units in the last place by which another device may differ


def _sketch(array: AnyArray) -> np.ndarray:
    """Weighted sums over stretches of an array, and how far rounding could move each."""
    if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.ravel(array)
    inexact = jax.dtypes.issubdtype(array.dtype, np.inexact)
    unit = _ROUNDING * float(jax.dtypes.finfo(array.dtype).eps) if inexact else 2.0**-50
    values = np.append(array.real, array.imag) if np.iscomplexobj(array) else array
    if not values.size:
        return np.zeros((3, 0))
    values, weights = values.astype(np.float64), np.linspace(1, 2, len(values))
    odd = np.select([np.isnan(values), values == np.inf, values == -np.inf], [1.0, 2.0, 4.0])
    values = np.where(odd, 0, values) * (weights / len(values) / 4)  # which cannot overflow
    starts = np.arange(0, len(values), -(-len(values) // _BINS))
    sums, sizes, odd = (np.add.reduceat(v, starts) for v in (values, abs(values), odd * weights))
    return np.stack([sums, unit * (sizes + sizes.mean()), odd])


def mark(value: Traced | PyTree) -> Record:
    """Of a traced function, its program and data. Of any other tree, its numbers."""
    if not isinstance(value, Traced):
        return {"tracer": None, "form": None, "numbers": list(map(_sketch, jax.tree.leaves(value)))}
    scalars = [
        _sketch(one) for name in sorted(value.scalars) for one in np.array(value.scalars[name])
    ]
    numbers = [
        *map(_sketch, value.all_arrays),
        np.concatenate([np.zeros((3, 0)), *scalars], axis=1),
    ]
    form = hashlib.sha256(value.program.outline().encode()).hexdigest()
    return {"tracer": _TRACER, "form": form, "numbers": numbers}


def is_current(then: Record) -> bool:
    """Whether this mark of a trace can be compared with a new one."""
    return then["tracer"] == _TRACER


def differ(then: Record, now: Record) -> bool:
    """Whether two marks show a change beyond rounding. Traces by different tracers show none."""
    if then["tracer"] != now["tracer"]:
        return False
    shapes = ([numbers.shape for numbers in one["numbers"]] for one in (then, now))
    if then["form"] != now["form"] or next(shapes) != next(shapes):
        return True
    return any(
        (abs(a[0] - b[0]) > a[1]).any() or not np.allclose(a[2], b[2], rtol=1e-12)
        for a, b in zip(then["numbers"], now["numbers"], strict=True)
    )
