"""Places where the log-density is not finite: a solver's lapse, or a bound left undeclared."""

from typing import NamedTuple

import numpy as np

from rcadjax.inference import roughness
from rcadjax.inference.problem import Problem
from rcadjax.inference.state import Arrays, Tuning
from rcadjax.inference.whitening import axis_rows, spread, unwhiten


class Diagnosis(NamedTuple):
    message: str
    serious: bool


def record(problem: Problem, state: Tuning, seen: Arrays) -> Tuning:
    """Count the steps that met such a value, and keep one point at which it is certain."""
    met = np.flatnonzero(seen["invalid"])
    state = state.replace(num_invalid=state.num_invalid + int(seen["invalid"].sum()))
    if not len(met) or state.invalid:
        return state
    # The culprit is the particle itself, or one of the points that it differenced.
    u = unwhiten(state.frame, seen["invalid_at"][met[:16]].astype(np.float64))
    values = problem.evaluate(u)
    if np.isfinite(values).all():
        eta, _ = roughness.difference(state.roughness, problem.tolerance)
        shifts = eta * axis_rows(state.frame["axes"], np.arange(problem.dimension))
        u = u[0] + np.concatenate([shifts, -shifts])
        values = problem.evaluate(u)
    bad = np.flatnonzero(~np.isfinite(values))
    return state.replace(invalid={"u": u[bad[0]], "value": values[bad[0]]}) if len(bad) else state


def diagnose(problem: Problem, state: Tuning, share: float) -> Diagnosis:
    """Explain the invalid values, which `share` of recent steps met."""
    message = f"the log-density gave no usable value in {state.num_invalid:,} particle steps"
    if not state.invalid:
        return Diagnosis(message, share > 0.05)
    u, value = state.invalid["u"], float(state.invalid["value"])
    shown = [
        f"{n} = {x:.6g}" for n, x in zip(problem.layout.names(), problem.positions(u), strict=True)
    ]
    message += f", such as {value} at {', '.join(shown[:20])}{', ...' if len(shown) > 20 else ''}"

    # A wall: move one parameter alone from a sound point to there, and on past it, and it stays so.
    sound, floor = state.witness["u"][0], value * 0.999 if np.isfinite(value) else -np.inf
    walled = np.arange(problem.dimension)
    for distance in (1.0, 1.5, 3.0):
        if len(walled):
            values = problem.evaluate(sound + distance * axis_rows(u - sound, walled))
            walled = walled[~np.isfinite(values) | (values <= floor)]
    if not len(walled):
        return Diagnosis(f"{message}. The fitted Gaussian stood in for it there", share > 0.05)
    names = ", ".join(problem.name(i) for i in walled[:5])
    # A low value says that no mass lies beyond. NaN may be only a solver failing in a tail.
    serious = share > (problem.tolerance / 10 if value < 0 else 0.02)
    return Diagnosis(
        f"{message}. It ends at a wall in {names}, which particles cross; if that is a limit of "
        "the parameter, declare it in `bounds`",
        serious,
    )


def plateau(problem: Problem, state: Tuning, z: np.ndarray, values: np.ndarray) -> str:
    """Describe a wall written as a large constant, such as -1e10, if particles lie beyond one."""
    finite = np.where(np.isfinite(values), values, np.inf)
    beyond = np.flatnonzero((finite == finite.min()) & (finite < min(values.max(), 0) - 1e4))
    if len(np.unique(z[beyond], axis=0)) < 3:
        return ""
    invalid = {"u": unwhiten(state.frame, z[beyond[0]]), "value": values[beyond[0]]}
    state = state.replace(invalid=invalid, num_invalid=state.num_invalid + len(beyond))
    found = diagnose(problem, state, len(beyond) / len(z))
    return found.message if found.serious else ""


def degenerate(problem: Problem, frame: Arrays) -> str:
    """Describe a direction in which the frame has stretched beyond what the dtype can hold."""
    if frame["axes"].ndim == 1:
        return ""
    _, lengths, directions = np.linalg.svd(frame["axes"] / spread(frame["axes"]))
    if lengths[-1] > 30 * np.finfo(problem.layout.dtype).eps * lengths[0]:
        return ""
    weights = np.abs(directions[0])
    names = ", ".join(problem.name(i) for i in np.flatnonzero(weights > weights.max() / 2)[:5])
    return (
        f"the log-density does not fall off along a combination of {names}, as far as "
        f"{problem.layout.dtype} can tell. Give them priors, or use float64 if they have some"
    )


def piled_up(problem: Problem, x: np.ndarray) -> str:
    """Describe draws that the dtype cannot tell apart, from each other or from a bound."""
    lower, upper = problem.bounds.interior(problem.layout.dtype)
    at_bound = ((x <= lower) | (x >= upper)).mean(0)
    if at_bound.max() > 0.02:
        return (
            f"the draws of {problem.name(at_bound.argmax())} pile up on a bound. Check the sign of "
            "`logdensity` and that it is proper there; if so, use float64"
        )
    distinct = 1 + (np.diff(np.sort(x, axis=0), axis=0) != 0).sum(0)
    if distinct.min() < min(len(x) / 2, 16):
        return (
            f"the draws of {problem.name(distinct.argmin())} take only {distinct.min()} values in "
            f"{problem.layout.dtype}. Centre and rescale that parameter, or use float64"
        )
    return ""
