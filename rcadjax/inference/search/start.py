"""The first stage: climb from the start, and say why if the target has no distribution."""

import contextlib

import jax
import numpy as np

from rcadjax.density.device import IMPOSSIBLE
from rcadjax.inference.checks import rounding
from rcadjax.inference.problem.problem import Problem
from rcadjax.inference.search import ascent, seams
from rcadjax.inference.search import climb as climbs
from rcadjax.inference.state import Fingerprint, Run, Search, Stage


def _cause(problem: Problem, value: float) -> str:
    if value < 0:
        return (
            f"any value of {IMPOSSIBLE:g} or less, such as a floor, counts as zero density. Start "
            "where the log-density is finite and above that"
        )
    for path, leaf in jax.tree.leaves_with_path(problem.args):
        with contextlib.suppress(TypeError, ValueError):  # it holds no numbers
            if count := np.isnan(np.asarray(leaf, np.float64)).sum():
                name = f"`args{jax.tree_util.keystr(path)}`"
                return f"{name} holds NaN in {count:,} of its entries. Drop or fill those data"
    return "start where it is finite, and look for NaN in the model's data"


def _begin(problem: Problem, run: Run) -> Run:
    start = problem.start if run.origins is None else run.origins
    values = problem.evaluate(start)
    best = int(values.argmax())
    if not np.isfinite(values[best]):
        x = problem.positions(start[:1])
        value = problem.evaluate_raw(x)[0]
        cause = rounding.lost_values(problem, x) or _cause(problem, value)
        raise ValueError(
            f"`logdensity` is {value} at `initial_position`. {cause[0].upper()}{cause[1:]}."
        )
    draws = problem.rng(run.tick).standard_normal((climbs.NUM_DRAWS, problem.dimension))
    climb = climbs.begin(start[best], values[best], problem.precision, draws)
    fingerprint = Fingerprint(start[best : best + 1], values[best : best + 1])
    return run.replace(
        search=Search(climb, float(values[best])), fingerprint=fingerprint, origins=None
    )


def advance(problem: Problem, run: Run) -> Run:
    """One round of the climb."""
    if run.search is None:
        return _begin(problem, run)
    search, ending = ascent.advance(problem, run.search)
    if ending is None:
        return run.replace(search=search)
    if ending.rising:
        raise ValueError(f"{ending.fault}.")
    if obstacle := ending.fault or ascent.degenerate(problem, search.climb.best_axes):
        return run.give_up(obstacle)
    peak = ascent.peak(problem, search.climb)
    ascent.check_resolution(problem, peak.centre, peak.axes)
    run = run.replace(
        stage=Stage.SEARCH,
        search=None,
        peaks=(peak,),
        roughness=float(search.climb.noise),
        obstacle="the search for modes had not finished",
    )
    return (not run.seam_moves and seams.moved(problem, run)) or run
