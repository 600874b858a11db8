"""What a run keeps of the points that it has evaluated, apart from its particles."""

import dataclasses

import numpy as np

from rcadjax.base import AnyArray
from rcadjax.density.device import IMPOSSIBLE
from rcadjax.density.host.audits import is_valid
from rcadjax.results.outcome import Point

_WALLS_A_BATCH, _WALLS = 16, 256


def joined(*points: Point | None) -> Point | None:
    if not (found := list(filter(None, points))):
        return None
    return Point(np.vstack([p.x for p in found]), np.concatenate([p.values for p in found]))


@dataclasses.dataclass(frozen=True)
class Seen:
    highest: Point | None = None  # for a run that stops before it has found the best fit
    walls: Point | None = None  # the first and last invalid points, to know the model again

    def after(self, x: AnyArray, values: np.ndarray, far: bool) -> "Seen":
        """`x` is fetched only if it is needed. NaN at a `far` point may be an exception."""
        highest, walls, valid = self.highest, self.walls, is_valid(values)
        best = np.where(valid, values, -np.inf).argmax()
        if valid[best] and (highest is None or values[best] > highest.values[0]):
            highest = Point(np.asarray(x), values).rows([best])
        if len(rows := np.flatnonzero(values <= IMPOSSIBLE if far else ~valid)):
            new = Point(np.asarray(x), values).rows(rows[:: -(-len(rows) // _WALLS_A_BATCH)])
            walls = joined(walls, new.rows(np.isfinite(new.x).all(1)))
        if walls is not None and len(walls.x) > _WALLS:
            walls = walls.rows(np.r_[: _WALLS // 2, -_WALLS // 2 : 0])
        return Seen(highest, walls if walls is not None and len(walls.x) else None)
