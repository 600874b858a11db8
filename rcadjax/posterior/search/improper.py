"""Why a run found no distribution: a start with no value, no fall, or too coarse a dtype."""

import contextlib

import jax
import numpy as np

from rcadjax.base import USE_FLOAT64, AnyArray, namespace
from rcadjax.density import axes as linear
from rcadjax.density.bounds import Bounds
from rcadjax.density.device import IMPOSSIBLE
from rcadjax.posterior.checks import audit
from rcadjax.posterior.problem.problem import Problem, Unconverged
from rcadjax.posterior.proposal.mixture import Component
from rcadjax.posterior.search.climb import Climb


class Rising(Unconverged):
    """The log-density has no upper bound."""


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


def invalid_start(problem: Problem, u: np.ndarray) -> ValueError:
    x = problem.positions(u[None])
    value = problem.evaluate_raw(x)[0]
    cause = audit.lost_values(problem, x) or _cause(problem, value)
    place = "`initial_position`"
    if problem.guessed:
        place = (
            "the middle of the prior or box, and invalid at draws from it. Give `initial_position`"
        )
    return ValueError(f"`logdensity` is {value} at {place}. {cause[0].upper()}{cause[1:]}.")


def _is_coarse(problem: Problem, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    x = problem.positions(np.stack([centre - spread, centre + spread]))
    return np.abs(x[1] - x[0]) < 4 * np.spacing(np.abs(x).max(0))


def unresolved_mass(problem: Problem, climb: Climb) -> float:
    """Laplace's log-mass at a climb whose axes the dtype cannot resolve, and otherwise infinity.

    Deep in a neck its draws all round to the floor, which then seems as wide as they are. The bend
    over a step that the dtype does resolve gives the true width.
    """
    centre, reach = climb.centre, linear.spread(climb.axes)
    if not (coarse := _is_coarse(problem, centre, reach)).any():
        return np.inf
    reach = np.fmax(reach, np.spacing(abs(centre)))
    for _ in range(np.finfo(float).nmant):
        reach = reach * (1 + _is_coarse(problem, centre, reach))
    steps = np.diag(reach)[coarse]
    bends = 2 * climb.value - problem.evaluate(centre + steps) - problem.evaluate(centre - steps)
    return float(climb.value + np.log(reach).sum() - np.log(bends.clip(1, -IMPOSSIBLE)).sum() / 2)


def check_resolution(problem: Problem, component: Component) -> None:
    if (coarse := _is_coarse(problem, component.centre, linear.spread(component.axes))).any():
        x = problem.positions(component.centre[None])
        raise ValueError(
            f"Cannot sample: {problem.layout.dtype} cannot tell apart the likely values of "
            f"{problem.name(coarse.argmax())}, near {x[0, coarse.argmax()]:.9g}. If that is a "
            "bound, check the sign of `logdensity` and that it is proper there. Otherwise centre "
            f"and rescale that parameter.{'' if problem.precision < 1e-10 else f' {USE_FLOAT64}.'}"
        )


def horizon(bounds: Bounds, origin: AnyArray, dtype: np.dtype) -> AnyArray:
    """The size of an unconstrained coordinate beyond which only overflow can be holding it."""
    xp, reach = namespace(origin), 1e14 if dtype == np.float32 else 1e60
    return xp.where(bounds.logarithmic, 1e4, reach * xp.maximum(1, xp.abs(origin)))


def _never_falls(problem: Problem, gone: np.ndarray) -> Unconverged:
    names = ", ".join(problem.name(i) for i in np.flatnonzero(gone)[:5])
    return Unconverged(
        f"the log-density does not fall off along {names}, so it has no distribution there. Give "
        "that parameter a prior or `bounds`, or remove it. In place of a penalty, return -inf"
    )


def check_near(problem: Problem, u: np.ndarray) -> None:
    """Look for particles that have walked off without limit."""
    far = horizon(problem.bounds, problem.start[0], problem.layout.dtype)
    if (gone := ~(np.abs(u) <= far).all(0)).any():
        raise _never_falls(problem, gone)


def check_far_end(problem: Problem, u: np.ndarray, index: AnyArray) -> None:
    """Follow the particle that has gone farthest in this coordinate, out to the horizon."""
    origin, chosen = problem.start[0], np.arange(problem.dimension) == index
    last = u[abs(u - origin)[:, index].argmax()]
    far = np.copysign(horizon(problem.bounds, origin, problem.layout.dtype), last - origin)
    with problem.exploring():
        here, there = problem.evaluate(np.stack([last, np.where(chosen, far, last)]))
    if there > here - 1:
        raise _never_falls(problem, chosen)


def check_falls(problem: Problem, climb: Climb, first_value: float) -> None:
    """Look for a direction in which the density never falls, or a rise without limit."""
    origin = problem.start[0]
    far = horizon(problem.bounds, origin, problem.layout.dtype)
    gone = np.maximum(np.abs(climb.centre), linear.spread(climb.axes)) > far
    own_value = climb.value - problem.bounds.constrain(climb.centre, np)[1]
    rising = own_value > 2 * abs(first_value) + 1e9 + 1e-3 * abs(climb.value)
    if gone.any() and not rising:
        points = np.stack([climb.centre, np.where(gone, origin, climb.centre)])
        there, back = problem.evaluate_raw(problem.positions(points))
        if not there > back + 1 + 30 * problem.precision * abs(back):
            raise _never_falls(problem, gone)
    if gone.any() or rising:
        raise Rising(
            "`logdensity` keeps rising, most of all along "
            f"{problem.name(np.abs(climb.centre).argmax())}: it has reached {climb.value:.3g}. "
            "Check its sign: pass the log-density, -f, not the potential or loss f. If the sign is "
            "right, the density is improper"
        )


def check_axes(problem: Problem, axes: np.ndarray) -> None:
    """Look for a direction in which the axes have stretched beyond what the dtype can hold."""
    if axes.ndim == 1:
        return
    _, lengths, directions = np.linalg.svd(axes / linear.spread(axes))
    if lengths[-1] > 30 * np.finfo(problem.layout.dtype).eps * lengths[0]:
        return
    weights = np.abs(directions[0])
    names = ", ".join(problem.name(i) for i in np.flatnonzero(weights > weights.max() / 2)[:5])
    raise Unconverged(
        f"the log-density does not fall off along a combination of {names}, as far as "
        f"{problem.layout.dtype} can tell. Give them priors, or use float64 if they have some"
    )
