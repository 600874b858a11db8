"""Positions as users write them, and the flat vectors that the kernels work on."""

import dataclasses
import itertools
import math
import numbers
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax.base import USE_FLOAT64, AnyArray, PyTree, is_traced, namespace
from rcadjax.density.named import adopt
from rcadjax.density.values import given

Held = tuple[tuple[int, float], ...]  # the index and value of each fixed coordinate


def _is_number_list(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(item, numbers.Number) or _is_number_list(item) for item in value
    )


def _is_array(leaf: Any) -> bool:
    """Whether its type was chosen, as that of a Python number is not."""
    return hasattr(leaf, "dtype") and not getattr(leaf, "weak_type", False)


def as_arrays(position: PyTree, name: str, single: bool = False) -> tuple[PyTree, np.dtype]:
    """Make every leaf an array, copying nothing, and find the float type they will share.

    A list of numbers is one leaf. Integers and Python floats take the type of the other leaves.
    A Series gives its labels to a `single` position; among several, it runs over the particles.
    """
    leaves, structure = jax.tree.flatten_with_path(adopt(position, single), is_leaf=_is_number_list)
    arrays, float_types, whole, any_float = [], [], [], False
    for path, leaf in leaves:
        where = f"{name}{jax.tree_util.keystr(path)}"
        arrays.append(array := given(leaf, where, first_axis=int(not single)))
        if jnp.issubdtype(array.dtype, jnp.floating):
            any_float = True
            float_types += [array.dtype] * _is_array(leaf)
        elif array.dtype.kind == "m" or not jnp.issubdtype(array.dtype, jnp.integer):
            shown = f"`{where}`" if path else "it"
            raise TypeError(f"`{name}` must hold real numbers, but {shown} is {array.dtype}.")
        elif (_is_array(leaf) or (hasattr(leaf, "dtype") and leaf.ndim)) and not isinstance(
            leaf, np.generic
        ):
            whole.append(f"`{where}` is an array of {array.dtype}")
    if whole and any_float:
        raise TypeError(
            f"{whole[0]} beside floats, but every leaf is sampled as a float. If it is a count, an "
            "index or a key, move it out of the position. If it is a parameter, make it a float."
        )
    dtype = np.float32 if float_types and all(t.itemsize <= 4 for t in float_types) else np.float64
    return jax.tree.unflatten(structure, arrays), jax.dtypes.canonicalize_dtype(dtype)


@jax.jit
def _all_finite(array: jax.Array) -> jax.Array:
    return jnp.isfinite(array).all()


def check_finite(position: PyTree, name: str, dtype: np.dtype | None = None) -> None:
    """Refuse NaN and infinity, and NumPy values that would overflow in `dtype`."""
    for path, leaf in jax.tree.leaves_with_path(position):
        if is_traced(leaf) or leaf.size == 0:
            continue
        with jax.ensure_compile_time_eval():
            if isinstance(leaf, jax.Array):
                size = 0.0 if _all_finite(leaf) else math.inf
            else:
                size = max(abs(float(leaf.max())), abs(float(leaf.min())))
        where = f"`{name}{jax.tree_util.keystr(path)}`"
        if not math.isfinite(size):
            raise ValueError(f"{where} holds NaN or infinity. Start from finite values.")
        if dtype is not None and size > float(np.finfo(dtype).max):
            raise ValueError(f"{where} holds {size:g}, too large for {dtype}. {USE_FLOAT64}.")


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of one position.

    Leaves lie end to end in the flat vector, which leaves out any coordinates that are held fixed.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    held: Held = ()

    def __reduce__(self) -> tuple[Any, ...]:
        """A tree's structure cannot be unpickled where its classes are yet to be registered."""
        zeros = self.structure.unflatten([np.zeros(shape, bool) for shape in self.shapes])
        return _rebuilt, (zeros, self.dtype, self.held)

    @classmethod
    def of(cls, position: PyTree, dtype: np.dtype | None = None, *, batched: int = 0) -> "Layout":
        """The layout of `position`, less its first `batched` axes."""
        leaves, structure = jax.tree.flatten(position)
        shapes = tuple(tuple(leaf.shape[batched:]) for leaf in leaves)
        if not sum(map(math.prod, shapes)):
            raise ValueError("The position is empty: it needs at least one coordinate.")
        return cls(structure, shapes, np.dtype(leaves[0].dtype if dtype is None else dtype))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes)) - len(self.held)

    def holding(self, held: Held) -> "Layout":
        return dataclasses.replace(self, held=held)

    @property
    def is_free(self) -> np.ndarray:
        """For every coordinate, whether it is in the flat vector."""
        return ~np.isin(np.arange(self.size + len(self.held)), [i for i, _ in self.held])

    def widen(self, flat: AnyArray, fill: float | None = None) -> AnyArray:
        """Put the held coordinates back in, with their values or else with `fill`."""
        if not self.held:
            return flat
        free, row = self.is_free, (1,) * (flat.ndim - 1) + (-1,)
        values = np.zeros(len(free), flat.dtype)
        values[~free] = [value for _, value in self.held] if fill is None else fill
        spread = _take(flat, np.maximum(np.cumsum(free) - 1, 0))
        return namespace(flat).where(free.reshape(row), spread, values.reshape(row))

    def example(self) -> PyTree:
        """One position's shapes and dtype, to trace a function with."""
        return self.structure.unflatten([jax.ShapeDtypeStruct(s, self.dtype) for s in self.shapes])

    def flatten(self, position: PyTree, xp: ModuleType = jnp) -> AnyArray:
        pieces = [
            leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape))
            for leaf, shape in zip(jax.tree.leaves(position), self.shapes, strict=True)
        ]
        flat = pieces[0] if len(pieces) == 1 else xp.concatenate(pieces, axis=-1)
        return _take(flat, np.flatnonzero(self.is_free)) if self.held else flat

    def unflatten(self, flat: AnyArray, fill: float | None = None) -> PyTree:
        flat, leaves, start = self.widen(flat, fill), [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return self.structure.unflatten(leaves)

    def leaf_names(self, unnamed: str = "x") -> list[str]:
        """One name a leaf: its dictionary keys or fields, where it has any."""
        names = []
        for path, _ in jax.tree.leaves_with_path(self.structure.unflatten([0] * len(self.shapes))):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            names.append(name if name and not name[0].isdigit() else f"{unnamed}{name}")
        return names

    def names(self) -> list[str]:
        """One name a coordinate, such as "sigma" or "beta[2]"."""
        every = [
            entry_name(name, index)
            for name, shape in zip(self.leaf_names(), self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]
        return list(itertools.compress(every, self.is_free))


def _take(flat: AnyArray, indices: np.ndarray) -> AnyArray:
    """flat[..., indices] as runs of neighbours, since a TPU is slow to gather."""
    runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    pieces = [flat[..., run[0] : run[-1] + 1] for run in runs]
    return namespace(flat).concatenate(pieces, axis=-1)


def entry_name(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def select(names: list[str], name: str) -> list[int]:
    """The places of the coordinates that go by this name, or that lie inside what does."""
    inside = (f"{name}[", f"{name}.")
    return [i for i, own in enumerate(names) if own == name or own.startswith(inside)]


def _rebuilt(example: PyTree, dtype: np.dtype, held: Held) -> Layout:
    return Layout.of(adopt(example), dtype).holding(held)


def as_position(position: PyTree, name: str = "position") -> PyTree:
    """One position with float JAX arrays of one type as its leaves."""
    position, dtype = as_arrays(position, name, single=True)
    check_finite(position, name, dtype)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), position)
