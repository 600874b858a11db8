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
from rcadjax.inference import checks, growth, invalid, moves, roughness, rounding
from rcadjax.inference.problem import Problem
from rcadjax.inference.state import Fingerprint, Learning, Level, Run, Stage
from rcadjax.inference.sweep import Particles
from rcadjax.inference.unadjusted import measure
from rcadjax.inference.window import Window

# The sd of noise beyond which a particle sticks at each lucky value, and beyond which differences
# narrow enough to be derivatives have no signal.
_TOO_NOISY, _TOO_NOISY_TO_DIFFERENCE = 1.0, 0.2
_NOISE_LINES = 16
_PATIENCE = 8  # sweeps; a refit is worth trying if a window needs more than this to pass
_FIRST_PATIENCE = 20  # the same before any fit, which takes seconds to compile
_FIRST_JUDGEMENT, _GROWTH = 8, 1.5  # of a window, for forgetting
_GIVE_UP = 150  # typical autocorrelation times, after which some direction is plainly far slower
_MOST_DOUBT, _DOUBTFUL_SWEEPS = 1.0, 26  # as a share of the tolerance; and for how long it counts
_FEWEST_SWEEPS = 400  # before giving up


def _window(problem: Problem, count: int) -> Window:
    return Window.empty(count, problem.num_learners, problem.dimension, problem.layout.dtype)


def reopen(problem: Problem, run: Run) -> Run:
    assert run.particles is not None
    window = _window(problem, len(run.particles.y))
    return run.with_learning(window=window, earlier_sums=None, earlier_sweeps=0)


def begin(problem: Problem, run: Run) -> Run:
    """Start at `run.origins`, or else with the first proposals from `run.frame`."""
    assert run.frame is not None
    frame, count, dtype = run.frame, problem.num_learners, problem.layout.dtype
    memory = Memory.empty(count, problem.dimension, dtype)
    if run.origins is None:
        y, values = np.zeros((count, problem.dimension), dtype), np.full(count, -np.inf, dtype)
        x = problem.positions(frame.centre + y)
    else:
        u = run.origins[np.arange(count) % len(run.origins)]
        y = linear.shrink(u - frame.centre, frame.axes.astype(np.float64)).astype(dtype)
        x, values = jax.device_get(problem.evaluate_ensemble(frame, problem.place(y)))
        values = np.where(np.isfinite(values), values, -np.inf)
    rng = problem.rng(run.tick)
    lines = roughness.lines(*0.5 * rng.standard_normal((2, _NOISE_LINES, problem.dimension)))
    noise = roughness.overall(
        problem.evaluate(frame.centre + frame.stretch(lines)), problem.precision
    )
    if noise > (_TOO_NOISY if problem.method == "auto" else _TOO_NOISY_TO_DIFFERENCE):
        remedy = "Tighten the solver's tolerances or fix its seed, and compute in float64"
        if problem.precision > 1e-10:
            remedy = f"Subtract any large constant inside the model. {USE_FLOAT64}"
        raise ValueError(f"Cannot sample: the log-density is noisy to about {noise:.2g}. {remedy}.")
    return run.replace(
        stage=Stage.LEARN,
        origins=None,
        roughness=noise,
        particles=problem.place(Particles(x, y, values)),
        learning=Learning(
            growth.fresh_warp(problem), memory, _window(problem, count), moves.first()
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
    run, left = _judge(problem, run, window)
    if problem.method != "auto":
        return _warm_up(problem, run, window, left)
    if _may_have_missed_a_tail(problem, run, window):
        return _adapt(problem, run, window)
    if not left:
        return _passed(problem, run)
    assert run.learning is not None
    jump = float(moves.mean_jumps(window) @ run.learning.move.odds)
    # Wait on this window only while that should cost less than all the sweeps before it.
    least = _FIRST_PATIENCE if run.learning.level == Level.LAPLACE else _PATIENCE
    before = max(least, (run.steps - window.sweeps) * (1 if run.learning.exhausted else 0.6))
    if window.sweeps > _shortest_window(run) and left > max(before - window.sweeps / 2, before / 3):
        if run.steps > max(_FEWEST_SWEEPS, _GIVE_UP * 2 / max(jump, 1e-4)):
            return run.give_up(
                rounding.changed_moments(problem, _watched(problem, run)) or run.obstacle
            )
        if growth.has_enough_data(problem, run.learning):
            return _adapt(problem, run, window)
    return run


def _shortest_window(run: Run) -> int:
    """Fits grow rarer, since a run that needs many has little to gain from each."""
    return max(run.steps // 8, run.steps // 3 - 8)


def _may_have_missed_a_tail(problem: Problem, run: Run, window: Window) -> bool:
    """Further fits follow a neck down. If they do not end the doubt, the tail is not there."""
    assert run.learning is not None
    ripe = window.sweeps > max(1, _shortest_window(run)) and run.steps < _DOUBTFUL_SWEEPS
    flow = run.learning.level == Level.FLOW
    return bool(flow and ripe and checks.doubt(window) > _MOST_DOUBT * problem.tolerance)


def _judge(problem: Problem, run: Run, window: Window) -> tuple[Run, float]:
    """Note what keeps the window from passing, and forecast the sweeps until it does."""
    assert run.learning is not None and run.frame is not None and run.particles is not None
    learning, sweeps = run.learning, int(window.sweeps)
    # More particles resolve a smaller error, so they are held to one.
    tolerance = problem.tolerance * math.sqrt(problem.num_learners / len(run.particles.y))
    if learning.level == Level.FLOW:  # the weights of a curved tail are found out more slowly
        tolerance /= 2
    renewal = checks.renewal(window, 0 if learning.move.kicks else learning.move.odds[0], tolerance)
    if not renewal.sweeps_left:
        return run.with_learning(time=float(renewal.time)), 0

    if run.steps < _FIRST_JUDGEMENT * _GROWTH:
        slowest = problem.name_along(run.frame.axes, renewal.missing.argmax())
        run = run.replace(obstacle=f"the ensemble had not been shown to cover {slowest}")

    jump = float(moves.mean_jumps(window) @ learning.move.odds)
    time = max(2 / max(jump, 1e-9) - 1, learning.time if learning.earlier_sweeps else 1)
    if sweeps >= max(_FIRST_JUDGEMENT, _GROWTH * learning.earlier_sweeps):
        if learning.earlier_sums is not None:
            found = checks.forgetting(window, learning.earlier_sums, learning.earlier_sweeps)
            time = float(found.memory.max()) * sweeps
            obstacle = _not_forgotten(problem, run, found)
            if not obstacle:
                return run.with_learning(time=time), 0
            run = run.replace(obstacle=obstacle)
            if found.memory.max() <= checks.MOST_MEMORY:  # so more of this window would not help
                time = math.inf
        run = run.with_learning(earlier_sums=window.sums, earlier_sweeps=sweeps, time=time)
    assert run.learning is not None
    due = _GROWTH * max(run.learning.earlier_sweeps, _FIRST_JUDGEMENT)
    return run, min(
        float(renewal.sweeps_left), max(time / checks.MOST_MEMORY, due, sweeps + 1) - sweeps
    )


def _not_forgotten(problem: Problem, run: Run, found: checks.Forgetting) -> str:
    def name(scores: np.ndarray) -> str:
        assert run.frame is not None
        return problem.name_along(run.frame.axes, scores[1:].argmax() % problem.dimension)

    advice = (
        "The target may be improper, split into separate modes, or too heavy-tailed or curved for "
        "the frame. Give weak parameters priors or `bounds`, or write any hierarchy in non-centred "
        "form"
    )
    if found.memory.max() > checks.MOST_MEMORY:
        return f"particles had not forgotten where they started in {name(found.memory)}. {advice}"
    if found.drift.max() > problem.tolerance:
        return f"the ensemble was still drifting in {name(found.drift)}. {advice}"
    if found.strays.any():
        worst = name(found.strays + found.memory)
        return f"some particles were stuck apart from the rest, most of all in {worst}. {advice}"
    return ""


def _adapt(problem: Problem, run: Run, window: Window) -> Run:
    assert run.learning is not None
    run = run.with_learning(move=moves.retuned(run.learning.move, window))
    assert run.learning is not None
    spent_level = run.learning.exhausted and growth.next_level(problem, run) == run.learning.level
    run = growth.refit(problem, run)
    assert run.learning is not None
    if (spent_level or problem.surrogate is not None) and run.steps >= run.learning.next_trial:
        run = _cheapest_move(problem, run, window)
    return reopen(problem, run).replace(num_warmup_evaluations=problem.spent)


def _cheapest_move(problem: Problem, run: Run, window: Window) -> Run:
    """Try each kind of move that could be cheaper for one sweep, and keep the cheapest."""

    def price(run: Run, window: Window) -> float:
        each = moves.cost(moves.sampler(problem, run), problem.dimension)
        return each / max(float(moves.mean_jumps(window).max()), 1e-12)

    assert run.learning is not None
    best, lowest = run.learning.move, price(run, window)
    trials = moves.with_force(problem, lowest)
    if best.kicks or trials:
        trials.insert(0, moves.every_length())
        lowest = lowest if best.kicks else math.inf
    for move in trials:
        if move.kicks * move.coordinates and move.kicks * (problem.dimension + 1) > lowest:
            continue
        run = moves.take_sweep(problem, reopen(problem, run.with_learning(move=move)))
        assert run.learning is not None
        if (found := price(run, run.learning.window)) < lowest:
            best, lowest = moves.retuned(move, run.learning.window), found
    return run.with_learning(move=best, next_trial=3 * run.steps)


def _warm_up(problem: Problem, run: Run, window: Window, left: float) -> Run:
    """For one of the paper's samplers, this stage only fits an affine frame and spreads out."""
    assert run.learning is not None
    if not left or (run.learning.exhausted and run.steps >= 2 * _PATIENCE):
        return measure.begin(problem, _fingerprinted(problem, run))
    if left > _PATIENCE and window.sweeps >= 3 and growth.has_enough_data(problem, run.learning):
        run = growth.refit(
            problem, run.with_learning(move=moves.retuned(run.learning.move, window))
        )
        return reopen(problem, run)
    return run


def _watched(problem: Problem, run: Run) -> np.ndarray:
    assert run.particles is not None
    return np.asarray(run.particles.x)[: problem.num_learners]


def _fingerprinted(problem: Problem, run: Run) -> Run:
    u = problem.bounds.unconstrain(_watched(problem, run)[:4].astype(np.float64), np)
    return run.replace(fingerprint=Fingerprint(u, problem.evaluate(u)))


def _passed(problem: Problem, run: Run) -> Run:
    assert run.particles is not None and run.learning is not None
    count = len(run.particles.y)
    if count == problem.num_learners:
        x = _watched(problem, run)
        if obstacle := rounding.piled_up(problem, x) or rounding.changed_moments(problem, x):
            return run.give_up(obstacle)
        run = _fingerprinted(problem, run)
    if count < problem.num_particles:  # the copies must part, and pass the checks themselves
        rows = np.arange(problem.num_particles) % count
        copies = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], run.particles)
        return reopen(problem, run.replace(particles=problem.place(copies)))
    remark = ""
    if invalid.is_fault(run.invalid):
        remark = f"{invalid.describe(problem, run)}. The density was taken to be zero there"
    return _keep(problem, run.replace(obstacle="", remark=remark, bias=np.zeros(problem.dimension)))


def _keep(problem: Problem, run: Run) -> Run:
    """If far fewer particles were asked for than are moving, they give several draws at once."""
    assert run.particles is not None
    x, count = np.asarray(run.particles.x), problem.num_particles
    for i in range(min(len(x) // count, problem.num_draws - len(run.draws))):
        run = run.keep(x[i * count : (i + 1) * count], problem.num_draws)
    return run


def draw(problem: Problem, run: Run) -> Run:
    """Draws are kept one autocorrelation time apart."""
    assert run.learning is not None
    for _ in range(math.ceil(run.learning.time)):
        run = moves.take_sweep(problem, run)
    return _keep(problem, run)
