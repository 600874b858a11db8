"""Starts that have names but are not pytrees: a pandas Series, and a plain dataclass."""

import dataclasses
import functools
import importlib
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from rcadjax.base import AnyArray, PyTree, namespace
from rcadjax.density.values import is_a


@jax.tree_util.register_pytree_with_keys_class
class Labelled:
    """A Series that JAX can trace. `p["mu"]` and `p.mu` give one entry; otherwise it is a vector.

    With leading axes, as in the draws, the labels run along the last axis.
    """

    __array_priority__ = 1000  # so that NumPy leaves `array + p` to this class
    __pandas_priority__ = 5000  # and pandas leaves `series + p`

    def __init__(self, entries: dict[str, Any]) -> None:
        self._entries = entries

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[str, ...]]:
        return [(jax.tree_util.DictKey(k), v) for k, v in self.items()], tuple(self._entries)

    @classmethod
    def tree_unflatten(cls, labels: tuple[str, ...], leaves: Any) -> "Labelled":
        return cls(dict(zip(labels, leaves, strict=True)))

    def keys(self) -> list[str]:
        return list(self._entries)

    def items(self) -> list[tuple[str, Any]]:
        return list(self._entries.items())

    def to_dict(self) -> dict[str, Any]:
        return dict(self._entries)

    @property
    def values(self) -> AnyArray:
        leaves = list(self._entries.values())
        return namespace(*leaves).stack(leaves, axis=-1)

    def to_numpy(self) -> AnyArray:
        return self.values

    iloc = values

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, list) and key and all(isinstance(label, str) for label in key):
            return Labelled({label: self._entries[label] for label in key})
        return self._entries[key] if isinstance(key, str) else self.values[key]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._entries[name] if name in self._entries else getattr(self.values, name)

    def __contains__(self, label: object) -> bool:
        return label in self._entries

    def __iter__(self) -> Iterator[Any]:
        return iter(self.values)

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.values, dtype)

    def __jax_array__(self) -> jax.Array:
        return jax.numpy.asarray(self.values)

    def __repr__(self) -> str:
        return f"Labelled({self._entries!r})"


def _aligned(own: Labelled, other: Any) -> Any:
    """The other operand, with any labels of its own in the order of ours."""
    if isinstance(other, Labelled):
        return (other[own.keys()] if set(other.keys()) == set(own.keys()) else other).values
    if not is_pandas(other, "Series") or not all(isinstance(k, str) for k in other.index):
        return other
    if sorted(other.index) != sorted(own.keys()):
        raise ValueError(
            f"The position has the labels {own.keys()}, and meets a Series with "
            f"{list(other.index)}. Give both the same labels, or use `.to_numpy()` on that Series."
        )
    other, values = other[own.keys()], own.values
    return other if isinstance(values, np.ndarray) and values.ndim == 1 else other.to_numpy()


def _on_values(operation: Callable[..., Any], reflected: bool = False) -> Callable[..., Any]:
    def method(own: Labelled, *others: Any) -> Any:
        arrays = [own.values, *(_aligned(own, other) for other in others)]
        return operation(*(arrays[::-1] if reflected else arrays))

    return method


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"):
    setattr(Labelled, f"__{_name}__", _on_values(getattr(operator, _name)))
    setattr(Labelled, f"__r{_name}__", _on_values(getattr(operator, _name), reflected=True))
for _name in ("neg", "pos", "abs", "lt", "le", "gt", "ge"):
    setattr(Labelled, f"__{_name}__", _on_values(getattr(operator, _name)))


def is_pandas(value: Any, kind: str) -> bool:
    return is_a(value, "pandas", kind)


def _is_labelled(node: Any) -> bool:
    return isinstance(node, Labelled)


@functools.cache
def has_labels(structure: Any) -> bool:
    nodes = jax.tree.leaves(structure.unflatten([0] * structure.num_leaves), is_leaf=_is_labelled)
    return any(map(_is_labelled, nodes))


def as_pandas(tree: PyTree) -> PyTree:
    """With a real Series for each labelled vector, or a DataFrame for a batch of them."""
    pandas = importlib.import_module("pandas")

    def convert(node: Any) -> Any:
        if not _is_labelled(node):
            return node
        if node.ndim > 1:
            return pandas.DataFrame(node.to_dict())
        return pandas.Series(node.values, node.keys())

    return jax.tree.map(convert, tree, is_leaf=_is_labelled)


def is_dataclass(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and not isinstance(value, type)


@functools.cache
def _pytree_class(cls: Any) -> Any:
    """A subclass is registered, so that the user's own class stays as it was to JAX."""
    if derived := [field.name for field in dataclasses.fields(cls) if not field.init]:
        raise TypeError(
            f"Every field of {cls.__name__} is taken as a parameter, but {derived[0]} has "
            "`init=False`. Make it a property."
        )
    names = [field.name for field in dataclasses.fields(cls)]

    def reduce(value: Any) -> tuple[Any, ...]:
        return _instance, (cls, [getattr(value, name) for name in names])

    def flatten(value: Any) -> tuple[list[Any], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(value, name)) for name in names], None

    made = type(cls.__name__, (cls,), {"__reduce__": reduce, "__module__": cls.__module__})
    jax.tree_util.register_pytree_with_keys(made, flatten, lambda _, leaves: _instance(cls, leaves))
    return made


def _instance(cls: Any, values: Any) -> Any:
    """Made without `__init__`, whose checks would fail on tracers and on arrays of draws."""
    made = object.__new__(_pytree_class(cls))
    for field, value in zip(dataclasses.fields(cls), values, strict=True):
        object.__setattr__(made, field.name, value)
    return made


def adopt(tree: PyTree, series: bool = True) -> PyTree:
    """`tree` with each plain dataclass, and each Series labelled by strings, made a pytree."""

    def convert(leaf: Any) -> Any:
        if is_dataclass(leaf):
            values = [adopt(getattr(leaf, f.name), series) for f in dataclasses.fields(leaf)]
            return _instance(type(leaf), values)
        if series and is_pandas(leaf, "Series") and all(isinstance(k, str) for k in leaf.index):
            if not leaf.index.is_unique:
                repeated = leaf.index[leaf.index.duplicated()][0]
                raise ValueError(f"The label {repeated!r} stands twice in a Series. Rename one.")
            return Labelled(dict(zip(leaf.index, leaf.to_numpy(), strict=True)))
        return leaf

    return jax.tree.map(convert, tree)


def fields(tree: PyTree) -> Any:
    """The top level of `tree` as a mapping, if it has names."""
    if is_dataclass(tree):
        return {field.name: getattr(tree, field.name) for field in dataclasses.fields(tree)}
    if isinstance(tree, Labelled) or is_pandas(tree, "Series"):
        return tree.to_dict()
    return tree._asdict() if hasattr(tree, "_asdict") else tree


def labelled_like(example: PyTree, rows: PyTree) -> PyTree:
    """A DataFrame or matrix of positions, wherever `example` is labelled."""

    def convert(like: Any, given: Any) -> Any:
        if not _is_labelled(like) or _is_labelled(given):
            return given
        columns = given.to_pandas() if is_a(given, "xarray", "DataArray") else given
        if not hasattr(columns, "keys"):
            columns = dict(zip(like.keys(), np.asanyarray(given).T, strict=True))
        return Labelled({label: columns[label] for label in like.to_dict()})

    try:
        return jax.tree.map(convert, example, adopt(rows, series=False), is_leaf=_is_labelled)
    except (KeyError, TypeError, ValueError):
        return rows  # the caller shows how the two differ
