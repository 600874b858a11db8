"""The user's function, called at the rows of a matrix, in whichever process holds it."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rcadjax.base import AnyArray, PyTree
from rcadjax.density.device import as_pair, as_scalar
from rcadjax.density.named import adopt, as_pandas
from rcadjax.density.positions import Layout
from rcadjax.density.values import derived, returned

Tick = Callable[[int], object]  # is told of so many more evaluations
_PARTS = 16  # into which a batch that raises is split


def ignore(_: int) -> None:
    pass


class Request(NamedTuple):
    layout: Layout
    points: np.ndarray
    lenient: bool = False  # a point at which the model raises gets NaN
    with_aux: bool = False
    with_pandas: bool = False  # a labelled position is given as the real thing

    def part(self, rows: np.ndarray) -> "Request":
        return self._replace(points=self.points[rows])

    def show(self, rows: Any = slice(None)) -> str:
        """One point or several, as the model saw them and to every digit."""
        points = self.points[rows]
        with np.printoptions(floatmode="unique"):
            return repr(self.layout.unflatten(points[0] if points.shape[:-1] == (1,) else points))


class Answer(NamedTuple):
    values: AnyArray
    aux: PyTree = None  # with a leading axis; None if not asked for, or if no value is finite


def invalid(count: int) -> Answer:
    return Answer(np.full(count, np.nan))


def blank(like: np.ndarray, count: int) -> np.ndarray:
    """Stands in for a leaf of `aux` at points that have none."""
    rows = np.zeros((count, *like.shape[1:]), like.dtype)
    return rows + np.nan if rows.dtype.kind in "fc" else rows


def check_alike(first: PyTree, second: PyTree) -> None:
    """Refuse two batches of `aux` that could not be joined."""

    def shapes(aux: PyTree) -> Any:
        return [leaf.shape[1:] for leaf in jax.tree.leaves(aux)], jax.tree.structure(aux)

    if shapes(first) != shapes(second):
        shown = [jax.tree.map(lambda leaf: f"shape {leaf.shape[1:]}", a) for a in (first, second)]
        raise ValueError(
            f"`aux` must have one form wherever the log-density is finite, but was {shown[0]} at "
            f"one point and {shown[1]} at another. Fill what is missing with NaN."
        )


def join(answers: Sequence[Answer]) -> Answer:
    values = np.concatenate([answer.values for answer in answers])
    known = [answer.aux for answer in answers if np.isfinite(answer.values).any()]
    if all(aux is None for aux in known):
        return Answer(values)
    for aux in known[1:]:
        check_alike(known[0], aux)

    def filled(answer: Answer) -> PyTree:
        if answer.aux is not None:
            return answer.aux
        return jax.tree.map(lambda leaf: blank(leaf, len(answer.values)), known[0])

    parts = map(filled, answers)
    return Answer(values, jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts))


def _number(value: Any) -> Any:
    is_numeric = isinstance(value, numbers.Number) or hasattr(value, "__array__")
    return as_scalar(returned(value, "logdensity") if is_numeric else value, "logdensity")


def _is_impossible(result: Any) -> bool:
    masked = result is np.ma.masked
    return masked or (isinstance(result, float | np.floating) and not np.isfinite(result))


@dataclasses.dataclass(frozen=True)
class Model:
    function: Callable[..., Any]
    vectorized: bool
    args: tuple[Any, ...] = ()
    has_aux: bool = False

    def __call__(self, request: Request, tick: Tick = ignore) -> Answer:
        if not self.vectorized:
            return self._each(request, tick)
        answer = self._batch(request)
        tick(len(request.points))
        return answer

    def _call(self, request: Request, position: PyTree) -> tuple[Any, PyTree]:
        result = self.function(as_pandas(position) if request.with_pandas else position, *self.args)
        return as_pair(result) if self.has_aux and not _is_impossible(result) else (result, None)

    def _each(self, request: Request, tick: Tick) -> Answer:
        layout, values = request.layout, np.full(len(request.points), np.nan)
        leaves, rows = jax.tree.leaves(layout.unflatten(request.points.copy())), {}
        for i in range(len(values)):
            try:
                position = layout.structure.unflatten([x[i, ...] for x in leaves])
                value, aux = self._call(request, position)
                values[i] = value if isinstance(value, float) else _number(value)
                if request.with_aux and np.isfinite(values[i]):
                    rows[i] = jax.tree.map(lambda leaf: derived(leaf)[None], adopt(aux))
            except Exception as error:
                if not request.lenient:
                    error.add_note(f"The model failed at {request.show(i)}")
                    raise
            tick(1)
        if not rows:
            return Answer(values)
        return join([Answer(values[i : i + 1], rows.get(i)) for i in range(len(values))])

    def _batch(self, request: Request) -> Answer:
        count = len(request.points)
        try:
            values, aux = self._call(request, request.layout.unflatten(request.points.copy()))
        except Exception as error:
            if not request.lenient:
                error.add_note(f"The model failed at {self._culprit(request).show()}")
                raise
            parts = np.array_split(np.arange(count), min(count, _PARTS))
            return join([self._batch(request.part(p)) for p in parts]) if count > 1 else invalid(1)
        if isinstance(values, list):  # its items may each have a unit or a mask
            values = [returned(value, "logdensity") for value in values]
        if _is_impossible(values) and (request.lenient or count == 1):
            return Answer(np.full(count, _number(values)))  # an audit finds any row that is sound
        if isinstance(values, tuple) or np.shape(values) not in ((count,), (count, 1)):
            if request.lenient:
                return invalid(count)
            shown = "a tuple" if isinstance(values, tuple) else f"shape {np.shape(values)}"
            raise ValueError(
                f"With `vectorized=True`, `logdensity` must return shape ({count},) for "
                f"{count} positions, not {shown}. A row's value must not depend on the other rows: "
                "sum with an `axis=` that leaves out the first, and use np.where for `if`."
            )
        values = returned(values, "logdensity").ravel()
        if not request.with_aux or not np.isfinite(values).any():
            return Answer(values)
        aux = jax.tree.map(derived, adopt(aux, series=False))
        for leaf in jax.tree.leaves(aux):
            if leaf.shape[:1] != (count,):
                raise ValueError(
                    f"With `vectorized=True`, each leaf of `aux` needs a row for each of the "
                    f"{count} positions, but one has shape {leaf.shape}."
                )
        return Answer(values, aux)

    def _culprit(self, request: Request) -> Request:
        """Narrow a failing batch by halves, as far as one half fails on its own."""
        rows = np.arange(len(request.points))
        for half in map(request.part, np.array_split(rows, 2)) if len(rows) > 1 else ():
            try:
                self._call(request, request.layout.unflatten(half.points.copy()))
            except Exception:
                return self._culprit(half)
        return request
