"""The two doors: for numbers that a user hands over, and for those that a model hands back.

An array-like may carry a mask, a unit or labels. Each door converts what it can without loss, and
refuses the rest. astropy, pint, pandas and xarray are recognised by behaviour, and never imported.
"""

import contextlib
import contextvars
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from rcadjax.base import AnyArray, PyTree

_PLAIN = (np.ndarray, float, int, list, tuple)
_TRACING = contextvars.ContextVar("tracing", default=False)


def is_a(value: Any, library: str, *kinds: str) -> bool:
    module = sys.modules.get(library)
    return any(isinstance(value, getattr(module, kind, ())) for kind in kinds)


def _unwrapped(value: Any) -> tuple[Any, Any]:
    """What lies inside any xarray and any mask, and that mask if it hides anything."""
    value = value.data if is_a(value, "xarray", "DataArray", "Variable") else value
    if not hasattr(type(value), "filled") or not hasattr(value, "mask"):
        return value, None
    inner = (
        value.data if isinstance(value, np.ma.MaskedArray) else getattr(value, "unmasked", value)
    )
    return inner, value.mask if np.any(value.mask) else None


def unit_of(value: Any) -> Any:
    """The unit of a quantity, or None if it is a pure number."""
    if not hasattr(type(value := _unwrapped(value)[0]), "to"):
        return None
    unit = getattr(value, "unit", getattr(value, "units", None))
    return None if unit is None or str(unit) in ("", "dimensionless") else unit


def _numbers(value: Any, mask: Any = None) -> np.ndarray:
    """With NaN under the mask."""
    array = np.asarray(value.magnitude if hasattr(type(value), "magnitude") else value)
    if mask is None:
        return array
    return np.where(mask, np.nan if array.dtype.kind not in "SU" else "", array)


def _labels(value: Any, first_axis: int) -> list[Any]:
    """Those of the axes from this one on, unless they only count from zero."""
    if is_a(value, "xarray", "DataArray"):
        axes = [value.indexes.get(name, ()) for name in value.dims]
    else:
        axes = value.axes if is_a(value, "pandas", "Series", "DataFrame") else []
    named = (list(axis) for axis in axes[first_axis:])
    return next((axis for axis in named if axis != list(range(len(axis)))), [])


def check_no_units(tree: PyTree, name: str) -> None:
    """JAX and NumPy would drop them, and so take 1 mJy for 1 Jy."""
    found = {
        f"`{name}{jax.tree_util.keystr(path)}` is in {unit}": None
        for path, leaf in jax.tree.leaves_with_path(tree)
        if (unit := unit_of(leaf)) is not None
    }
    if found:
        raise ValueError(
            f"{' and '.join(found)}, but units cannot be kept. Convert to the units that the model "
            "works in, and pass the numbers alone: `.to_value(unit)`, or in pint `.m_as(unit)`."
        )


def _as_jax_operand(quantity: Any) -> Any:
    if _TRACING.get() and unit_of(quantity) is not None:
        return lambda: check_no_units(quantity, "captured data")
    raise AttributeError("__jax_array__")


@contextlib.contextmanager
def refusing_units() -> Iterator[None]:
    """Raise if an astropy quantity meets a JAX array in arithmetic, where JAX would drop its unit.

    JAX asks each operand for `__jax_array__`, which a quantity has only inside this context.
    """
    if units := sys.modules.get("astropy.units"):
        units.Quantity.__jax_array__ = property(_as_jax_operand)
    token = _TRACING.set(True)
    try:
        yield
    finally:
        _TRACING.reset(token)


def given(value: Any, name: str, first_axis: int = 0) -> AnyArray:
    """What a user hands over, as an array of plain numbers.

    Axes before `first_axis` count particles, so their labels mean nothing.
    """
    if isinstance(value, jax.Array):
        return value
    if type(value) in _PLAIN:
        return np.asarray(value)
    check_no_units(value, name)
    if labels := _labels(value, first_axis):
        raise ValueError(
            f"`{name}` has labels, such as {labels[0]!r}, which cannot be kept. Use a dict to go "
            "by name, or `.to_numpy()` to go by position."
        )
    value, mask = _unwrapped(value)
    if mask is not None:
        raise ValueError(f"`{name}` has masked entries. Fill them in, or leave them out.")
    return _numbers(value)


def returned(value: Any, name: str) -> np.ndarray:
    """A host model's log-densities as float64. A masked one is NaN, and so invalid."""
    value, mask = _unwrapped(value)
    if (unit := unit_of(value)) is not None:
        try:
            value = value.to("")  # such as Jy / mJy, which is 1000
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`{name}` must return a pure number, but its value has the unit {unit}. Divide "
                "each residual by an error of the same dimension."
            ) from error
    array = _numbers(value, mask)
    if array.dtype.kind in "mM" or (array.dtype.kind == "c" and np.nan_to_num(array.imag).any()):
        raise TypeError(f"`{name}` must return a real number, not {array.dtype}.")
    return np.array(array.real, np.float64)


def derived(value: Any) -> np.ndarray:
    """A copy of one leaf of a host model's `aux`, which the model may write into again."""
    check_no_units(value, "aux")
    array = np.array(_numbers(*_unwrapped(value)))
    if array.dtype.hasobject:
        raise TypeError(f"`aux` must hold numbers, strings or arrays of them, not {value!r}.")
    return array
