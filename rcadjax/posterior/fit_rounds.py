"""The loop of `fit`: so many rounds of fixed size, and then one window under the last kernel."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax import loops
from rcadjax.base import Array
from rcadjax.kernels.random import Purpose, Stream, derive_keys
from rcadjax.posterior import arrays, effort
from rcadjax.posterior import round as rounds
from rcadjax.posterior.arrays import Random
from rcadjax.posterior.moves import fields, walk_tuning
from rcadjax.posterior.moves.walk import Walk
from rcadjax.posterior.problem.problem import MOST_LEARNERS
from rcadjax.posterior.proposal.fitting import Work
from rcadjax.posterior.proposal.labels import Labels
from rcadjax.posterior.proposal.memory import Points
from rcadjax.posterior.proposal.transport import Basis
from rcadjax.posterior.round import State
from rcadjax.posterior.search import ascent, multistart, probes, rule, symmetry
from rcadjax.posterior.search.climb import NUM_DRAWS
from rcadjax.posterior.search.state import Leads, Target

_GUESSES, _CLIMB_ROUNDS = 64, 4
_PROBES = 32  # for each climb


@dataclasses.dataclass(frozen=True)
class Schedule:
    """All the work of a fit, which grows in proportion to `rounds`."""

    particles: int
    dimension: int
    rounds: int
    walk: int  # moves before each sweep

    @property
    def watched(self) -> int:
        return min(self.particles, MOST_LEARNERS)

    @property
    def stride(self) -> int:
        """Sweeps in a round. Two rounds' values determine a Gaussian three times over."""
        return math.ceil(3 * self.dimension * min(self.dimension + 14, 48) / 4 / self.watched)

    @property
    def sweeps(self) -> int:
        """A third of them come before the kernel is held fixed."""
        return 3 * self.rounds * self.stride

    @property
    def climbs(self) -> int:
        """In each round's multistart, beside one from the sweeps."""
        return probes.NUM_KINDS // 2 * max(self.rounds // 4, 1)

    @property
    def legs(self) -> int:
        """Of the first climb. Each later one has one."""
        return 1 + self.rounds // 2

    @property
    def work(self) -> Work:
        rows, moving = 2 * self.stride * self.watched, int(np.clip(12 * self.dimension, 64, 256))
        return Work(rows, moving, steps=min(max(self.rounds // 4, 1), 3), trial_steps=2, trials=2)

    def cost(self, has_labels: bool) -> int:
        d, climbs = self.dimension, self.climbs
        search = multistart.cost(d, climbs + 1, _CLIMB_ROUNDS) + symmetry.cost(d) * has_labels
        search = self.rounds * (search + probes.cost(climbs, _PROBES))
        moves = self.sweeps * self.particles * (1 + self.walk + 2 * bool(self.walk))
        return 1 + _GUESSES + ascent.fixed_cost(d, self.legs + self.rounds - 1) + search + moves


class Progress(NamedTuple):
    state: State
    steps: Array  # of the walk
    walk_jump: Array


def _begin(target: Target, schedule: Schedule, random: Random) -> Progress:
    """The first climb is from the start, if that is valid."""
    d, places = schedule.dimension, min(schedule.rounds, effort.MOST_COMPONENTS)
    search = rule.begin(target, Basis(d, 1), places)
    u = probes.from_prior(target, search.mixture[0], random.normal(_GUESSES, d))
    values = target.evaluate(u := jnp.concatenate([target.start, u]))
    first = jnp.where(jnp.isfinite(values[0]) & (np.arange(len(u)) > 0), -np.inf, values)
    room = Leads.blank(jnp.tile(target.start, (2 * (schedule.climbs + 1) * schedule.rounds, 1)))
    search = search.replace(leads=arrays.joined(rule.first_lead(Points(u, first)), room))
    if symmetry.is_possible(target.bounds):
        search = search.replace(labels=Labels(jnp.eye(d, dtype=bool), jnp.arange(d)))
    u = jnp.tile(target.start, (schedule.particles, 1))
    unplaced = Points(u, jnp.full(len(u), -np.inf, u.dtype))
    state = rounds.begin(search, unplaced, schedule.watched, schedule.work.rows)
    first_progress = Progress(state, _steps(schedule, state), jnp.zeros((), u.dtype))
    return jax.tree.map(jnp.asarray, first_progress)


def _steps(schedule: Schedule, state: State) -> Array:
    w, rows = state.scaled(state.particles.u), schedule.walk and schedule.watched
    return walk_tuning.differences(w, np.zeros(len(w)), np.random.default_rng(0), rows)


def _walked(
    target: Target, schedule: Schedule, now: Progress, root: Array, step: Array
) -> Progress:
    state, count = now.state, schedule.particles

    def placed(w: Array) -> Points:
        u = state.centre[None] + state.scale[None] * w.T
        return Points(u, state.search.in_order(target.bounds, u, target.evaluate(u)))

    scalings = fields.table([], schedule.dimension, np.random.default_rng(0))
    walk = Walk(now.steps, np.int32(schedule.walk), arrays.as_floats(scalings, now.steps.dtype))
    stream = Stream(derive_keys(root, jnp.arange(count, dtype=jnp.int32), Purpose.PARTICLE), step)
    start = state.scaled(state.particles.u).T
    w, _ = walk.take(lambda w: placed(w).values, start, stream, reversible=False)
    jump = jnp.fmin(((w - start) ** 2).mean(0) / 2, 1).mean() + 1e-9
    return now._replace(state=state.replace(particles=placed(w)), walk_jump=jump)


def _follow(
    target: Target, schedule: Schedule, random: Random, state: State, number: Array
) -> State:
    search, bar = state.search, state.bar
    normals = random.at(number).normal(NUM_DRAWS + symmetry.NUM_DRAWS, schedule.dimension)
    is_open = rule.open_leads(target, search, bar)
    search, climb = rule.take_lead(target, search, is_open, normals[:NUM_DRAWS])
    legs = jnp.where(number == 0, schedule.legs, 1)
    climb = ascent.fixed(target.evaluate, rule.missed(target, search, bar), climb, legs)
    search, _ = rule.finish(target, search, climb, bar)
    is_heaviest = search.mixture.log_mass.max() > state.search.mixture.log_mass.max()
    state = state.replace(search=search)
    if search.labels is not None:
        labels = rule.find_labels(target, search, normals[NUM_DRAWS:])
        is_new = is_heaviest & labels.ranks.any() & (labels.heads != search.labels.heads).any()
        state = arrays.when(is_new, lambda state: rounds.relabelled(target, state, labels), state)
    return state


def _probe(
    target: Target, schedule: Schedule, random: Random, state: State, number: Array
) -> State:
    search, count = state.search, schedule.climbs
    plain = probes.spare_places(count)
    starts = probes.starts(target, search, random.at(number), count, _PROBES, plain)
    starts = arrays.joined(starts, rounds.surprises(state, 1))
    search = search.replace(num_groups=search.num_groups + count)
    return state.replace(search=multistart.run(target, search, starts, _CLIMB_ROUNDS))


def _sweep(target: Target, schedule: Schedule, random: Random, state: State, step: Array) -> State:
    proposal = rounds.propose(state, random.at(step))
    values = target.evaluate(proposal.u)
    return rounds.settle(target, state, proposal, values, schedule.work.rows)[0]


def run(target: Target, schedule: Schedule, root: Array, random: Random) -> Progress:
    """One loop over the sweeps, so that each step of a round is compiled only once."""
    stride, learning, given = schedule.stride, schedule.rounds * schedule.stride, (target, schedule)

    def between_rounds(now: Progress, number: Array) -> Progress:
        """Curved maps are tried after the second round, and after every eighth from the fifth."""
        trying = (number == 2) | (number % 8 == 5)

        def ended(state: State) -> State:
            state = rounds.refit(target, state, schedule.work, trying)
            return _probe(*given, random, state, number)

        state = loops.cond(number > 0, ended, lambda state: state, now.state)
        follow = functools.partial(_follow, *given, random, number=number)
        state = rounds.reopened(loops.cond(number < schedule.rounds, follow, lambda s: s, state))
        return now._replace(state=state, steps=_steps(schedule, state))

    def one(now: Progress, step: Array) -> tuple[Progress, None]:
        is_due = (step <= learning) & (step % stride == 0)
        now = loops.cond(is_due, between_rounds, lambda now, _: now, now, step // stride)
        now = _walked(*given, now, root, step) if schedule.walk else now
        state = _sweep(*given, random, now.state, step)
        window = arrays.chosen(step == 2 * learning - 1, state.window.marked(), state.window)
        return now._replace(state=state.replace(window=window)), None

    sweeps = np.arange(schedule.sweeps, dtype=np.int32)
    return loops.scan(one, _begin(*given, random), sweeps)[0]
