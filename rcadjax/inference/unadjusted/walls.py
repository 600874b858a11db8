"""With no Metropolis test, particles pass through a wall. Notice that, and say where it is."""

import numpy as np

from rcadjax.density.device import relative
from rcadjax.frames import axes as linear
from rcadjax.inference.problem import invalid, roughness
from rcadjax.inference.problem.problem import Problem
from rcadjax.inference.state import Run
from rcadjax.inference.unadjusted import step_size
from rcadjax.results.outcome import Point

_DEPTH = 30.0  # below every exact draw, and by d more: a value so low is a penalty, not a tail
# The share of steps that may meet NaN, which may be only a solver that fails in a tail or a slab.
_MOST_NAN_AT_A_WALL, _MOST_NAN = 0.02, 0.05


def floor(problem: Problem, run: Run) -> float:
    """The log-density below which a particle is beyond a wall."""
    assert run.particles is not None and run.frame is not None
    values = np.asarray(run.particles.value)
    lowest = values.min(where=np.isfinite(values), initial=0) + run.frame.offset
    return float(lowest) - _DEPTH - problem.dimension


def locate(problem: Problem, run: Run, y: np.ndarray) -> Run:
    """Keep the point, among those that a step from `y` differenced, that has no finite value."""
    assert run.frame is not None
    fd_step = roughness.difference(run.roughness, problem.tolerance)[0]
    shifts = fd_step * run.frame.axis(np.arange(problem.dimension))
    x = problem.positions(run.frame.centre + run.frame.stretch(y) + np.vstack([shifts, -shifts]))
    values = relative(problem.evaluate_raw(x), 0, 0)
    found = np.flatnonzero(~np.isfinite(values))[:1]
    return run.replace(invalid=Point(x[found], values[found])) if len(found) else run


def diagnose(problem: Problem, run: Run, u: np.ndarray, values: np.ndarray, share: float) -> str:
    """Why particles at `u` cannot be trusted, given the `share` of steps with no finite flux."""
    assert run.measuring is not None and run.fingerprint is not None
    lowest = run.measuring.floor
    x = problem.positions(u[~(values > lowest)])
    raw = problem.evaluate_raw(x) if len(x) else np.zeros(0)
    # A divergence also ends far down, but on a slope. A penalty is flat, and counts as a wall.
    _, which, counts = np.unique(raw, return_inverse=True, return_counts=True)
    # So does any slope that particles still reach after the step has been cut far below its first.
    cautious = run.step_size < step_size.first(problem.method, len(u[0]), problem.tolerance) / 10
    impossible = np.flatnonzero((raw < 0) & (np.isinf(raw) | (counts[which] > 2) | cautious))
    if len(impossible):
        run = run.replace(
            invalid=Point(x[impossible[:1]], raw[impossible[:1]]),
            num_invalid=max(run.num_invalid, len(impossible)),
        )
    elif run.invalid is None or share < problem.tolerance / 10:
        return invalid.describe(problem, run) if share > _MOST_NAN else ""
    assert run.invalid is not None and run.fingerprint is not None

    # At a wall in one parameter, moving it alone to that point and on past it stays invalid.
    sound, walled = run.fingerprint.u[0], np.arange(problem.dimension)
    way = problem.bounds.unconstrain(run.invalid.x[0].astype(np.float64), np) - sound
    for distance in (1.0, 1.5, 3.0):
        if len(walled):
            walled = walled[
                ~(problem.evaluate(sound + distance * linear.rows(way, walled)) > lowest)
            ]
    if not run.invalid.values[0] < 0 and share < (
        _MOST_NAN_AT_A_WALL if len(walled) else _MOST_NAN
    ):
        return ""
    remedy = 'Use method="auto", which is exact at any wall'
    if not len(walled):
        return f"{invalid.describe(problem, run)}. Particles pass into that region. {remedy}"
    return (
        f"{invalid.describe(problem, run)}. It ends at a wall in "
        f"{', '.join(problem.name(i) for i in walled[:5])}, which particles cross; if that is a "
        f"limit of the parameter, declare it in `bounds`. Or {remedy[0].lower()}{remedy[1:]}"
    )
