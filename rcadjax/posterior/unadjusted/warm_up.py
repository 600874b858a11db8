"""Before a named method, the exact kernel fits an affine frame and spreads the particles out."""

import numpy as np

from rcadjax.density import axes as linear
from rcadjax.posterior.adapt import cost, learn
from rcadjax.posterior.adapt.state import Learning
from rcadjax.posterior.checks import evidence
from rcadjax.posterior.problem.problem import Problem, Unconverged
from rcadjax.posterior.search import novelty, peaks
from rcadjax.posterior.search.state import Search
from rcadjax.posterior.unadjusted import measure, step_size, walls
from rcadjax.posterior.unadjusted.chains import Chains
from rcadjax.posterior.unadjusted.state import Measuring
from rcadjax.results.outcome import Evidence, Point


def check_passable(problem: Problem, search: Search) -> None:
    if len(kept := peaks.for_frames(problem, search)) < 2:
        return
    first, second = kept[:2]
    way = second.top[None], np.array([second.height]), first.top[None], [first.axes]
    if novelty.dips(problem, *way)[0] >= peaks.IMPASSABLE:
        name = problem.name(np.abs((second.top - first.top) / linear.spread(first.axes)).argmax())
        raise Unconverged(
            f"the target has {len(kept)} modes, apart in {name}, and {problem.method} cannot move "
            'between them. Use method="auto", or `bounds` that hold one of them'
        )


def advance(problem: Problem, now: Learning) -> Learning | Measuring:
    now, case, left = learn.sweep_and_judge(problem, now)
    if not now.search.finished:
        return now
    if not left or (now.is_fitted and now.steps >= 2 * cost.FEWEST_SWEEPS):
        found = evidence.UNSETTLED if left else evidence.estimate(case, now.search.noise)
        return _hand_over(problem, now, found)
    return (
        learn.adapt(problem, now) if left > cost.FEWEST_SWEEPS and case.window.sweeps >= 3 else now
    )


def _hand_over(problem: Problem, now: Learning, found: Evidence) -> Measuring:
    valid = np.flatnonzero(np.isfinite(now.particles.value))
    exact = Point(np.asarray(now.particles.x), now.outputs.values).rows(valid)
    u = problem.bounds.unconstrain(exact.x.astype(np.float64), np)
    y = np.asarray(now.particles.y)[np.resize(valid, problem.num_particles)]
    normals = problem.rng().standard_normal((3, *y.shape)).astype(y.dtype)
    velocities = normals[1:] if problem.method.endswith("_u") else (None, None)
    # Any memory gives an unbiased flux. This one is close.
    memory = y * (problem.surrogate is None) if problem.method.startswith("rcad") else None
    return Measuring(
        search=now.search,
        frame=now.frame,
        step_size=step_size.first(problem.method, problem.dimension, problem.tolerance),
        chains=problem.place(Chains(y, velocities[0], memory, normals[0], velocities[1])),
        window=measure.empty_window(problem),
        exact=exact,
        floor=walls.floor(exact.values + problem.bounds.constrain(u, np)[1], problem.dimension),
        evidence=found,
        steps=now.steps,
        warm_up=problem.spent,
    )
