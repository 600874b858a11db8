"""Find vector fields along which the density changes least, from its slopes.

In a funnel, the log-scale can go far if the other parameters are scaled with it. Such a field v
nearly conserves the mass: v . grad log p + div v is about 0. That is linear in the settings of v,
so least squares finds the field that does it best while one parameter, its driver, rises at unit
speed. Points are a walk's w.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from rcadjax.posterior.moves.walk import Flows

Evaluate = Callable[[np.ndarray], np.ndarray]  # the log-density at each row

_DRIVERS = 4  # coordinates that get fields
_LENGTH, _RIDGE = 0.05, 8.0  # of a difference; and the points that a setting of 0 is worth
# A wall is sought at these depths, for a fall in the log-density that drowns every other term.
_DEPTHS, _FALL = np.geomspace(1, 1000, 31), 1e10
# The points on it: at least, and for each coordinate; the least of their scatters; and the slope
# that each counts as, which leaves the ridge to settle only what the wall does not.
_POINTS, _POINTS_EACH, _CLOSEST, _STEEPEST = 64, 5, 0.01, 1e4
_WILD = 10  # times the usual slope, beyond which one counts as no more in a straight line
_ROWS, _DOUBLINGS, _SCALINGS = 512, 24, 0.2
_LONGEST, _SHORTEST = 5.0, 0.5  # times the sd along a field, of which 2.4 is best on a Gaussian


class Surveyed(NamedTuple):
    """Points, with the slopes of the log-density there."""

    w: np.ndarray
    slopes: np.ndarray
    weights: np.ndarray

    def rows(self, rows: np.ndarray) -> "Surveyed":
        return Surveyed(*(array[rows] for array in self))


class Field(NamedTuple):
    """dw/dt = shifts + rates w + shears w[source]."""

    shifts: np.ndarray
    rates: np.ndarray
    shears: np.ndarray
    source: int = 0
    driver: int = 0

    def change(self, points: Surveyed) -> np.ndarray:
        """The rate at which it changes the log of the mass around each point."""
        velocity = self.shifts + self.rates * points.w + self.shears * points.w[:, [self.source]]
        return (velocity * points.slopes + self.rates).sum(1)

    def over(self, times: np.ndarray) -> Flows:
        """The map that it makes in each of these times: a tiny step, doubled over and over."""
        shifts, logs, shears = (np.outer(times * 2.0**-_DOUBLINGS, row) for row in self[:3])
        scales, k, each = np.exp(logs), [self.source], np.ones(len(times), np.int32)
        for _ in range(_DOUBLINGS):
            shifts = (scales + 1) * shifts + shears * shifts[:, k]
            scales, shears = scales**2, shears * (scales + scales[:, k])
        rates = np.outer(each, self.rates * self.shifts[self.driver])
        return Flows(scales, shears, shifts, self.source * each, self.driver * each, rates)


def _along_axes(w: np.ndarray, lengths: np.ndarray, evaluate: Evaluate) -> np.ndarray:
    """With each coordinate of each row moved by each length. Shaped (rows, lengths, d)."""
    shape, d = (len(w), len(lengths), w.shape[1]), w.shape[1]

    def at(numbers: np.ndarray) -> np.ndarray:
        row, length, axis = np.unravel_index(numbers, shape)
        points = w[row]
        points[np.arange(len(row)), axis] += lengths[length]
        return evaluate(points)

    numbers = np.arange(np.prod(shape))
    parts = np.array_split(numbers, 1 + len(numbers) * d // 2**20)
    return np.concatenate([at(part) for part in parts]).reshape(shape)


def measured(w: np.ndarray, evaluate: Evaluate) -> Surveyed:
    """By central differences, which are exact across a Gaussian neck however narrow it is."""
    ahead, behind = _along_axes(w, np.array([_LENGTH, -_LENGTH]), evaluate).swapaxes(0, 1)
    slopes = (ahead - behind) / (2 * _LENGTH)
    return Surveyed(w, slopes, np.ones(len(w))).rows(np.isfinite(slopes).all(1))


def drivers(w: np.ndarray, slopes: np.ndarray) -> Iterator[tuple[int, float]]:
    """The parameters that set how far the slopes are from a Gaussian's, each with its influence."""
    (count, d), usual, w = w.shape, np.median(np.abs(slopes), 0), w - w.mean(0)
    tamed = slopes.clip(-_WILD * usual, _WILD * usual)
    left = slopes - tamed.mean(0) - w @ np.linalg.lstsq(w, tamed)[0]
    both = np.log(np.abs(left) + usual / 4 + 1e-30), np.hstack([w, np.abs(w - np.median(w, 0))])
    sizes, causes = ((one - one.mean(0)) / (one.std(0) + 0.1) for one in both)
    for _ in range(_DRIVERS):
        explained = ((causes.T @ sizes / count) ** 2).sum(1)
        if explained[best := int(explained.argmax())] < (2 * d + 20) / count:  # as chance does
            return
        yield (driver := best % d), explained[best]
        sizes = sizes - causes[:, driver::d] @ np.linalg.lstsq(causes[:, driver::d], sizes)[0]


def fitted(points: Surveyed, driver: int, source: int | None, anchored: bool = False) -> Field:
    """With shears from any `source`, which itself stays still if it is `anchored`."""
    w, weights, others = points.w, points.weights[:, None], 1 - np.eye(points.w.shape[1])
    source, sheared = (driver, 0) if source is None else (source, others[source])
    slopes, free = points.slopes * weights, others[driver] * others[source if anchored else driver]
    parts = slopes, w * slopes + weights, w[:, [source]] * slopes * sheared
    terms = np.hstack([part * free for part in parts])
    gram = terms.T @ terms
    gram += np.diag(_RIDGE + 1e-12 * np.diag(gram))
    shifts, rates, shears = np.linalg.solve(gram, -terms.T @ slopes[:, driver]).reshape(3, -1)
    return Field(shifts + 1 - others[driver], rates, shears, source, driver)


def sources(points: Surveyed, driver: int) -> list[int]:
    """Every parameter, in order of what its shears promise to add to a field that has none."""
    w, others = points.w, 1 - np.eye(points.w.shape[1])
    slopes = points.slopes * points.weights[:, None]
    left = points.weights * fitted(points, driver, None).change(points)
    promise = ((w.T * left) @ slopes) ** 2 / (w.T**2 @ slopes**2 + 1e-30)
    return np.argsort(-(promise * others @ others[driver])).tolist()


def _walls(w: np.ndarray, evaluate: Evaluate) -> Iterator[tuple[int, float]]:
    """Each parameter along which the log-density falls exponentially, and where; nearest first."""
    depths = np.outer([-1, 1], _DEPTHS)
    falls = -np.median(_along_axes(w, depths.ravel(), evaluate), 0).reshape(*depths.shape, -1)
    before, after = falls[:, :-1], falls[:, 1:]
    crossed = (before < _FALL) & (after >= _FALL) & (after > 10 * before) & np.isfinite(after)
    for rung, way, driver in np.argwhere(crossed.swapaxes(0, 1))[: 2 * _DRIVERS]:
        yield int(driver), depths[way, rung + 1]


def _in_neck(far: Surveyed, driver: int, ranked: list[int], depth: float) -> Field | None:
    """From points on a wall. It is a neck's if a field conserves the mass there by shrinking.

    A hierarchy may be shrunk about its mean, or together with it. Only the first leads out of the
    neck, so the best of the other `ranked` sources is held still if it can be.
    """
    steepness = np.abs(far.slopes[:, driver])
    far = far._replace(weights=1 / np.hypot(1, steepness / _STEEPEST))
    for anchor in (*[source for source in ranked if source != driver][:1], None):
        field = fitted(far, driver, anchor, anchored=True)
        conserved = np.sum(np.abs(field.change(far)) < steepness / 1000)
        if conserved > _count(far) / 2 and -depth * field.rates.sum() > np.log(_FALL) / 4:
            return field
    return None


def _count(points: Surveyed) -> int:
    """Of those that are put on a wall."""
    return max(_POINTS, _POINTS_EACH * points.w.shape[1])


def candidates(
    points: Surveyed, evaluate: Evaluate, rng: np.random.Generator
) -> Iterator[tuple[Field, float, float]]:
    """For the bulk of these particles, and for each neck: a field, the sd along it, its worth."""
    if len(points.w) < _POINTS:
        return
    w, norms, d = points.w, np.linalg.norm(points.slopes, axis=1), points.w.shape[1]
    points = points._replace(weights=1 / np.hypot(1, norms / (np.median(norms) + 1e-30)))

    def judged(field: Field, served: Surveyed, influence: float) -> tuple[Field, float, float]:
        spread = w[:, field.driver].std() + 1e-30
        sd = min(0.67 / np.median(np.abs(field.change(served))), spread)
        return field, sd, (influence * sd / spread) ** 0.5

    influences = dict(drivers(w, points.slopes))
    walls = list(_walls(rng.normal(np.median(w, 0), 0.5, (3, d)), evaluate))
    ranked = {driver: sources(points, driver) for driver in {*influences, *dict(walls)}}
    for driver, (source, *_) in sorted(ranked.items()):
        field = fitted(points, driver, source)  # a wall shows a scale that others may have hidden
        yield judged(field, points, influences.get(driver, field.rates @ field.rates))
    # Particles are too few in a neck to say where it lies. So points are put far beyond the
    # outermost, which its field must serve most exactly, and scattered by many amounts.
    scatters = np.geomspace(1, _CLOSEST, _count(points))[:, None]
    for driver, depth in walls:
        outermost = points.rows((depth * w[:, [driver]]).argmax(0))
        centre = np.where(np.arange(d) == driver, np.median(w[:, driver]) + depth, outermost.w)
        far = measured(rng.normal(centre, scatters), evaluate)
        if neck := _in_neck(far, driver, ranked[driver], depth):
            yield judged(neck, outermost, max(influences.get(driver, 0), 1))


def table(found: list[tuple[Field, float, float]], d: int, rng: np.random.Generator) -> Flows:
    """From any `candidates`. Some rows just scale, to bring a particle back from a heavy tail."""
    scaling = Field(np.zeros(d), np.ones(d), np.zeros(d))
    found = [*found, (scaling, 0.5 / d**0.5, _SCALINGS * sum(worth for *_, worth in found) or 1)]
    fields, sds, worth = zip(*found, strict=True)
    counts = rng.multinomial(_ROWS, np.divide(worth, sum(worth)))
    parts = [
        field.over(sd * _LONGEST * (_SHORTEST / _LONGEST) ** rng.random(count))
        for field, sd, count in zip(fields, sds, counts, strict=True)
    ]
    order = rng.permutation(_ROWS)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *parts)
