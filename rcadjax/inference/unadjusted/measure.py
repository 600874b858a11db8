"""The last stages: hold the sampler fixed, measure its bias and convergence, and take the draws.

A window of Langevin time opens after a short burn-in and is judged each time it has grown by half.
Any change to the sampler opens a new one, so the draws come from the sampler that was judged.
"""

import math

import numpy as np

from rcadjax.inference import diagnostics, whitening
from rcadjax.inference.problem import Problem
from rcadjax.inference.state import Arrays, Stage, Tuning
from rcadjax.inference.unadjusted import step_size, walls
from rcadjax.inference.unadjusted.monitor import (
    SUMS,
    chunk_cost,
    chunk_steps,
    replace_particles,
    take_chunk,
)

_BURN_IN, _FIRST_CHECK, _GROWTH = 4.0, 10.0, 1.5
_MOST_MEMORY = 1 / 10  # the window must span ten autocorrelation times
_MARGIN = 0.85  # off the Gaussian, the identity can understate the bias by about this much
_DIVERGENCES = 0.01  # for each particle, coordinate and unit of time, as a share of the tolerance
_COUNTERS = ("earlier_time", "recent_time", "invalid", "wild")


def begin(problem: Problem, state: Tuning) -> Tuning:
    sampler, particles = step_size.build(problem, state, problem.method), dict(state.particles)
    if problem.method.endswith("_o"):
        particles = {name: particles[name] for name in ("z", "shadow")}
    if sampler.estimator.remembers:  # any memory gives an unbiased flux; this one is close
        particles["memory"] = particles["z"] * (sampler.surrogate is None)
    z = particles["z"]
    report = {"opening_mean": z.mean(0), "opening_sd": z.std(0)}
    state = state.replace(particles=particles, report=report, num_warmup_evaluations=problem.spent)
    return _open_window(state, "the checks had not finished")


def _open_window(state: Tuning, obstacle: str) -> Tuning:
    return state.replace(
        stage=Stage.MEASURE,
        window={name: np.array(0.0) for name in _COUNTERS},
        elapsed=-_BURN_IN,
        next_check=_FIRST_CHECK,
        obstacle=obstacle,
    )


def _move(problem: Problem, state: Tuning) -> tuple[Tuning, Arrays]:
    state, seen = take_chunk(problem, state, step_size.build(problem, state, problem.method))
    seen["lost"] = np.asarray(seen["wild"].any(1))
    return walls.record(problem, state, seen).replace(
        particles=replace_particles(state.particles, seen["lost"], problem.rng(state)),
        num_divergences=state.num_divergences + int(seen["lost"].sum()),
    ), seen


def advance(problem: Problem, state: Tuning) -> Tuning:
    """One chunk of steps, and a judgement if one is due."""
    opened = state.elapsed
    state, seen = _move(problem, state)
    window, time = dict(state.window), state.elapsed - opened
    window["wild"] = window["wild"] + seen["wild"].sum(0)
    exposure = problem.num_particles * (max(state.elapsed, _FIRST_CHECK) + _BURN_IN)
    allowed = 2 + _DIVERGENCES * problem.tolerance * exposure
    if window["wild"].max() > allowed or window["wild"].sum() > 30 * allowed:
        return _open_window(step_size.cut_back(problem, state, 1.0), "particles kept diverging")
    if opened >= 0:
        # A diverged particle's sums are those of the instability, not of the target.
        sums = replace_particles(
            {name: seen[name] for name in SUMS}, seen["lost"], problem.rng(state)
        )
        for name in SUMS:
            window[f"recent_{name}"] = window.get(f"recent_{name}", 0) + time * sums[name].astype(
                float
            )
        window["recent_time"] = window["recent_time"] + time
        window["invalid"] = window["invalid"] + state.step_size * seen["invalid"].mean()
    state = state.replace(window=window)
    due = state.elapsed >= state.next_check and window["recent_time"] > 0
    return _judge(problem, state) if due else state


def _means(window: Arrays, *parts: str) -> Arrays:
    time = sum(window[f"{part}_time"] for part in parts)
    return {name: np.sum([window[f"{part}_{name}"] for part in parts], 0) / time for name in SUMS}


def _go_on(state: Tuning, obstacle: str, keep_earlier: bool = True) -> Tuning:
    """Fold the recent sums into the earlier ones, or put them in their place."""
    window = dict(state.window)
    for name in (*SUMS, "time"):
        earlier = window.get(f"earlier_{name}", 0) if keep_earlier else 0
        window[f"earlier_{name}"] = earlier + window.pop(f"recent_{name}")
    window["recent_time"] = np.array(0.0)
    return state.replace(window=window, next_check=_GROWTH * state.elapsed, obstacle=obstacle)


def _judge(problem: Problem, state: Tuning) -> Tuning:
    window, tolerance = state.window, problem.tolerance
    if not window["earlier_time"]:
        return _go_on(state, state.obstacle)
    means = _means(window, "earlier", "recent")
    memory = diagnostics.memory(means)
    bias, error = diagnostics.bias(means, step_size.shadow_variance(state, problem.method))
    times = memory * (window["earlier_time"] + window["recent_time"])
    state = state.replace(report={**state.report, "bias": bias, "bias_error": error, "time": times})

    invalid_share = float(window["invalid"]) / state.elapsed
    if (
        invalid_share > tolerance / 10
        and (found := walls.diagnose(problem, state, invalid_share)).serious
    ):
        return state.give_up(found.message)

    drift = diagnostics.drift(_means(window, "earlier"), _means(window, "recent"))
    if drift.max() > tolerance:
        obstacle = f"the ensemble was still drifting in {problem.name(drift.argmax())}"
        if _has_left_its_frame(state):
            return state.replace(stage=Stage.WARM_UP, window={}, obstacle=obstacle)
        return _go_on(state, obstacle, keep_earlier=False)

    worst = int((np.abs(bias) + 2 * error).argmax())
    too_biased = (
        f"the bias in the sd of {problem.name(worst)}, {bias[worst]:.2%} give or take "
        f"{error[worst]:.2%}, was not shown to be within `tolerance`"
    )
    precise = bool(np.abs(bias[worst]) + 2 * error[worst] <= _MARGIN * tolerance)
    # Cut the step once the bias is clearly close to the limit; waiting would take too long.
    evident = bias - (diagnostics.significance(len(bias)) - 1) * error > 0.55 * tolerance
    common = bias.mean() - 3 * np.sqrt((error**2).mean() / len(bias)) > 0.6 * tolerance
    if not precise and (evident.any() or common):
        excess = max(bias.mean(), (bias - error).max()) / tolerance
        return _open_window(step_size.cut_back(problem, state, excess), too_biased)
    if memory.max() > _MOST_MEMORY:
        return _go_on(
            state,
            f"particles had not forgotten where they started in {problem.name(memory.argmax())}. "
            "The target may be improper, heavy-tailed or split into separate modes",
        )
    if not precise:
        return _go_on(state, too_biased)

    remark = walls.diagnose(problem, state, invalid_share).message if state.num_invalid else ""
    x = positions(problem, state)
    if obstacle := walls.piled_up(problem, x):
        return state.give_up(obstacle)
    return _keep(problem, state.replace(window={}, obstacle="", remark=remark))


def _has_left_its_frame(state: Tuning) -> bool:
    z, mean, sd = state.particles["z"], state.report["opening_mean"], state.report["opening_sd"]
    return bool(
        (np.abs(z.mean(0) - mean) > sd).any() or (np.abs(np.log(z.std(0) / sd)) > 0.7).any()
    )


def positions(problem: Problem, state: Tuning) -> np.ndarray:
    return problem.positions(whitening.unwhiten(state.frame, state.particles["z"]))


def _keep(problem: Problem, state: Tuning) -> Tuning:
    draws = {**state.draws, str(len(state.draws)): positions(problem, state)}
    stage = Stage.DONE if len(draws) == problem.num_draws else Stage.DRAW
    return state.replace(stage=stage, draws=draws, elapsed=0.0)


def draw(problem: Problem, state: Tuning) -> Tuning:
    """One chunk of steps. Draws are kept one autocorrelation time apart."""
    state, _ = _move(problem, state)
    return _keep(problem, state) if state.elapsed >= state.report["time"].max() else state


def evaluations_left(problem: Problem, state: Tuning) -> int:
    """A forecast for the progress bar."""
    if state.stage == Stage.DONE:
        return 0
    if state.stage in (Stage.MODE, Stage.WARM_UP):
        return problem.num_particles * (problem.dimension + 1) * (60 + 3 * problem.num_draws)
    spacing = float(state.report.get("time", np.array(2.0)).max())
    time = spacing * (problem.num_draws - max(len(state.draws), 1)) - state.elapsed
    if state.stage == Stage.MEASURE:
        time += max(state.next_check, _GROWTH * _FIRST_CHECK, spacing / _MOST_MEMORY)
    sampler = step_size.build(problem, state, problem.method)
    chunks = math.ceil(max(time, 0) / (state.step_size * chunk_steps(sampler, problem.dimension)))
    return max(chunks, 1) * problem.num_particles * chunk_cost(sampler, problem.layout)
