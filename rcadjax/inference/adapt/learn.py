"""The main stage: hold the frame fixed and check the ensemble, and refit when that is quicker.

Every sweep is an exact Metropolis move, and every evaluation serves both the checks and the next
fit. Only a window in which nothing changed can pass, so adaptation leaves no bias.
"""

import dataclasses
import math

import jax
import numpy as np

from rcadjax.base import USE_FLOAT64
from rcadjax.frames import axes as linear
from rcadjax.frames.memory import Memory
from rcadjax.inference.adapt import growth, mixture, moves, rebase
from rcadjax.inference.adapt.sweep import Particles
from rcadjax.inference.checks import evidence, rounding, verdict
from rcadjax.inference.checks.window import Window
from rcadjax.inference.problem import invalid, roughness
from rcadjax.inference.problem.problem import Problem
from rcadjax.inference.search import lookout, peaks
from rcadjax.inference.state import Fingerprint, Learning, Level, Run, Stage
from rcadjax.inference.unadjusted import measure
from rcadjax.results.outputs import Outputs

# The sd of noise beyond which a particle sticks at each lucky value, and beyond which differences
# narrow enough to be derivatives have no signal.
_TOO_NOISY, _TOO_NOISY_TO_DIFFERENCE = 1.0, 0.2
_PATIENCE = 8  # sweeps; a refit is worth trying if a window needs more than this to pass
# The same before any fit, which takes seconds to compile, and for trajectories, which pass slowly.
_LONG_PATIENCE = 20
_GIVE_UP = 150  # typical autocorrelation times, after which some direction is plainly far slower
_FEWEST_SWEEPS = 400  # before giving up


def resized(rows: np.ndarray, count: int) -> np.ndarray:
    """Repeated, or thinned from end to end, since an ensemble may be sorted by mode."""
    return rows[np.arange(count) * max(len(rows), count) // count % len(rows)]


def begin(problem: Problem, run: Run) -> Run:
    """Start at `run.origins`, or else with the first proposals from `run.frame`."""
    assert run.frame is not None
    frame, count, dtype = run.frame, problem.num_learners, problem.layout.dtype
    memory = Memory.empty(count, problem.dimension, dtype)
    if run.origins is None:
        y, values = np.zeros((count, problem.dimension), dtype), np.full(count, -np.inf, dtype)
        x, outputs = problem.positions(frame.centre + y), Outputs.unknown(count, dtype)
    else:
        u = resized(run.origins, count)
        y = linear.shrink(u - frame.centre, frame.axes.astype(np.float64)).astype(dtype)
        x, values, outputs = jax.device_get(problem.evaluate_ensemble(frame, problem.place(y)))
        # No move would take a particle out of a far mode of no mass, so it begins afresh.
        lost = ~np.isfinite(values) | peaks.in_negligible_mode(run.peaks, u)
        values = np.where(lost, -np.inf, values)
    rng = problem.rng(run.tick)
    lines = roughness.lines(*0.5 * rng.standard_normal((2, roughness.NUM_LINES, problem.dimension)))
    on_lines = problem.evaluate(frame.centre + frame.stretch(lines))
    noise = float(roughness.overall(on_lines, problem.precision))
    if noise > (_TOO_NOISY if problem.method == "auto" else _TOO_NOISY_TO_DIFFERENCE):
        remedy = "Tighten the solver's tolerances or fix its seed, and compute in float64"
        if problem.precision > 1e-10:
            remedy = f"Subtract any large constant inside the model. {USE_FLOAT64}"
        raise ValueError(f"Cannot sample: the log-density is noisy to about {noise:.2g}. {remedy}.")
    return run.replace(
        stage=Stage.LEARN,
        origins=None,
        modes=mixture.first(problem, run),
        roughness=noise,
        particles=problem.place(Particles(x, y, values)),
        outputs=outputs,
        learning=Learning(
            rebase.fresh_warp(problem), memory, moves.empty_window(problem, count), moves.first()
        ),
        num_warmup_evaluations=problem.spent,
        obstacle="the checks had not finished",
    )


def advance(problem: Problem, run: Run) -> Run:
    """One sweep, and whatever its window then calls for."""
    had_fault = invalid.is_fault(run.invalid)
    run = moves.take_sweep(problem, run)
    assert run.learning is not None and run.frame is not None
    if run.invalid is not None and invalid.is_fault(run.invalid) and not had_fault:
        floor = float(run.frame.offset) - problem.dimension - 20
        if cause := rounding.lost_values(problem, run.invalid.x, floor):
            return run.give_up(cause)
    window = jax.device_get(dataclasses.replace(run.learning.window, renewed=None))
    run, left = verdict.judge(problem, run, window)
    run = lookout.after_sweep(problem, run, decisive=not left)
    if run.stage != Stage.LEARN:
        return run
    if problem.method != "auto":
        return _warm_up(problem, run, window, left)
    if not left:
        return _passed(problem, run)
    assert run.learning is not None
    if window.sweeps <= _shortest_window(run) or left <= _patience(run, window):
        return run
    if run.steps > _most_sweeps(problem, run, window):
        return run.give_up(
            rounding.changed_moments(problem, _watched(problem, run)) or run.obstacle
        )
    return _adapt(problem, run, window) if growth.has_enough_data(problem, run.learning) else run


def _patience(run: Run, window: Window) -> float:
    """Wait on a window only while that should cost less than the sweeps before it."""
    assert run.learning is not None
    slow = run.learning.level == Level.LAPLACE or run.learning.move.kicks
    earlier = (run.steps - int(window.sweeps)) * (1 if run.learning.exhausted else 0.6)
    allowed = max(_LONG_PATIENCE if slow else _PATIENCE, earlier)
    return max(allowed - int(window.sweeps) / 2, allowed / 3)


def _most_sweeps(problem: Problem, run: Run, window: Window) -> float:
    assert run.learning is not None
    time = moves.typical_time(run.learning.move, window)
    return float(np.clip(_GIVE_UP * time, _FEWEST_SWEEPS, 2000 + 50 * problem.dimension))


def _shortest_window(run: Run) -> int:
    """Fits grow rarer, since a run that needs many has little to gain from each."""
    return max(run.steps // 8, run.steps // 3 - 8)


def _adapt(problem: Problem, run: Run, window: Window) -> Run:
    assert run.learning is not None
    run = run.with_learning(move=moves.retuned(run.learning.move, window))
    assert run.learning is not None
    spent_level = run.learning.exhausted and growth.next_level(problem, run) == run.learning.level
    run = mixture.refit(problem, run) if run.modes else growth.refit(problem, run)
    assert run.learning is not None
    # Only independent draws go from one mode to another, so a mixture tries no trajectories.
    due = not run.modes and run.steps >= run.learning.next_trial
    if due and (spent_level or problem.surrogate is not None):
        run = moves.cheapest(problem, run, window)
    return moves.reopen(problem, run).replace(num_warmup_evaluations=problem.spent)


def _warm_up(problem: Problem, run: Run, window: Window, left: float) -> Run:
    """For one of the paper's samplers, this stage only fits an affine frame and spreads out."""
    assert run.learning is not None
    if not left or (run.learning.exhausted and run.steps >= 2 * _PATIENCE):
        found = evidence.UNSETTLED if left else evidence.estimate(problem, run)
        return measure.begin(problem, _fingerprinted(problem, run).replace(evidence=found))
    if left > _PATIENCE and window.sweeps >= 3 and growth.has_enough_data(problem, run.learning):
        run = growth.refit(
            problem, run.with_learning(move=moves.retuned(run.learning.move, window))
        )
        return moves.reopen(problem, run)
    return run


def _watched(problem: Problem, run: Run) -> np.ndarray:
    assert run.particles is not None
    return np.asarray(run.particles.x)[: problem.num_learners]


def _fingerprinted(problem: Problem, run: Run) -> Run:
    """The paper's samplers keep no values, so a checkpoint knows the model by these."""
    assert run.outputs is not None
    u = problem.bounds.unconstrain(_watched(problem, run).astype(np.float64), np)
    values = run.outputs.values[: len(u)] + problem.bounds.constrain(u, np)[1]
    return run.replace(fingerprint=Fingerprint(u, values))


def _passed(problem: Problem, run: Run) -> Run:
    assert run.particles is not None
    count = len(run.particles.y)
    if count == problem.num_learners:
        x = _watched(problem, run)
        if obstacle := rounding.piled_up(problem, x) or rounding.changed_moments(problem, x):
            return run.give_up(obstacle)
    if count < problem.num_particles:  # the copies must part, and pass the checks themselves
        assert run.outputs is not None
        rows = np.arange(problem.num_particles) % count
        copies, outputs = problem.select(run.particles, rows), run.outputs.select(rows)
        return moves.reopen(problem, run.replace(particles=copies, outputs=outputs))
    remark = ""
    if invalid.is_fault(run.invalid):
        remark = f"{invalid.describe(problem, run)}. The density was taken to be zero there"
    return _keep(problem, run.replace(obstacle="", remark=remark, bias=np.zeros(problem.dimension)))


def _keep(problem: Problem, run: Run) -> Run:
    """If far fewer particles were asked for than are moving, they give several draws at once."""
    assert run.particles is not None and run.outputs is not None
    x, outputs, count = np.asarray(run.particles.x), run.outputs, problem.num_particles
    for first in range(0, len(x) - count + 1, count):
        run = run.keep(x[first : first + count], outputs.select(slice(first, first + count)))
    return run


def draw(problem: Problem, run: Run) -> Run:
    """Draws are kept one autocorrelation time apart."""
    assert run.learning is not None
    for _ in range(math.ceil(run.learning.time)):
        run = lookout.after_sweep(problem, moves.take_sweep(problem, run), decisive=False)
        if run.stage != Stage.DRAW:
            return run
    return _keep(problem, run)
