"""The first stage: climb towards the mode, whitening on the way, and fit a Gaussian to start from.

A mode can be a poor guide, as in the neck of a funnel. So each round's Gaussian is scored by how
much mass it covers, and the best one is kept, which need not be the last.
"""

import jax
import numpy as np
import optax

from rcadjax.inference import curvature, warm_up, whitening
from rcadjax.inference.problem import Problem
from rcadjax.inference.state import Arrays, Tuning
from rcadjax.inference.unadjusted import walls

_MOST_ROUNDS = 40
_ITERATIONS = 20
_PATIENCE = 3
_LBFGS = optax.scale_by_lbfgs()
_lbfgs_init, _lbfgs_update = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)


def _first_search(problem: Problem) -> Arrays:
    values = problem.evaluate(problem.start)
    if not np.isfinite(values).any():
        raise ValueError(
            f"`logdensity` is {values[0]} at `initial_position`. Start where it is finite."
        )
    best = np.argmax(np.where(np.isfinite(values), values, -np.inf))
    centre = problem.start[best]
    axes = 0.01 * np.maximum(np.abs(centre), 1)
    return {
        "centre": centre,
        "axes": np.diag(axes) if problem.dimension <= whitening.DENSE_LIMIT else axes,
        "value": values[best],
        "first_value": values[best],
        "gain": np.array(np.inf),
        "score": np.array(-np.inf),
        "stale": np.array(0),
    }


def _line_search(
    problem: Problem, frame: Arrays, z: np.ndarray, value: float, step: np.ndarray
) -> tuple[np.ndarray, float]:
    """Halve `step` until it gains, or double it while it does."""

    def at(point: np.ndarray) -> float:
        found = problem.evaluate(whitening.unwhiten(frame, point[None]))[0]
        return found if np.isfinite(found) else -np.inf

    found = at(z + step)
    if found > value:
        for _ in range(3):
            if (further := at(z + 2 * step)) <= found:
                break
            step, found = 2 * step, further
        return z + step, found
    for _ in range(12):
        step = step / 3
        if (found := at(z + step)) > value:
            return z + step, found
    return z, value


def _climb(problem: Problem, frame: Arrays, value: float) -> tuple[np.ndarray, float]:
    """L-BFGS in whitened coordinates. Steps lengthen gradually, to keep clear of absurd points."""
    d = problem.dimension
    z, radius = np.zeros(d), 3 * np.sqrt(d) * curvature.reach(problem, value)
    memory = fresh = _lbfgs_init(np.zeros(d, np.float32))
    for _ in range(_ITERATIONS):
        eta = np.full(d, 0.1 * curvature.reach(problem, value))
        sides = curvature.both_sides(
            problem, whitening.unwhiten(frame, z), frame["axes"], np.arange(d), eta
        )
        sides = np.where(np.isfinite(sides), sides, value)
        gradient = np.clip((sides[1] - sides[0]) / (2 * eta), -1e15, 1e15)
        direction, updated = _lbfgs_update(
            gradient.astype(np.float32), memory, z.astype(np.float32)
        )
        step = -np.asarray(direction, np.float64)
        if memory is fresh or not step @ gradient < 0:
            step, updated = -gradient, updated if memory is fresh else fresh
        memory, length = updated, np.linalg.norm(step)
        moved, found = _line_search(problem, frame, z, value, step * radius / max(length, radius))
        radius = max(radius, 2 * float(np.linalg.norm(moved - z)))
        z, gain, value = moved, found - value, found
        if gain < 0.01 or value > 1e20:
            break
    return whitening.unwhiten(frame, z), value


def _score(problem: Problem, frame: Arrays) -> float:
    """Like the evidence lower bound, with a median so that a few wild draws cannot decide it."""
    z = np.random.default_rng(problem.root.tolist()).standard_normal((64, problem.dimension))
    values = problem.evaluate(whitening.unwhiten(frame, z))
    return np.median(np.where(np.isfinite(values), values, -1e300)) + whitening.log_volume(
        frame["axes"]
    )


def _check_bounded(problem: Problem, search: Arrays) -> None:
    value, centre = search["value"], search["centre"]
    far = np.abs(centre).max() > 1e15 * max(1, np.abs(problem.start).max())
    if value > 2 * abs(search["first_value"]) + 1e9 or (far and value > search["first_value"]):
        raise ValueError(
            "`logdensity` keeps rising, most of all along "
            f"{problem.name(np.abs(centre).argmax())}: it has reached {value:.3g}. Check its sign: "
            "pass the log-density, -f, not the potential or loss f. If the sign is right, the "
            "density is improper."
        )


def _whiten(problem: Problem, search: Arrays) -> tuple[Arrays, curvature.Scales, float]:
    """Rescale the axes and, where they are dense, turn them. Also say how much they changed."""
    centre, axes, value = search["centre"], search["axes"], float(search["value"])
    scales = curvature.find_scales(problem, centre, axes, value)
    axes = whitening.rescale(scales.factor, axes)
    change = np.abs(np.log(scales.factor)).max()
    if axes.ndim == 2 and len(axes) > 1 and not (scales.unbent | scales.blocked).any():
        turn = curvature.decorrelation(problem, centre, axes, value)
        change = max(change, np.abs(np.log(np.linalg.eigvalsh(turn))).max())
        scales = curvature.find_scales(problem, centre, turn @ axes, value)
        axes = whitening.rescale(scales.factor, turn @ axes)
    return {"centre": centre, "axes": axes}, scales, change


def _parameter(problem: Problem, search: Arrays, flagged: np.ndarray) -> str:
    """The names of the parameters that the flagged axes move most."""
    rows = whitening.axis_rows(search["axes"], np.flatnonzero(flagged)[:5])
    indices = np.abs(rows / whitening.spread(search["axes"])).argmax(1)
    return ", ".join(dict.fromkeys(problem.name(i) for i in indices))


def advance(problem: Problem, state: Tuning) -> Tuning:
    """One round: whiten where the search stands, score that Gaussian, and climb."""
    search = dict(state.search or _first_search(problem))
    if not state.witness:
        state = state.replace(
            witness={"u": search["centre"][None], "values": search["value"][None]}
        )
    frame, scales, change = _whiten(problem, search)
    if scales.blocked.any() and not state.rounds:
        raise ValueError(
            f"`logdensity` is not finite, or drops at once, just beside the start along "
            f"{_parameter(problem, frame, scales.blocked)}. If that is a limit of the parameter, "
            "declare it in `bounds` and start inside it. If it is the scale, use float64."
        )
    at_top = search["gain"] < 0.1 * curvature.reach(problem, float(search["value"])) ** 2
    obstacle = walls.degenerate(problem, frame)
    if obstacle and at_top:
        return state.give_up(obstacle)
    if obstacle:  # far from the mode it can be an accident: forget the correlations and go on
        frame = {**frame, "axes": np.diag(whitening.spread(search["axes"]))}
    score = _score(problem, frame)
    search["stale"] = np.array(0 if score > search["score"] + 0.1 else search["stale"] + 1)
    if score > search["score"] or not state.frame:
        state, search["score"] = state.replace(frame=frame), np.array(score)

    finished = (
        (at_top and change < 0.5)
        or (search["stale"] >= _PATIENCE and (at_top or search["stale"] >= 3 * _PATIENCE))
        or scales.blocked.any()
        or state.rounds >= _MOST_ROUNDS
        or len(problem.start) > 1  # the user's ensemble is already where they want it
    )
    if finished and scales.unbent.any():
        return state.give_up(
            f"the log-density does not fall off along {_parameter(problem, frame, scales.unbent)}, "
            "so it has no distribution there. Give that parameter a prior or `bounds`, or remove it"
        )
    if finished:
        return warm_up.begin(problem, state.replace(search={}))

    value = float(search["value"])
    if (scales.bend < 0).any():  # step off a saddle or a minimum, where the gradient may vanish
        nudged = whitening.unwhiten(
            frame, 0.1 * problem.rng(state).standard_normal((1, len(scales.bend)))
        )
        if np.isfinite(found := problem.evaluate(nudged)[0]):
            frame, value = {**frame, "centre": nudged[0]}, found
    centre, value = _climb(problem, frame, value)
    search.update(
        centre=centre,
        axes=frame["axes"],
        gain=np.array(value - search["value"]),
        value=np.array(value),
    )
    _check_bounded(problem, search)
    return state.replace(search=search, rounds=state.rounds + 1)
