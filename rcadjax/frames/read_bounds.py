"""The ways in which users write `bounds`: ours, and SciPy's."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from rcadjax.base import PyTree, is_traced, warn
from rcadjax.density.named import fields, is_dataclass, is_pandas
from rcadjax.density.positions import Layout, units
from rcadjax.density.values import given, unit_of
from rcadjax.frames.bounds import Bounds

Box = np.ndarray  # shaped (2, coordinates): the lower bounds, then the upper


def read_bounds(bounds: Any, layout: Layout, start: np.ndarray, written: PyTree) -> Bounds:
    """`start` is flat, and NaN where it is traced. `written` is the position as it was given."""
    if any(map(is_traced, jax.tree.leaves(bounds))):
        raise TypeError(
            "`bounds` set the form of the program, so they cannot be traced. Give them as Python "
            "numbers or NumPy arrays. For bounds that differ between data sets, sample a share "
            "in (0, 1) and rescale it inside `logdensity`."
        )
    lower, upper = np.full((2, layout.size), [[-np.inf], [np.inf]])
    coordinates = layout.unflatten(np.arange(layout.size))
    for name, entry, part, original in _entries(bounds, coordinates, written, ""):
        indices = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(part)] or [[]])
        indices = indices.astype(int)
        subject = f"`bounds` for {name}" if name else "`bounds`"
        entry = _plain(entry, original, subject)
        box = _read(entry, part, start[indices], _is_sorted(original), subject)
        lower[indices], upper[indices] = box
    for name, low, high, at in zip(layout.names(), lower, upper, start, strict=True):
        if low == high and np.isfinite(low):
            if abs(at - low) > 1e-6 * abs(low):
                warn(f"{name} is held at {low:g} by its `bounds`, and not at its start, {at:g}.")
        elif not low < high:
            raise ValueError(
                f"`bounds` for {name} are ({low:g}, {high:g}): put the lower bound first, "
                "and below the upper."
            )
    if (lower == upper).all():
        raise ValueError("`bounds` hold every parameter fixed, so there is nothing to sample.")
    return Bounds(tuple(lower.tolist()), tuple(upper.tolist()))


def _entries(bounds: Any, tree: PyTree, written: PyTree, path: str) -> list[tuple[Any, ...]]:
    """Each entry of a nested dict, with its name and the part of the position that it bounds."""
    children, found = fields(tree), []
    if isinstance(children, Mapping):
        bounds = _by_name(bounds, list(children))
    if not isinstance(bounds, Mapping):
        return [] if bounds is None else [(path, bounds, tree, written)]
    if not isinstance(children, Mapping):
        raise ValueError(
            f"`bounds` names {list(bounds)}, but {path or 'the position'} has no names. "
            "Pass (lower, upper)."
        )
    for key, entry in bounds.items():
        if key not in children:
            raise ValueError(
                f"`bounds` names {key!r}, which is not in {path or 'the position'}. "
                f"Its names are {list(children)}."
            )
        name = f"{path}.{key}" if path else str(key)
        found += _entries(entry, children[key], fields(written)[key], name)
    return found


def _by_name(bounds: Any, names: list[Any]) -> Any:
    """A table of bounds as a dict, and so too a pair of sides that have the position's names."""

    def named(side: Any) -> Any:
        table = fields(side)
        return table if isinstance(table, Mapping) and set(table) & set(names) else None

    if is_pandas(bounds, "DataFrame"):
        rows = bounds if set(bounds.index) & set(names) else bounds.T
        return {name: tuple(row) for name, row in rows.iterrows()}
    if not isinstance(bounds, tuple | list) or len(bounds) != 2 or not any(map(named, bounds)):
        return named(bounds) if is_pandas(bounds, "Series") and named(bounds) else bounds
    sides = [named(side) or dict.fromkeys(names, side) for side in bounds]
    return {name: (sides[0].get(name), sides[1].get(name)) for name in {**sides[0], **sides[1]}}


def _plain(entry: Any, start: PyTree, subject: str) -> Any:
    """An entry in plain numbers, in the unit of the start, or else in one that it all shares."""
    theirs = [unit for unit in map(unit_of, jax.tree.leaves(entry)) if unit is not None]
    unit, *others = units(start) or [None]
    alike = all(other == unit for other in others)
    if theirs and not (alike and (unit is not None or len(set(theirs)) == 1)):
        raise ValueError(
            f"{subject} are in {' and '.join(dict.fromkeys(map(str, theirs)))}, but the start has "
            "no one unit to turn them into. Give them as plain numbers, in the model's units."
        )
    return jax.tree.map(lambda v: given(v, "bounds", unit) if hasattr(v, "shape") else v, entry)


def _is_sorted(tree: PyTree) -> bool:
    """Whether the position is written in the order of its coordinates. JAX sorts a dict's keys."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dict) or is_dataclass(node))
    return all(
        (is_dataclass(node) or list(node) == sorted(node))
        and _is_sorted(list(fields(node).values()))
        for node in nodes
        if isinstance(node, dict) or is_dataclass(node)
    )


def _numbers(value: Any, missing: float) -> np.ndarray:
    array = np.array(value, object)
    return np.where(np.equal(array, None), missing, array).astype(np.float64)  # type: ignore[call-overload]


def _as_sides(entry: Any, part: PyTree) -> Box | None:
    """Read (lower, upper), each of which broadcasts to every leaf."""
    try:
        sides = [_numbers(*side) for side in zip(entry, (-np.inf, np.inf), strict=True)]
        shapes = [leaf.shape for leaf in jax.tree.leaves(part)]
        return np.array(
            [np.concatenate([np.broadcast_to(side, s).ravel() for s in shapes]) for side in sides]
        )
    except (TypeError, ValueError):
        return None


def _as_pairs(entry: Any, size: int) -> Box | None:
    """Read one (low, high) for each coordinate."""
    try:
        lows, highs = zip(*((None, None) if pair is None else pair for pair in entry), strict=True)
        box = np.array([_numbers(lows, -np.inf), _numbers(highs, np.inf)])
    except (TypeError, ValueError):
        return None
    return box if box.shape == (2, size) else None


def _read(entry: Any, part: PyTree, start: np.ndarray, in_order: bool, subject: str) -> Box:
    if hasattr(entry, "lb") and hasattr(entry, "ub"):  # scipy.optimize.Bounds
        sides = _as_sides((entry.lb, entry.ub), start)
        by_coordinate, box = np.size(entry.lb) > 1, sides
    else:
        sides, pairs = _as_sides(entry, part), _as_pairs(entry, len(start))
        # Sides that do not fit each leaf may still have a number for each coordinate.
        flat = _as_sides(entry, start) if sides is None else sides
        box = flat if pairs is None else _choose(entry, flat, pairs, start, subject, sides is None)
        by_coordinate = box is not sides
    if box is None:
        raise ValueError(
            f"{subject} must be (lower, upper), each a number or an array of the parameter's "
            f"shape, or a list of {len(start)} (low, high) pairs, not {entry!r}."
        )
    if by_coordinate and not in_order and (box != box[:, :1]).any():
        raise ValueError(
            f"{subject} go by position, but the parameters are in a dict, which JAX puts in "
            "alphabetical order. Give the bounds by name too: {name: (lower, upper), ...}."
        )
    return box


def _holds(box: Box, other: Box, start: np.ndarray) -> bool:
    """Equal bounds may be a start that lies on a bound of the `other` reading, if that has any."""
    low, high = box
    fixed = (low == high) & ~(other[0] < other[1]).all()
    return bool((fixed | ((low < high) & ~(start <= low) & ~(start >= high))).all())


def _choose(
    entry: Any, sides: Box | None, pairs: Box, start: np.ndarray, subject: str, two_leaves: bool
) -> Box:
    """With two coordinates, [[a, b], [c, d]] can be read either way."""
    if sides is None or np.array_equal(sides, pairs):
        return pairs if sides is None else sides
    of_tuples = all(pair is None or isinstance(pair, tuple) for pair in entry)
    in_sides, in_pairs = _holds(sides, pairs, start), _holds(pairs, sides, start)
    if isinstance(entry, tuple) and not of_tuples and not two_leaves:
        return sides  # the form that always means (lower, upper)
    if in_sides != in_pairs:
        return sides if in_sides else pairs
    as_pairs = two_leaves or (of_tuples and not isinstance(entry, tuple))
    box, other = (pairs, sides) if as_pairs else (sides, pairs)
    if in_sides:

        def spelled(box: Box) -> str:
            return f"({box[0].tolist()}, {box[1].tolist()})"

        def meaning(box: Box) -> str:
            return " and ".join(f"({low:g}, {high:g})" for low, high in box.T)

        remedy = (
            f"To say so, write the tuple (lower, upper) = {spelled(box)}. For {meaning(other)}, "
            f"write {spelled(other)}."
        )
        if two_leaves:
            remedy = f"To say so, or to mean {meaning(other)}, give them by name."
        warn(
            f"{subject} can be read in two ways, and were taken to mean the intervals "
            f"{meaning(box)}. {remedy}"
        )
    return box
