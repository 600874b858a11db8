"""The exact kernel as `sample` runs it, and the choice of its moves by their measured cost."""

import dataclasses
import math

import jax
import numpy as np

from rcadjax.base import AnyArray, namespace
from rcadjax.ensemble.devices import platform
from rcadjax.frames.maps import Identity
from rcadjax.inference.adapt import mixture, rebase, sweep
from rcadjax.inference.checks.window import Window
from rcadjax.inference.problem import invalid, roughness
from rcadjax.inference.problem.problem import Problem
from rcadjax.inference.state import Level, Move, Run
from rcadjax.kernels.coordinates import Uniform
from rcadjax.kernels.dynamics import Hamiltonian
from rcadjax.kernels.estimators.base import NoDifferences
from rcadjax.kernels.estimators.rcd import Rcd
from rcadjax.kernels.metropolis import LADDER, Metropolis
from rcadjax.kernels.noise import Gaussian
from rcadjax.kernels.sampler import Sampler

QUARTER_TURN = math.pi / 2  # under N(0, I), this ends at an independent draw
_FLOOR = 0.012  # every rung keeps these odds, so that it is measured and can free a stuck particle
_FEWEST_INDEPENDENT = 0.15  # the checks need their weights
_HOPE = 2.0  # a refit helps independent proposals most
_KICKS = (2, 6)
_SURROGATE_KICKS = 8


def first() -> Move:
    return Move(_with_floor(np.arange(len(LADDER)) == 0))


def every_length() -> Move:
    return Move(np.full(len(LADDER), 1 / len(LADDER)))


def _with_floor(preference: AnyArray) -> AnyArray:
    return _FLOOR + (1 - _FLOOR * len(LADDER)) * preference / preference.sum()


def sampler(problem: Problem, run: Run) -> Sampler:
    """A run from a version 1 checkpoint has learned no more than its affine frame."""
    learning = run.learning
    move = every_length() if learning is None else learning.move
    warp = rebase.fresh_warp(problem) if learning is None else learning.warp
    fd_step, one_sided = roughness.difference(run.roughness, problem.tolerance)
    return Sampler(
        density=problem.density,
        estimator=Rcd(Uniform(move.coordinates)) if move.coordinates else NoDifferences(),
        dynamics=Hamiltonian(move.kicks),
        noise=Gaussian(),
        step_size=QUARTER_TURN,
        fd_step=fd_step,
        surrogate=problem.surrogate if move.kicks and not move.coordinates else None,
        frame=run.frame,
        one_sided=one_sided and bool(move.coordinates),
        warp=mixture.frames(run) if run.modes else warp,
        metropolis=Metropolis(move.odds.astype(problem.layout.dtype)),
    )


def cost(kernel: Sampler, d: int) -> int:
    """The evaluations in one move."""
    if not isinstance(kernel.estimator, Rcd):
        return 1
    assert isinstance(kernel.dynamics, Hamiltonian)
    lines = kernel.estimator.selection.count
    return 1 + kernel.dynamics.num_kicks * (lines + 1 if kernel.one_sided else 2 * lines)


def empty_window(problem: Problem, count: int) -> Window:
    return Window.empty(count, problem.num_learners, problem.dimension, problem.layout.dtype)


def reopen(problem: Problem, run: Run) -> Run:
    assert run.particles is not None
    window = empty_window(problem, len(run.particles.y))
    return run.with_learning(window=window, earlier_sums=None, earlier_sweeps=0)


def take_sweep(problem: Problem, run: Run) -> Run:
    """Move every particle once."""
    assert run.learning is not None and run.frame is not None and run.particles is not None
    kernel, learning, particles = sampler(problem, run), run.learning, run.particles
    each, step = cost(kernel, problem.dimension), np.int32(run.steps)
    problem.require(each * len(particles.y))
    if learning.move.kicks:
        task = sweep.Trajectories(kernel, problem.root, step, problem.layout)
        moves = problem.map(task, run.frame, particles, each - 1)
    else:
        # Before any fit the warp is the identity, and leaving it out saves compiling it.
        warp = Identity() if learning.level == Level.LAPLACE and not run.modes else kernel.warp
        moves = problem.jit(sweep.propose)(
            kernel.metropolis, warp, QUARTER_TURN, particles, problem.root, step
        )
    x, values, offered = problem.evaluate_ensemble(run.frame, moves.proposal.y)
    results = moves, x, values, learning.memory, learning.window, not learning.move.kicks
    if problem.mesh is not None and platform(problem.mesh) == "cpu":
        # XLA starts several gathers at once, and CPU devices may then wait on each other for ever.
        particles, memory, window, accepted = problem.on_one_device(
            sweep.settle, particles, *results
        )
        particles = problem.place(particles)
    else:
        particles, memory, window, accepted = problem.jit(sweep.settle)(particles, *results)
    count, x, value = jax.device_get((window.num_invalid, window.invalid_x, window.invalid_value))
    assert run.outputs is not None
    return invalid.note(run, int(count), x, value).replace(
        particles=particles,
        outputs=run.outputs.updated(np.asarray(accepted), offered),
        learning=dataclasses.replace(learning, memory=memory, window=window),
        steps=run.steps + 1,
    )


def mean_jumps(window: Window) -> AnyArray:
    """The mean squared jump on each rung."""
    return window.jumps / (window.tried + 2)


def typical_time(move: Move, window: Window) -> float:
    """About a typical coordinate's autocorrelation time, in sweeps."""
    return 2 / max(float(mean_jumps(window) @ move.odds), 1e-9)


def tuned_odds(window: Window, with_force: bool = False) -> AnyArray:
    """Favour the rungs that went furthest, or the shortest if none went anywhere."""
    xp, jumps, is_first = namespace(window.jumps), mean_jumps(window), LADDER[0] == LADDER
    hoped = jumps if with_force else xp.where(is_first, _HOPE * jumps, jumps)
    preference = (hoped / xp.maximum(hoped.max(), 1e-30)) ** 4
    if not with_force:
        preference = xp.maximum(
            preference, xp.where(is_first, _FEWEST_INDEPENDENT * preference.sum(), 0)
        )
    return _with_floor(xp.where(jumps.max() > 0, preference, 1 / LADDER.astype(jumps.dtype)))


def retuned(move: Move, window: Window) -> Move:
    if not np.asarray(window.tried).any():
        return move
    odds = tuned_odds(window, bool(move.kicks))
    return dataclasses.replace(move, odds=np.asarray(odds, np.float64))


def _with_force(problem: Problem, evaluations_per_jump: float) -> list[Move]:
    """Moves with a force that could cost less than the present ones, cheapest first.

    A trajectory that differences k of d coordinates jumps at most k / d, for k evaluations a kick.
    """
    d, odds = problem.dimension, _with_floor(1.0 * (LADDER > 0.1))
    found = []
    if problem.surrogate is not None and evaluations_per_jump > 2:
        found.append(Move(odds, _SURROGATE_KICKS))
    for kicks in _KICKS:
        if evaluations_per_jump > 1.5 * kicks * (d + 1):
            found += [Move(odds, kicks, k) for k in sorted({d // 4, d} - {0})]
    return found


def cheapest(problem: Problem, run: Run, window: Window) -> Run:
    """Try each kind of move that could be cheaper for one sweep, and keep the cheapest."""

    def price(run: Run, window: Window) -> float:
        each = cost(sampler(problem, run), problem.dimension)
        return each / max(float(mean_jumps(window).max()), 1e-12)

    assert run.learning is not None
    best, lowest = run.learning.move, price(run, window)
    trials = _with_force(problem, lowest)
    if best.kicks or trials:
        trials.insert(0, every_length())
        lowest = lowest if best.kicks else math.inf
    for move in trials:
        if move.kicks * move.coordinates and move.kicks * (problem.dimension + 1) > lowest:
            continue
        run = take_sweep(problem, reopen(problem, run.with_learning(move=move)))
        assert run.learning is not None
        window = jax.device_get(dataclasses.replace(run.learning.window, renewed=None))
        if (found := price(run, window)) < lowest:
            best, lowest = retuned(move, window), found
    return run.with_learning(move=best, next_trial=3 * run.steps)
