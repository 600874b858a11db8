"""The second stage: let the ensemble spread, and refit the whitening to it round by round.

Whatever the method, this uses the splitting on the whole gradient, which the fit needs anyway.
"""

import numpy as np

from rcadjax.inference import roughness, whitening
from rcadjax.inference.problem import Problem
from rcadjax.inference.state import Arrays, Stage, Tuning
from rcadjax.inference.unadjusted import measure, step_size, walls
from rcadjax.inference.unadjusted.monitor import replace_particles, take_chunk

_ROUND_TIME, _MOST_CHUNKS = 4.0, 16
_SNAPSHOTS = 4
_MOST_ROUNDS = 25
_TOLERANCE = 0.05  # no draw is kept from this stage, so its step can be bolder


def _values(problem: Problem, frame: Arrays, z: np.ndarray) -> np.ndarray:
    values = problem.evaluate(whitening.unwhiten(frame, z))
    return np.where(np.isfinite(values), values, -np.inf)


def _stragglers(values: np.ndarray, dimension: int) -> np.ndarray:
    """Particles whose log-density is far below any that the bulk makes plausible."""
    finite = values[np.isfinite(values)]
    if not len(finite):
        return np.ones(len(values), bool)
    median, upper = np.quantile(finite, [0.5, 0.84])
    return values < median - 10 - 6 * max(upper - median, np.sqrt(dimension / 2))


def _new_round(
    state: Tuning, z: np.ndarray, values: np.ndarray, rng: np.random.Generator
) -> Tuning:
    particles = {
        name: rng.standard_normal(z.shape) for name in ("velocity", "shadow", "shadow_velocity")
    }
    witness = {"u": whitening.unwhiten(state.frame, z[:4]), "values": values[:4]}
    return state.replace(
        stage=Stage.WARM_UP,
        particles={"z": z, **particles},
        window={"start": z, "values": values, "chunks": np.array(0), "invalid": np.array(0)},
        witness=witness,
        elapsed=0.0,
    )


def begin(problem: Problem, state: Tuning) -> Tuning:
    """Draw the first ensemble from the fitted Gaussian, or take the user's."""
    rng, frame = problem.rng(state), whitening.rounded(state.frame, problem.layout.dtype)
    count, d = problem.num_particles, problem.dimension
    if len(problem.start) > 1:
        z = whitening.whiten(frame, problem.start[np.arange(count) % len(problem.start)])
        values = _values(problem, frame, z)
    else:
        z = rng.standard_normal((count, d))
        values = _values(problem, frame, z)
        lowest = _values(problem, frame, np.zeros((1, d)))[0] - d - 10
        for _ in range(10):  # draw in the points at which the Gaussian is far too wide
            if (poor := ~(values > lowest)).any():
                z[poor] /= 2
                values[poor] = _values(problem, frame, z[poor])
    kept = replace_particles({"z": z, "values": values}, ~np.isfinite(values), rng)
    noise = roughness.measure(problem, frame, kept["z"], rng)
    if noise > roughness.TOO_ROUGH and len(problem.start) == 1:
        x = problem.positions(whitening.unwhiten(frame, kept["z"]))
        cause = walls.piled_up(problem, x) or roughness.advice(problem, noise)
        raise ValueError(f"Cannot sample: {cause}.")
    state = state.replace(frame=frame, roughness=noise, rounds=0)
    return _new_round(state, kept["z"], kept["values"], rng)


def advance(problem: Problem, state: Tuning) -> Tuning:
    """One chunk of steps, and the end of the round if it is due."""
    if not state.window:  # sent back by a later stage
        z = state.particles["z"].astype(np.float64)
        state = state.replace(coordinates=0, step_size=0.3, rounds=0)
        return _new_round(state, z, _values(problem, state.frame, z), problem.rng(state))
    state, seen = take_chunk(problem, state, step_size.build(problem, state, "auto"))
    state, window = walls.record(problem, state, seen), dict(state.window)
    for name, rows in (("at", seen["at"]), ("flux", seen["flux"]), ("sound", seen["invalid"] == 0)):
        window[name] = np.concatenate([window.get(name, rows[None][:0]), rows[None]])[-_SNAPSHOTS:]
    window["chunks"] = window["chunks"] + 1
    window["invalid"] = window["invalid"] + seen["invalid"].sum()
    state = state.replace(window=window)
    due = state.elapsed >= _ROUND_TIME or window["chunks"] >= _MOST_CHUNKS
    return _end_round(problem, state) if due else state


def _end_round(problem: Problem, state: Tuning) -> Tuning:
    rng, window, frame, d = problem.rng(state), state.window, state.frame, problem.dimension
    state = state.replace(rounds=state.rounds + 1)
    share = float(window["invalid"]) * state.step_size / (state.elapsed * problem.num_particles)
    if (
        share > 0.05
        and state.rounds > 2
        and (found := walls.diagnose(problem, state, share)).serious
    ):
        return state.give_up(found.message)

    z = state.particles["z"].astype(np.float64)
    values = _values(problem, frame, z)
    if obstacle := walls.plateau(problem, state, z, values):
        return state.give_up(obstacle)
    lost = _stragglers(values, d)
    usable = window["sound"] & ~lost
    if usable.sum() < 4 or np.median(values[~lost]) < np.median(window["values"]) - 2 * d - 20:
        # The step was unstable for most of the ensemble. Take the round again with a shorter one.
        retry = state.replace(step_size=state.step_size / 3)
        if retry.step_size < 1e-6:
            return state.give_up("particles diverge at every step size. Is the log-density smooth?")
        return _new_round(retry, window["start"], window["values"], rng)

    at, gradient = (window[name][usable].astype(np.float64) for name in ("at", "flux"))
    # One huge gradient, from a particle at a cliff, should not decide the fit.
    size = np.linalg.norm(gradient, axis=1)
    gradient *= np.minimum(1, 30 * np.median(size) / np.maximum(size, 1e-300))[:, None]
    shift, change = whitening.fit(at, gradient, dense=frame["axes"].ndim == 2)
    refitted = whitening.rounded(
        {
            "centre": whitening.unwhiten(frame, shift),
            "axes": whitening.rescale(change, frame["axes"]),
        },
        problem.layout.dtype,
    )
    if obstacle := walls.degenerate(problem, refitted):
        return state.give_up(obstacle)
    settled = (
        _settled(window["start"], z[~lost], change, len(at)) and lost.mean() < 0.02 + 2 * share
    )
    kept = replace_particles({"z": z, "values": values}, lost, rng)
    z, at = (
        whitening.whiten(refitted, whitening.unwhiten(frame, rows)) for rows in (kept["z"], at)
    )
    gradient = whitening.stretch(gradient, change)

    noise = roughness.measure(problem, refitted, z, rng)
    suited = step_size.splitting_step(problem, refitted, gradient - at, _TOLERANCE)
    state = state.replace(
        frame=refitted, roughness=noise, step_size=min(suited, 2 * state.step_size)
    )
    state = _new_round(state, z, kept["values"], rng)
    if not (settled and state.rounds > 1) and state.rounds < _MOST_ROUNDS:
        return state
    if noise > roughness.TOO_ROUGH:
        widest = problem.name(whitening.spread(refitted["axes"]).argmax())
        return state.give_up(
            f"{roughness.advice(problem, noise)}. "
            f"Check too that the density falls off along {widest}"
        )
    return measure.begin(problem, step_size.choose(problem, state, at, gradient))


def _settled(before: np.ndarray, after: np.ndarray, change: np.ndarray, fitted_to: int) -> bool:
    """Whether a round left the ensemble and its whitening about as it found them."""
    allowance = 0.1 + 5 / np.sqrt(len(after))
    spread = np.maximum(after.std(0), 1e-300)
    scales = np.linalg.eigvalsh(change) if change.ndim == 2 else change
    return bool(
        (np.abs(after.mean(0) - before.mean(0)) / spread).max() < allowance
        and np.abs(before.std(0) / spread - 1).max() < allowance
        and np.abs(np.log(scales)).max() < 0.2 + np.sqrt(len(change) / fitted_to)
    )
