"""What a run keeps of the points that it has evaluated, apart from its particles."""

import dataclasses

import numpy as np

from rcadjax.base import AnyArray, Replaceable
from rcadjax.density.host.audits import is_valid
from rcadjax.results.outcome import Point

_KEPT_A_BATCH, _KEPT = 16, 256
_FAR_BELOW = 10.0  # the highest log-density
_MOST_NAMES = 20


def joined(*points: Point | None) -> Point | None:
    if not (found := list(filter(None, points))):
        return None
    return Point(np.vstack([p.x for p in found]), np.concatenate([p.values for p in found]))


def _with_some(
    kept: Point | None, x: AnyArray, values: np.ndarray, chosen: AnyArray
) -> Point | None:
    """With a few of the chosen rows. Those in the middle make way for them."""
    if len(rows := np.flatnonzero(chosen)):
        new = Point(np.asarray(x), values).rows(rows[:: -(-len(rows) // _KEPT_A_BATCH)])
        kept = joined(kept, new.rows(np.isfinite(new.x).all(1)))
    if kept is not None and len(kept.x) > _KEPT:
        kept = kept.rows(np.r_[: _KEPT // 2, -_KEPT // 2 : 0])
    return kept if kept and len(kept.x) else None


@dataclasses.dataclass(frozen=True)
class Seen(Replaceable):
    highest: Point | None = None  # for a run that stops before it has found the best fit
    walls: Point | None = None  # the first and last invalid points, to know the model again
    invalid: Point | None = None  # one of those that a particle met
    num_invalid: int = 0  # particle steps that met one
    num_divergences: int = 0
    far: Point | None = None  # the first and last low points of the searches, likewise

    def after(self, x: AnyArray, values: np.ndarray, walled: np.ndarray, far: bool) -> "Seen":
        """`x` is fetched only if it is needed. `walled` marks the rows that are surely invalid."""
        highest, valid = self.highest, is_valid(values)
        best = np.where(valid, values, -np.inf).argmax()
        if valid[best] and (highest is None or values[best] > highest.values[0]):
            highest = Point(np.asarray(x), values).rows([best])
        low = valid & (values < (-np.inf if highest is None else highest.values[0] - _FAR_BELOW))
        return self.replace(
            highest=highest,
            walls=_with_some(self.walls, x, values, walled),
            far=_with_some(self.far, x, values, low & far),
        )

    @property
    def fault(self) -> Point | None:
        """A NaN or +inf. A -inf is the user's own way to say that a point is impossible."""
        return None if self.invalid is None or self.invalid.values[0] < 0 else self.invalid

    def meeting(self, count: int, example: Point) -> "Seen":
        """After so many more invalid values. The first fault is the example that is kept."""
        seen = self.replace(invalid=example, num_invalid=self.num_invalid + count)
        better = count and (self.invalid is None or (seen.fault and not self.fault))
        return seen if better else seen.replace(invalid=self.invalid)

    def describe(self, names: list[str]) -> str:
        message = f"the log-density gave no usable value in {self.num_invalid:,} particle steps"
        if self.invalid is None:
            return message
        shown = [f"{name} = {x:.6g}" for name, x in zip(names, self.invalid.x[0], strict=True)]
        place = ", ".join(shown[:_MOST_NAMES]) + ", ..." * (len(shown) > _MOST_NAMES)
        return f"{message}, such as {self.invalid.values[0]} at {place}"
