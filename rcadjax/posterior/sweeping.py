"""The particles of `sample`, and one sweep of them: a walk, if there is one, and then one move."""

import dataclasses

import numpy as np

from rcadjax.base import USE_FLOAT64, Replaceable
from rcadjax.density.affine import Affine
from rcadjax.kernels.sampler import Sampler
from rcadjax.posterior import arrays, effort
from rcadjax.posterior import round as rounds
from rcadjax.posterior.arrays import Random
from rcadjax.posterior.checks.window import FARTHEST
from rcadjax.posterior.exploring import Exploring, as_target
from rcadjax.posterior.moves.sampler import ExactSampler
from rcadjax.posterior.moves.walk import Walk, Walking
from rcadjax.posterior.problem import roughness
from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.proposal.memory import Points
from rcadjax.posterior.proposal.mixture import LEAST_WIDE
from rcadjax.posterior.round import State
from rcadjax.posterior.search import improper
from rcadjax.posterior.search.state import Search
from rcadjax.results.outcome import Point
from rcadjax.results.outputs import Outputs

# The sd of noise beyond which a particle sticks at each lucky value, and beyond which differences
# narrow enough to be derivatives have no signal.
_TOO_NOISY, _TOO_NOISY_TO_DIFFERENCE = 1.0, 0.2
_GUIDED_REACH = 100.0  # sds, beyond which a surrogate is not trusted
_AT_ONCE = 2048  # particles whose moves are proposed together, which keeps them in the cache


@dataclasses.dataclass(frozen=True)
class Learning(Replaceable):
    """The state of `sample` while it fits its mixture, and while it draws with it."""

    state: State
    outputs: Outputs  # of the model at the particles
    warm_up: int  # the evaluations before this window
    objection: str  # an obstacle that no later check can lift
    walk: Walk | None = None
    walk_jump: float = 0.0  # the mean squared jump of the last one
    steps: int = 0  # sweeps so far, which also count the random numbers
    has_had_hessians: bool = False
    time: float = 1.0  # the autocorrelation time in sweeps, once a window has passed
    drawn: int = 0  # times that draws have been kept since the first
    obstacle: str = "the checks had not finished"

    @property
    def search(self) -> Search:
        return self.state.search

    @property
    def u(self) -> np.ndarray:
        return self.state.particles.u


def resized(rows: np.ndarray, count: int) -> np.ndarray:
    """Repeated, or thinned from end to end, since an ensemble may be sorted by mode."""
    return rows[np.arange(count) * max(len(rows), count) // count % len(rows)]


def _noise(problem: Problem, search: Search) -> np.float64:
    heaviest = search.mixture.heaviest
    normals = problem.rng().standard_normal((2, roughness.NUM_LINES, problem.dimension))
    noise = roughness.overall(
        lambda z: problem.evaluate(heaviest.place(z.T)), normals, problem.precision
    )
    if noise > (_TOO_NOISY if problem.method == "auto" else _TOO_NOISY_TO_DIFFERENCE):
        remedy = "Tighten the solver's tolerances or fix its seed, and compute in float64"
        if problem.precision > 1e-10:
            remedy = f"Subtract any large constant inside the model. {USE_FLOAT64}"
        raise ValueError(f"Cannot sample: the log-density is noisy to about {noise:.2g}. {remedy}.")
    return np.float64(noise)


def begin(problem: Problem, before: Exploring) -> Learning:
    """With no ensemble to begin from, each particle takes its first valid proposal."""
    assert before.search is not None
    search, count = before.search, problem.num_learners
    if len(problem.start) > 1:
        u = search.folded(problem.bounds, resized(problem.start, count))
        values, outputs = problem.evaluate_particles(u)
    else:
        u = resized(search.mixture.heaviest.centre[None], count)
        values, outputs = np.full(count, -np.inf), Outputs.unknown(count, problem.layout.dtype)
    search, particles = search.replace(noise=_noise(problem, search)), Points(u, values)
    return Learning(
        rounds.begin(search, particles, count), outputs, problem.spent, before.objection
    )


def _frame(problem: Problem, state: State) -> Affine:
    offset = max(state.search.mixture.heaviest.log_height, arrays.LOWEST)
    return problem.affine(state.centre, state.scale, offset)


def sampler(problem: Problem, state: State, walk: Walk | None = None) -> Sampler:
    """An idle wide component is left out, since `run` does not forgive a model that raises."""
    mixture = state.search.mixture
    is_needed = mixture.log_odds[0] > np.log(3 * LEAST_WIDE)
    return ExactSampler.of(
        problem.density,
        _frame(problem, state),
        mixture.keeping(is_needed | (mixture.log_mass > -np.inf)),
        odds=state.odds.astype(problem.layout.dtype),
        walk=walk,
        labels=state.search.labels,
        surrogate=walk and problem.surrogate,
    )


def cost(now: Learning, problem: Problem) -> int:
    """The evaluations for each particle in a sweep."""
    if now.walk is None:
        return 1
    return 2 if problem.surrogate else int(now.walk.count) + 3


def _walked(problem: Problem, now: Learning, walk: Walk) -> Learning:
    """The walk's end is tested against the target, which matters only with a surrogate."""
    state, guide = now.state, problem.surrogate
    frame, labels = _frame(problem, state), state.search.labels
    start = ((now.u - frame.centre) / frame.axes).astype(problem.layout.dtype)
    given = frame, walk, labels, problem.root, np.int32(now.steps), problem.layout
    task = Walking(guide or problem.density, *given, reversible=guide is not None)
    w, gain = problem.map(task, frame, start, int(walk.count) + 1, guide)
    if guide is not None:  # which may lead anywhere, so a walk to or from very far is undone
        is_near = (np.abs([start, w]).max((0, 2)) < _GUIDED_REACH)[:, None]
        w, gain = np.where(is_near, w, start), np.where(is_near[:, 0], gain, np.nan)
    improper.check_near(problem, u := frame.centre + frame.axes * w.astype(np.float64))
    is_far = (guide is not None) & (abs(w).max(1) > FARTHEST)
    values, outputs = problem.evaluate_particles(u, is_far)
    values = state.search.in_order(problem.bounds, u, values)
    log_odds = values - state.particles.values - gain if guide else 0
    accepted = np.isfinite(values) & ~(np.log(problem.rng(now.steps, 1).random(len(u))) > log_odds)
    accepted &= np.isfinite(gain) | (guide is None)
    particles = arrays.chosen(accepted, Points(u, values), state.particles)
    jump = np.mean(accepted * np.fmin(((w - start) ** 2).mean(1) / 2, 1))
    return now.replace(
        state=state.replace(particles=particles),
        outputs=now.outputs.updated(accepted, outputs),
        walk_jump=max(float(jump), 1e-9),
    )


def sweep(problem: Problem, now: Learning) -> Learning:
    """Move every particle once."""
    count, random = len(now.u), Random(problem.rng(now.steps))
    problem.require(cost(now, problem) * count)
    now = now if now.walk is None else _walked(problem, now, now.walk)
    parts = (slice(first, first + _AT_ONCE) for first in range(0, count, _AT_ONCE))
    proposal = arrays.joined(*(rounds.propose(now.state, random, rows) for rows in parts))
    is_sound = proposal.log_proposed < np.inf
    u = np.where(is_sound[:, None], proposal.u, now.u)
    values, offered = problem.evaluate_particles(u, proposal.is_far & is_sound)
    is_invalid = ~np.isfinite(values) & is_sound & ~proposal.is_far
    if is_invalid.any():  # a NaN or +inf makes the best example
        own = np.where(offered.values < 0, -np.inf, offered.values)
        row = np.array([np.where(is_invalid, 1 + ~(own < 0), 0).argmax()])
        example = Point(problem.positions(u[row]), own[row])
        problem.seen = problem.seen.meeting(int(is_invalid.sum()), example)
    state, accepted = rounds.settle(
        as_target(problem), now.state, proposal, values, effort.capacity(problem)
    )
    return now.replace(
        state=state, outputs=now.outputs.updated(accepted, offered), steps=now.steps + 1
    )
