"""Faults of a host model that no single value shows, found by evaluating a few points again."""

import dataclasses
from collections.abc import Callable

import numpy as np

from rcadjax.density.device import IMPOSSIBLE
from rcadjax.density.host.calls import Request
from rcadjax.density.named import has_labels

_HARMLESS = 0.25  # the change that a solver may make when it steps a whole batch together
_FAR = 0.05  # the same, as a share of a value that lies far from the mass
_ROUNDING = 1e-5  # relative, for a model that works in float32
_REPEATS, _COPIES = 8, 32


def is_valid(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values > IMPOSSIBLE)


def _differs(value: float, other: float, harmless: float = _HARMLESS, slack: float = 0) -> bool:
    return abs(value - other) > harmless + (_ROUNDING + slack) * abs(other)


@dataclasses.dataclass(frozen=True)
class Audit:
    """Of one batch that has been evaluated. A sound model pays an evaluation for each check."""

    evaluate: Callable[[Request], np.ndarray]
    batch: Request
    values: np.ndarray
    vectorized: bool

    def _at(self, rows: list[int], with_pandas: bool = False) -> float:
        request = Request(self.batch.layout, self.batch.points[rows], True, False, with_pandas)
        return float(self.evaluate(request)[0])

    def _beyond_noise(self, row: int, gap: float) -> bool:
        return bool(abs(gap) > 5 * np.ptp([self._at([row]) for _ in range(_REPEATS)]))

    def _mixed(self, row: int, alone: float, together: float) -> ValueError:
        return ValueError(
            f"With `vectorized=True`, a row's value depends on the other rows: at "
            f"{self.batch.show(row)} it is {alone:.6g} alone and {together:.6g} in a batch. Give "
            "each sum, mean or any an `axis=` that leaves out the first, and use np.where for `if`."
        )

    def check_value(self, near_the_mass: bool = False) -> None:
        """The row is not the best one, at which a fault may happen to cancel."""
        if not len(valid := np.flatnonzero(is_valid(self.values))):
            return
        row = int(valid[np.argsort(self.values[valid])[len(valid) // 4]])
        value, alone = self.values[row], self._at([row])
        if self.vectorized and _differs(value, alone) and self._beyond_noise(row, value - alone):
            if near_the_mass or _differs(value, alone, slack=_FAR):
                raise self._mixed(row, alone, value)
            # Copies of a point leave a solver's steps as they are, but add up in a sum.
            if _differs(copied := self._at([row] * _COPIES), alone):
                raise self._mixed(row, alone, copied)
        if has_labels(self.batch.layout.structure):
            self._check_labels(row, alone)

    def _check_labels(self, row: int, ours: float) -> None:
        """Our stand-in for a Series has no say in pandas' own methods, such as `frame @ p`."""
        theirs = self._at([row], with_pandas=True)
        if _differs(theirs, ours, harmless=1e-3) and self._beyond_noise(row, theirs - ours):
            kind = "DataFrame" if self.vectorized else "Series"
            raise ValueError(
                f"The model gives {theirs:.6g} for a pandas {kind}, but {ours:.6g} for the numbers "
                "that it is given, whose labels pandas does not match. Keep all labels in the "
                f"start's order, or begin the model with `p = pd.{kind}(p.to_dict())`."
            )

    def check_invalid(self, sound: np.ndarray) -> None:
        """One bad row must not spoil the rest. Try the invalid row nearest to a `sound` point."""
        invalid, points = np.flatnonzero(~is_valid(self.values)), self.batch.points
        distances = np.abs(points[invalid] - sound) / (np.ptp(points, axis=0) + 1e-300)
        alone = self._at([row := int(invalid[distances.max(1).argmin()])])
        again = self.batch._replace(lenient=True, with_aux=False)
        # A model that fails at random will not do so every time.
        spoiled = (not is_valid(self.evaluate(again))[row] for _ in range(_REPEATS))
        if self.vectorized and is_valid(np.array(alone)) and all(spoiled):
            raise self._mixed(row, alone, self.values[row])
