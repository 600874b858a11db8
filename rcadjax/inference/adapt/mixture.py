"""A frame for each mode. Each is fitted as a lone frame is, to its share of the evaluations."""

import dataclasses

import jax
import numpy as np

from rcadjax.base import Array
from rcadjax.frames import axes as linear
from rcadjax.frames.memory import Memory
from rcadjax.frames.mixture import Component, Mixture
from rcadjax.frames.warp import Warp
from rcadjax.inference.adapt import growth, rebase
from rcadjax.inference.adapt.sweep import Particles
from rcadjax.inference.problem.problem import Problem
from rcadjax.inference.search import peaks as known
from rcadjax.inference.state import Level, Mode, Run
from rcadjax.kernels.crank_nicolson import log_reference
from rcadjax.results.outcome import Weighed

_EVEN = 0.15  # of the proposals are dealt evenly, so that a light mode is fitted and checked too
_LEAST_SHARE = 0.02  # of a point, for a mode to be fitted to it
# A frame this close to its particles is left alone, unless the run has gone on for so many sweeps.
_GOOD_ENOUGH, _PATIENCE = 0.15, 20
_CLEARLY_NEARER = 2.5  # times, in the sds of each
_POOR_FIT = 2.0  # an sd of the log-weights at which few proposals carry nearly all the weight
_PROGRESS = ("warp", "level", "residual", "exhausted", "retry")


def first(problem: Problem, run: Run) -> tuple[Mode, ...]:
    """The peaks' Gaussians, or nothing if one frame will do."""
    kept = known.massive(run.peaks)
    if len(kept) < 2 or run.merged or problem.method != "auto":
        return ()
    odds = (1 - 2 * _EVEN) * known.shares(kept) + 2 * _EVEN / len(kept)
    return tuple(
        Mode(peak.centre, linear.aligned(peak.axes), rebase.fresh_warp(problem), float(chance))
        for peak, chance in zip(kept, odds, strict=True)
    )


def _components(run: Run) -> list[Component]:
    assert run.frame is not None
    centre, axes = run.frame.centre, run.frame.axes.astype(np.float64)
    return [
        Component.of(m.warp, linear.shrink(m.centre - centre, axes), linear.shrink(m.axes, axes))
        for m in run.modes
    ]


def frames(run: Run) -> Mixture:
    return Mixture.of(_components(run), np.array([mode.odds for mode in run.modes]))


def _measure(warp: Warp, local: Array) -> tuple[Array, Array, Array]:
    z, log_slope = warp.inverse(local)
    return log_slope + jax.vmap(log_reference)(z), log_slope, (z * z).sum(1)


def _local(component: Component, y: np.ndarray) -> np.ndarray:
    return linear.stretch(y - component.shift, component.back)


def _survey(problem: Problem, run: Run, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each mode and point: its log-share of the proposals, its log-density, and |z|^2."""
    parts, measure = _components(run), problem.jit(_measure)
    found = np.array([measure(part.warp, _local(part, y)) for part in parts], np.float64)
    volumes = np.array([part.log_volume for part in parts])[:, None]
    reference, log_slope = found[:, 0] - volumes, found[:, 1] - volumes
    return _log_shares(run, reference), log_slope - found[:, 2] / 2, found[:, 2]


def _log_shares(run: Run, log_densities: np.ndarray) -> np.ndarray:
    joint = np.log([[mode.odds] for mode in run.modes]) + log_densities
    joint = np.where(joint > -1e30, joint, -1e30)
    return joint - np.logaddexp.reduce(joint, axis=0)


def _is_typical(squares: np.ndarray, d: int) -> np.ndarray:
    return squares < d + 2 * (2 * d) ** 0.5


def _contested(run: Run, y: np.ndarray) -> np.ndarray:
    """For each mode and point, whether another mode lies nearly as close, or closer."""
    squares = np.array([(_local(part, y).astype(float) ** 2).sum(1) for part in _components(run)])
    nearest, second = np.partition(squares, 1, axis=0)[:2]
    return _CLEARLY_NEARER**2 * squares > np.where(squares == nearest, second, nearest)


def refit(problem: Problem, run: Run) -> Run:
    """Fit each frame to the target times that frame's share of the mixture, and renew the odds."""
    assert run.learning is not None and run.particles is not None
    memory, particles = jax.device_get((run.learning.memory, run.particles))
    capacity, d = memory.points.shape
    oldest_first = (np.arange(capacity) + memory.cursor) % capacity
    y = np.vstack([memory.points[oldest_first], particles.y])
    values = np.concatenate([memory.values[oldest_first], particles.value])
    rows = np.arange(len(y))
    remembered = (rows >= capacity - memory.count) & (rows < capacity)

    modes, log_masses, counts = [], [], []
    log_proposed, log_frames, distances = _survey(problem, run, y)
    found = _log_shares(run, log_frames), log_proposed, log_frames, distances, _contested(run, y)
    surveys = zip(run.modes, _components(run), *found, strict=True)
    for mode, component, log_share, proposed, log_frame, distance, contested in surveys:
        own, share = (values + log_share).astype(values.dtype), np.exp(log_share)
        taught = np.flatnonzero(remembered & (np.fmax(share, np.exp(proposed)) > _LEAST_SHARE))
        typical = taught[np.isfinite(own[taught]) & _is_typical(distance[taught], d)]
        typical = typical[np.argsort((log_frame - own)[typical])]
        log_masses.append(np.median((own - log_frame)[typical]) if len(typical) else -1e30)
        held = np.flatnonzero((rows >= capacity) & (share > 0.5) & np.isfinite(own))
        counts.append(len(held))
        # A light mode has few particles, so its proposals of greatest weight stand in for more.
        lacking = min(max(4 * d + 32 - len(held), 0), len(typical) // 2)
        held = np.concatenate([held, typical[:lacking]])
        # A frame must not grow a tail to cover a neighbour's, where there is no mass to speak of.
        faint = own < np.quantile(own[held], 0.02) if len(held) else np.ones(len(own), bool)
        taught = taught[~(contested & faint & (own - log_frame > log_masses[-1]))[taught]]
        misfit = np.minimum(np.abs((own - log_frame)[held] - log_masses[-1]), 1).sum()
        stubborn = mode.level == Level.FLOW or run.steps > _PATIENCE
        if len(held) > d and (stubborn or misfit > _GOOD_ENOUGH * len(held)):
            mode = _fitted(problem, run, mode, _local(component, y), own, taught, held)
        modes.append(mode)

    masses = np.exp(np.array(log_masses) - np.logaddexp.reduce(log_masses))
    seen = (masses + np.array(counts) / max(sum(counts), 1)) / 2
    odds = (1 - _EVEN) * seen + _EVEN / len(modes)
    modes = [dataclasses.replace(m, odds=float(o)) for m, o in zip(modes, odds, strict=True)]
    return run.replace(modes=tuple(modes)).with_learning(
        level=max(Level.AFFINE, *(mode.level for mode in modes)),
        exhausted=all(mode.exhausted or mode.level == Level.LAPLACE for mode in modes),
    )


def _fitted(
    problem: Problem,
    run: Run,
    mode: Mode,
    local: np.ndarray,
    values: np.ndarray,
    taught: np.ndarray,
    held: np.ndarray,
) -> Mode:
    """Refit a run that has this one mode, with those rows as its memory and its particles."""
    assert run.learning is not None and run.frame is not None
    capacity = len(run.learning.memory.values)
    taught, count = np.resize(taught, capacity), np.asarray(len(taught), np.int32)
    held = np.resize(held, problem.num_learners)
    alone = run.replace(
        frame=problem.affine(mode.centre, mode.axes, run.frame.offset),
        particles=problem.place(Particles(local[held], local[held], values[held])),
    ).with_learning(
        memory=Memory(local[taught], values[taught], count, np.asarray(count % capacity, np.int32)),
        **{name: getattr(mode, name) for name in _PROGRESS},
    )
    assert alone.learning is not None
    if not growth.has_enough_data(problem, alone.learning):
        return mode
    alone = growth.refit(problem, alone)
    assert alone.frame is not None
    return Mode(
        centre=alone.frame.centre.astype(np.float64),
        axes=alone.frame.axes.astype(np.float64),
        odds=mode.odds,
        **{name: jax.device_get(getattr(alone.learning, name)) for name in _PROGRESS},
    )


def unweighed(problem: Problem, run: Run) -> str:
    """Describe a mode whose frame fits so badly that its mass could have gone unseen.

    All of its proposals may then have low weights, which looks the same as a light mode. Were the
    weights log-normal, their mean would lie half their variance above their median.
    """
    assert run.learning is not None and run.particles is not None
    memory, particles = jax.device_get((run.learning.memory, run.particles))
    log_shares, log_frames, distances = _survey(
        problem, run, np.vstack([memory.points, particles.y])
    )
    values = np.concatenate([memory.values, particles.value])
    usable = (np.arange(len(values)) < memory.count) & np.isfinite(values)
    quartiles = []
    for log_share, log_frame, distance in zip(log_shares, log_frames, distances, strict=True):
        own = usable & (log_share > -1) & _is_typical(distance, problem.dimension)
        weights = (values + log_share - log_frame)[own] if own.any() else [-1e30]
        quartiles.append(np.quantile(weights, [0.5, 0.75]))
    median, upper = np.transpose(quartiles)
    spread = (upper - median) / 0.675
    plausible = np.exp(median + spread**2 / 2 - np.logaddexp.reduce(median + spread**2 / 2))
    seen = np.exp(log_shares[:, len(memory.values) :]).mean(1)
    if ((spread > _POOR_FIT) & (plausible > 3 * seen + problem.tolerance / 4)).any():
        return (
            f"the frame of one of {len(run.modes)} modes fitted too badly to weigh it. Sample each "
            "mode by itself, with `bounds` or `num_starts=1`, and compare their `log_evidence`"
        )
    return ""


def weighed(problem: Problem, run: Run) -> Weighed | None:
    """The modes that hold particles, by their shares of them."""
    if not run.modes or run.particles is None:
        return None
    x, y = jax.device_get((run.particles.x, run.particles.y))
    labels = _survey(problem, run, y)[0].argmax(0)
    found, counts = np.unique(labels, return_counts=True)
    if len(found) < 2:
        return None
    order = np.argsort(-counts, kind="stable")
    groups = [problem.bounds.gathered(x[labels == k].astype(np.float64)) for k in found[order]]
    medians = np.array([np.median(group, axis=0) for group in groups])
    separation = np.ptp(medians, axis=0) / (groups[0].std(0) + 1e-300)
    return Weighed(counts[order] / len(labels), medians, separation)
