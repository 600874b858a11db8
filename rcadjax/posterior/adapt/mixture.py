"""The modes together: their mixture, each one's share of the evaluations, and their weights."""

from collections.abc import Sequence

import jax
import numpy as np

from rcadjax.base import Array
from rcadjax.density import axes as linear
from rcadjax.density.affine import Affine
from rcadjax.posterior.adapt import refit
from rcadjax.posterior.adapt.refit import Evaluations
from rcadjax.posterior.adapt.state import Learning, Mode
from rcadjax.posterior.moves.reference import log_reference
from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.proposal.maps import Map
from rcadjax.posterior.proposal.memory import Memory
from rcadjax.posterior.proposal.mixture import Component, Mixture
from rcadjax.posterior.search.peaks import MOST_MODES
from rcadjax.results.outcome import Weighed

EVEN = 0.15  # of the proposals are dealt evenly, so that a light mode is fitted and checked too
_LEAST_SHARE = 0.02  # of a point, for a mode to be fitted to it
_POOR_FIT = 2.0  # an sd of the log-weights at which few proposals carry nearly all the weight


def evened(shares: np.ndarray, even: float = EVEN) -> np.ndarray:
    return (1 - even) * shares + even / len(shares)


def _components(frame: Affine, modes: Sequence[Mode]) -> list[Component]:
    centre, axes, dtype = frame.centre, frame.axes.astype(np.float64), frame.axes.dtype
    return [
        Component.of(
            m.warp, linear.shrink(m.centre - centre, axes), linear.shrink(m.axes, axes), dtype
        )
        for m in modes
    ]


def warp(frame: Affine, modes: Sequence[Mode]) -> Map | Mixture:
    """From z to the y of `frame`, which a lone mode's axes already are."""
    if len(modes) == 1:
        return modes[0].warp
    return Mixture.of(_components(frame, modes), np.array([mode.odds for mode in modes]))


def _measure(part: Component, y: Array) -> tuple[Array, Array, Array]:
    z, log_slope = jax.vmap(part.inverse)(y)
    return log_slope + jax.vmap(log_reference)(z), log_slope, (z * z).sum(1)


def _measures(problem: Problem, now: Learning, y: np.ndarray) -> np.ndarray:
    measure, parts = problem.jit(_measure, draft=True), _components(now.frame, now.modes)
    return np.array([measure(part, y) for part in parts], np.float64).swapaxes(0, 1)


def log_offered(problem: Problem, now: Learning, u: np.ndarray) -> np.ndarray:
    """The log-density of the frames' independent proposals."""
    y = linear.shrink(u - now.frame.centre, now.frame.axes).astype(problem.layout.dtype)
    joint = _joint(now, _measures(problem, now, y)[0])
    return np.logaddexp.reduce(joint) - linear.log_volume(now.frame.axes)


def _survey(problem: Problem, now: Learning, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each mode and point: its log-share of the proposals, its log-density, and |z|^2."""
    reference, log_slope, squares = _measures(problem, now, y)
    return _log_shares(now, reference), log_slope - squares / 2, squares


def _joint(now: Learning, log_densities: np.ndarray) -> np.ndarray:
    joint = np.log([[mode.odds] for mode in now.modes]) + log_densities
    return np.where(joint > -1e30, joint, -1e30)


def _log_shares(now: Learning, log_densities: np.ndarray) -> np.ndarray:
    joint = _joint(now, log_densities)
    return joint - np.logaddexp.reduce(joint, axis=0)


def _is_typical(squares: np.ndarray, d: int) -> np.ndarray:
    return squares < d + 2 * (2 * d) ** 0.5


def portions(problem: Problem, now: Learning) -> tuple[list[Evaluations | None], np.ndarray]:
    """For each mode, the target times its share of the mixture, where known; and new odds."""
    if len(now.modes) == 1:
        return [refit.of(now)], np.ones(1)
    memory, particles = jax.device_get((now.memory, now.particles))
    capacity, d = memory.points.shape
    oldest_first = (np.arange(capacity) + memory.cursor) % capacity
    y = np.vstack([memory.points[oldest_first], particles.y])
    values = np.concatenate([memory.values[oldest_first], particles.value])
    rows = np.arange(len(y))
    remembered = (rows >= capacity - memory.count) & (rows < capacity)

    found: list[Evaluations | None] = []
    log_masses, counts = [], []
    log_proposed, log_frames, distances = _survey(problem, now, y)
    surveys = _log_shares(now, log_frames), log_proposed, log_frames, distances
    for log_share, proposed, log_frame, distance in zip(*surveys, strict=True):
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
        if len(held) <= d:
            found.append(None)
            continue
        count, taught = np.asarray(len(taught), np.int32), np.resize(taught, capacity)
        held = np.resize(held, problem.num_learners)
        portion = Memory(y[taught], own[taught], count, np.asarray(count % capacity, np.int32))
        found.append(Evaluations(now.frame, portion, y[held], own[held], counts[-1] / len(held)))

    masses = np.exp(np.array(log_masses) - np.logaddexp.reduce(log_masses))
    seen = (masses + np.array(counts) / max(sum(counts), 1)) / 2
    return found, evened(seen)


def unweighed(problem: Problem, now: Learning) -> str:
    """Describe a mode whose frame fits so badly that its mass could have gone unseen.

    All of its proposals may then have low weights, which looks the same as a light mode. Were the
    weights log-normal, their mean would lie half their variance above their median. A skewed mode's
    have a longer tail, so it is allowed the whole variance. Walks weigh a mode without a frame.
    """
    if len(now.modes) == 1 or now.move.walk is not None:
        return ""
    memory, particles = jax.device_get((now.memory, now.particles))
    log_shares, log_frames, distances = _survey(
        problem, now, np.vstack([memory.points, particles.y])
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
    plausible = np.exp(median + spread**2 - np.logaddexp.reduce(median + spread**2))
    seen = np.exp(log_shares[:, len(memory.values) :]).mean(1)
    if ((spread > _POOR_FIT) & (plausible > 3 * seen + problem.tolerance / 4)).any():
        return (
            f"the frame of one of {len(now.modes)} modes fitted too badly to weigh it. Sample each "
            "mode by itself, with `bounds` or `num_starts=1`, and compare their `log_evidence`"
        )
    return ""


def homes(problem: Problem, now: Learning) -> np.ndarray:
    """The mode whose frame is the likeliest to propose each particle."""
    y = np.asarray(now.particles.y)
    return _survey(problem, now, y)[0].argmax(0) if len(now.modes) > 1 else np.zeros(len(y), int)


def shuffled(problem: Problem, now: Learning) -> np.ndarray:
    """The particles, with any exchangeable parts in an order that depends on the sweep alone."""
    x, rng = np.asarray(now.particles.x), np.random.default_rng([now.steps, *problem.root.tolist()])
    return x if now.search.labels is None else now.search.labels.arranged(x, rng.random(x.shape))


def weighed(problem: Problem, now: Learning) -> Weighed | None:
    """The modes that hold particles, by their shares of them. Each ordering counts, if few do."""
    x, labels = np.asarray(now.particles.x), homes(problem, now)
    if now.search.labels is not None:
        orders = np.column_stack([labels, now.search.labels.order(mixed := shuffled(problem, now))])
        if (every := np.unique(orders, axis=0, return_inverse=True)[1]).max() < MOST_MODES:
            x, labels = mixed, every
    found, counts = np.unique(labels, return_counts=True)
    if len(found) < 2:
        return None
    order = np.argsort(-counts, kind="stable")
    groups = [problem.bounds.gathered(x[labels == k].astype(np.float64)) for k in found[order]]
    medians = np.array([np.median(group, axis=0) for group in groups])
    separation = np.ptp(medians, axis=0) / (groups[0].std(0) + 1e-300)
    return Weighed(counts[order] / len(labels), medians, separation)
