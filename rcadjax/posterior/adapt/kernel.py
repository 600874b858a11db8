"""The exact kernel as `sample` runs it: the sampler that a state stands for, and one sweep."""

import jax
import numpy as np

from rcadjax.density import axes as linear
from rcadjax.density.affine import Affine
from rcadjax.ensemble.devices import platform
from rcadjax.posterior.adapt import covers, mixture, sweep
from rcadjax.posterior.adapt.cost import is_short
from rcadjax.posterior.adapt.state import Learning, Move
from rcadjax.posterior.checks.window import Window
from rcadjax.posterior.moves.adjusted import ExactSampler
from rcadjax.posterior.moves.metropolis import Metropolis
from rcadjax.posterior.moves.walk import Walk
from rcadjax.posterior.problem import roughness
from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.proposal.cover import Cover
from rcadjax.posterior.proposal.maps import Identity, Map
from rcadjax.posterior.proposal.mixture import Mixture
from rcadjax.posterior.search import improper
from rcadjax.posterior.search.state import Search
from rcadjax.results.outcome import Point


def build(
    problem: Problem,
    frame: Affine,
    warp: Map | Mixture,
    move: Move,
    search: Search,
    cover: Cover | None = None,
) -> ExactSampler:
    return ExactSampler.of(
        problem.density,
        move.kicks,
        fd_step=roughness.difference(search.noise, problem.tolerance),
        surrogate=problem.surrogate if move.kicks else None,
        frame=frame,
        warp=warp,
        metropolis=Metropolis(
            move.odds.astype(problem.layout.dtype), move.walk, cover, search.labels
        ),
    )


def sampler(problem: Problem, now: Learning) -> ExactSampler:
    """Until it is fitted the warp is the identity, and leaving it out saves compiling it."""
    modes = now.modes if now.is_fitted else [mode.replace(warp=Identity()) for mode in now.modes]
    alone = now.search.second.leads and not now.is_fitted  # it holds every mode
    warp = Identity() if alone else mixture.warp(now.frame, modes)
    return build(problem, now.frame, warp, now.move, now.search, covers.for_kernel(now))


def cost(now: Learning) -> int:
    """The evaluations in one move."""
    return 1 if now.move.walk is None else int(now.move.walk.count) + 2


def empty_window(problem: Problem, count: int) -> Window:
    return Window.empty(count, problem.num_learners, problem.dimension, problem.layout.dtype)


def reopen(problem: Problem, now: Learning) -> Learning:
    return now.replace(window=empty_window(problem, len(now.particles.y)))


def moved_to(problem: Problem, now: Learning, y: np.ndarray) -> Learning:
    x, values, outputs = problem.evaluate_ensemble(now.frame, y := y.astype(problem.layout.dtype))
    particles = sweep.Particles(x, y, np.where(np.isfinite(values), values, -np.inf))
    return now.replace(particles=problem.place(particles), outputs=outputs)


def _after_walk(problem: Problem, now: Learning, walk: Walk) -> Learning:
    """The loop carries only y and its value, so the model's outputs take one more evaluation."""
    before, step, plain = np.asarray(now.particles.y), np.int32(now.steps), now.frame.unturned()
    task = sweep.Walking(
        problem.density, plain, walk, now.search.labels, problem.root, step, problem.layout
    )
    axes = now.frame.axes.astype(np.float64) / plain.axes
    w = linear.stretch(before, axes).astype(problem.layout.dtype)
    w = problem.map(task, plain, (w, now.particles.value), int(walk.count))
    improper.check_near(problem, plain.centre + plain.stretch(w := np.asarray(w, np.float64)))
    y = linear.shrink(w, axes)
    search = now.search.replace(walked=now.search.walked + int(walk.count) * len(y))
    now = now.replace(search=search, walk_jump=float(sweep.walk_jump(before, y)))
    return moved_to(problem, now, y)


def take_sweep(problem: Problem, now: Learning) -> Learning:
    """Move every particle once."""
    kernel, each, step = sampler(problem, now), cost(now), np.int32(now.steps)
    problem.require(each * len(now.particles.y))
    draft = is_short(problem, now)
    if now.move.walk is not None:
        now = _after_walk(problem, now, now.move.walk)
    if now.move.kicks:
        task = sweep.Trajectories(kernel, problem.root, step, problem.layout)
        moves = problem.map(task, now.frame, now.particles, each - 1)
    else:
        propose = problem.jit(sweep.propose, draft)
        moves = propose(kernel.metropolis, kernel.warp, now.particles, problem.root, step)
    x, values, offered = problem.evaluate_ensemble(now.frame, moves.proposal.y, moves.far)
    known = now.memory, now.window, not now.move.kicks, now.search.labels
    results = now.particles, moves, x, values, *known
    if problem.mesh is not None and platform(problem.mesh) == "cpu":
        # XLA starts several gathers at once, and CPU devices may then wait on each other for ever.
        particles, memory, window, accepted = problem.on_one_device(sweep.settle, *results)
        particles = problem.place(particles)
    else:
        particles, memory, window, accepted = problem.jit(sweep.settle, draft)(*results)
    count, x, value = jax.device_get((window.num_invalid, window.invalid_x, window.invalid_value))
    problem.seen = problem.seen.meeting(int(count), Point(x[None], value[None]))
    outputs = now.outputs.updated(np.asarray(accepted), offered)
    return now.replace(
        particles=particles, outputs=outputs, memory=memory, window=window, steps=now.steps + 1
    )
