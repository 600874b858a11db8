"""With no Metropolis test, particles pass through a wall. Notice that, and say where it is."""

import numpy as np

from rcadjax.density import axes as linear
from rcadjax.density.device import relative
from rcadjax.posterior.problem import roughness
from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.unadjusted import step_size
from rcadjax.posterior.unadjusted.state import Measuring
from rcadjax.results.outcome import Point

_DEPTH = 30.0  # below every exact draw, and by d more: a value so low is a penalty, not a tail
# The share of steps that may meet NaN, which may be only a solver that fails in a tail or a slab.
_MOST_NAN_AT_A_WALL, _MOST_NAN = 0.02, 0.05


def floor(values: np.ndarray, d: int) -> float:
    """The log-density below which a particle is beyond a wall, given those of exact draws."""
    return float(values.min()) - _DEPTH - d


def locate(problem: Problem, now: Measuring, y: np.ndarray) -> Point | None:
    """A point with no finite value, among those that a step from `y` differenced."""
    fd_step = roughness.difference(now.search.noise, problem.tolerance)
    shifts = fd_step * now.frame.axis(np.arange(problem.dimension))
    x = problem.positions(now.frame.centre + now.frame.stretch(y) + np.vstack([shifts, -shifts]))
    values = relative(problem.evaluate_raw(x), 0, 0)
    found = np.flatnonzero(~np.isfinite(values))[:1]
    return Point(x[found], values[found]) if len(found) else None


def diagnose(problem: Problem, now: Measuring, values: np.ndarray, share: float) -> str:
    """Why particles with these `values` cannot be trusted, given the `share` of invalid steps."""
    u, lowest, seen, names = now.u, now.floor, problem.seen, problem.layout.names()
    x = problem.positions(u[~(values > lowest)])
    raw = problem.evaluate_raw(x) if len(x) else np.zeros(0)
    # A divergence also ends far down, but on a slope. A penalty is flat, and counts as a wall.
    _, which, counts = np.unique(raw, return_inverse=True, return_counts=True)
    # So does any slope that particles still reach after the step has been cut far below its first.
    cautious = now.step_size < step_size.first(problem.method, len(u[0]), problem.tolerance) / 10
    impossible = np.flatnonzero((raw < 0) & (np.isinf(raw) | (counts[which] > 2) | cautious))
    if len(impossible):
        example = Point(x, raw).rows(impossible[:1])
        seen = problem.seen = seen.replace(
            invalid=example, num_invalid=max(seen.num_invalid, len(impossible))
        )
    if seen.invalid is None or (share < problem.tolerance / 10 and not len(impossible)):
        return seen.describe(names) if share > _MOST_NAN else ""

    # At a wall in one parameter, moving it alone to that point and on past it stays invalid.
    ends = np.array([now.exact.x[0], seen.invalid.x[0]], np.float64)
    sound, invalid = problem.bounds.unconstrain(ends, np)
    way, walled = invalid - sound, np.arange(problem.dimension)
    for distance in (1.0, 1.5, 3.0):
        if len(walled):
            walled = walled[
                ~(problem.evaluate(sound + distance * linear.rows(way, walled)) > lowest)
            ]
    if seen.fault and share < (_MOST_NAN_AT_A_WALL if len(walled) else _MOST_NAN):
        return ""
    remedy = 'Use method="auto", which is exact at any wall'
    if not len(walled):
        return f"{seen.describe(names)}. Particles pass into that region. {remedy}"
    return (
        f"{seen.describe(names)}. It ends at a wall in "
        f"{', '.join(problem.name(i) for i in walled[:5])}, which particles cross; if that is a "
        f"limit of the parameter, declare it in `bounds`. Or {remedy[0].lower()}{remedy[1:]}"
    )
