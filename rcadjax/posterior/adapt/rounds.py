"""The schedule of `fit`: rounds of sweeps and refits, then a window in the last frame."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax import loops
from rcadjax.base import Array
from rcadjax.density import axes as linear
from rcadjax.density.affine import Affine
from rcadjax.kernels.random import Stream
from rcadjax.posterior.adapt import cost, flows, odds, sweep, walks
from rcadjax.posterior.adapt.frames import FRAMES
from rcadjax.posterior.adapt.frames.base import Cloud, Gaussian
from rcadjax.posterior.adapt.sweep import Particles
from rcadjax.posterior.checks.window import Window
from rcadjax.posterior.moves.metropolis import Metropolis, in_one_order
from rcadjax.posterior.moves.walk import Walk
from rcadjax.posterior.problem.problem import MOST_LEARNERS
from rcadjax.posterior.proposal import newton
from rcadjax.posterior.proposal.maps import Identity
from rcadjax.posterior.proposal.memory import Memory
from rcadjax.posterior.proposal.mixture import Component
from rcadjax.posterior.proposal.regression import Data
from rcadjax.posterior.proposal.triangular import LEAN, Triangular, terms
from rcadjax.posterior.search import inward
from rcadjax.posterior.search.fixed import invert
from rcadjax.posterior.search.inward import LEADING, LEAST_SHARE

EvaluateRows = Callable[[Affine, Array], tuple[Array, Array]]  # to positions and their values

_ROUNDS_REMEMBERED, _POINTS_PER_PARAMETER = 2, 3
_FEW_PARAMETERS = 5
_COMPONENTS = 6  # for each round
_TRIAL_STEPS = 2  # of Gauss-Newton, for each frame that is on trial


@dataclasses.dataclass(frozen=True)
class Schedule:
    """All the work of a fit, which grows in proportion to `rounds`."""

    particles: int
    dimension: int
    rounds: int
    may_walk: bool

    @property
    def walk(self) -> int:
        """Moves before each sweep, where there is no second search."""
        return cost.BEST_TIME * self.dimension * (self.may_walk and not self.components)

    @property
    def legs(self) -> int:
        """Of each climb."""
        return 1 + self.rounds // 2

    @property
    def components(self) -> int:
        """Steps of the second search, which needs a round for each coordinate to end in time."""
        return _COMPONENTS * self.rounds * (self.dimension <= min(self.rounds, inward.MOST))

    @property
    def batch(self) -> int:
        """Draws in each of those. More particles are held to a finer tolerance."""
        return inward.batch(self.dimension) * min(round((self.particles / 256) ** 0.5), 4)

    @property
    def watched(self) -> int:
        return min(self.particles, MOST_LEARNERS)

    @property
    def stride(self) -> int:
        """Sweeps in a round: enough for the remembered values to determine the warp."""
        wanted = _POINTS_PER_PARAMETER * len(terms(LEAN, self.dimension))
        return max(1, math.ceil(wanted / (_ROUNDS_REMEMBERED * self.watched)))

    @property
    def steps(self) -> int:
        """Gauss-Newton steps in a round. A warp of a few parameters needs only one."""
        return 1 if self.dimension <= _FEW_PARAMETERS else 3

    @property
    def trial_rounds(self) -> int:
        """In which every frame is fitted. After them, only the best is."""
        return max(1, self.rounds // (4 if self.dimension <= _FEW_PARAMETERS else 2))

    @property
    def learning(self) -> int:
        """Sweeps before the frame is held fixed. Twice as many follow."""
        return self.rounds * self.stride

    @property
    def sweeps(self) -> int:
        return 3 * self.learning


class Progress(NamedTuple):
    thetas: Array  # the warp's parameters, for each frame
    residuals: Array  # the typical error of each one's fit
    odds: Array  # of each rung of the ladder
    share: Array  # the cover's, of the independent proposals
    particles: Particles
    memory: Memory
    window: Window
    infinite: Array  # whether any move has met a log-density of +inf
    steps: Array  # of the walk
    walk_jump: Array


def _lean(theta: Array) -> Triangular:
    return Triangular(theta, np.zeros((), theta.dtype), LEAN)


def _frames(laplace: Affine, inverse: Array) -> Component:
    """Those to try, stacked, in the coordinates of the Laplace approximation."""
    d, dtype = len(laplace.centre), laplace.centre.dtype
    warp, cloud = Identity(), Cloud(Gaussian(laplace.centre, laplace.axes))
    frames = [frame for frame in FRAMES.values() if frame.in_fit and d <= LEAN.linear]
    parts = []
    for centre, axes in (start for frame in frames for start in frame.starts(cloud)):
        shift = linear.stretch(centre - laplace.centre, inverse)
        axes = linear.stretch(axes, inverse)
        parts.append(Component(warp, shift, axes, *invert(axes)))
    ones = jnp.ones(d, dtype)
    parts = parts or [Component(warp, 0 * ones, ones, ones, 0 * ones[0])]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)


class Rounds:
    def __init__(
        self,
        evaluate: EvaluateRows,
        frame: Affine,
        inverse: Array,
        test: Metropolis,
        root: Array,
        schedule: Schedule,
    ) -> None:
        """`inverse` is that of the frame's axes. The odds of the test's cover sum to 1."""
        self.evaluate, self.frame, self.root, self.schedule = evaluate, frame, root, schedule
        self.test, self._least_share = test, LEADING if schedule.components else LEAST_SHARE
        self.frames = _frames(frame, inverse)
        self.empty = Window.empty(
            schedule.particles, schedule.watched, schedule.dimension, frame.centre.dtype
        )

    def _part(self, number: Array) -> Component:
        return jax.tree.map(lambda leaf: leaf[number], self.frames)

    def best_warp(self, now: Progress) -> Component:
        best = now.residuals.argmin()
        return dataclasses.replace(self._part(best), warp=_lean(now.thetas[best]))

    def run(self) -> Progress:
        """One loop, so that a sweep is compiled only once."""
        stride, learning = self.schedule.stride, self.schedule.learning

        def one(now: Progress, step: Array) -> tuple[Progress, None]:
            now = self._sweep(now, step)
            halves = now.window.marked(), now.window
            window = jax.tree.map(
                lambda a, b: a if a is b else jnp.where(step == 2 * learning - 1, a, b), *halves
            )
            return loops.cond(
                (step < learning) & ((step + 1) % stride == 0),
                lambda now: self._refit(now, step < self.schedule.trial_rounds * stride),
                lambda now: now,
                now._replace(window=window),
            ), None

        return loops.scan(one, self._begin(), jnp.arange(self.schedule.sweeps, dtype=jnp.int32))[0]

    def _begin(self) -> Progress:
        count, d, dtype = self.schedule.particles, self.schedule.dimension, self.frame.centre.dtype
        y, zero = jnp.zeros((count, d), dtype), jnp.zeros((), jnp.int32)
        rows = _ROUNDS_REMEMBERED * self.schedule.stride * self.schedule.watched
        return Progress(
            jnp.zeros((len(self.frames.shift), len(terms(LEAN, d))), dtype),
            jnp.full(len(self.frames.shift), jnp.inf, dtype),
            jnp.asarray(self.test.odds, dtype),
            jnp.asarray(self._least_share, dtype),
            Particles(jnp.full_like(y, jnp.nan), y, jnp.full(count, -jnp.inf, dtype)),
            Memory(jnp.zeros((rows, d), dtype), jnp.zeros(rows, dtype), zero, zero),
            self.empty,
            jnp.zeros((), bool),
            self._steps(y),
            jnp.zeros((), dtype),
        )

    def _steps(self, y: Array) -> Array:
        rows, homes = self.schedule.walk and self.schedule.watched, np.zeros(len(y))
        return jnp.asarray(walks.table(y, homes, np.random.default_rng(0), rows))

    def _walked(self, now: Progress, step: Array) -> Progress:
        def values_at(columns: Array) -> Array:
            return in_one_order(self.test.labels, *self.evaluate(self.frame, columns.T))

        before = now.particles
        scalings = flows.table([], self.schedule.dimension, np.random.default_rng(0))
        walk = Walk(now.steps, np.int32(self.schedule.walk), scalings)
        stream = Stream(sweep.keys(self.root, len(before.y)), step)
        columns, values = walk.take(values_at, before.y.T, before.value, stream)
        after = Particles(self.frame.position(columns.T), columns.T, values)
        return now._replace(particles=after, walk_jump=sweep.walk_jump(before.y, after.y))

    def _sweep(self, now: Progress, step: Array) -> Progress:
        now = self._walked(now, step) if self.schedule.walk else now
        if cover := self.test.cover:
            cover = cover.replace(log_odds=cover.log_odds + jnp.log(now.share))
        test = Metropolis(now.odds, cover=cover)
        made = sweep.propose(test, self.best_warp(now), now.particles, self.root, step)
        x, values = self.evaluate(self.frame, made.proposal.y)
        particles, memory, window, _ = sweep.settle(
            now.particles, made, x, values, now.memory, now.window, True, self.test.labels
        )
        infinite = now.infinite | jnp.isposinf(values).any()
        return now._replace(particles=particles, memory=memory, window=window, infinite=infinite)

    def _refit(self, now: Progress, on_trial: Array) -> Progress:
        watched, best, count = self.schedule.watched, now.residuals.argmin(), len(now.residuals)
        data = Data.of(now.memory, now.particles.y[:watched], now.particles.value[:watched])

        def improve(step: Array, fits: tuple[Array, Array]) -> tuple[Array, Array]:
            number = jnp.where(on_trial, (step % count).astype(best.dtype), best)
            columns, _ = jax.vmap(self._part(number).inverse, 1, -1)(data.columns)
            local = data._replace(columns=columns)
            warp, residual, *_ = newton.improve(_lean(fits[0][number]), local)
            others = jnp.where(on_trial, fits[1], jnp.inf)
            return fits[0].at[number].set(warp.theta), others.at[number].set(residual)

        if now.thetas.size:
            steps = jnp.where(on_trial, count * _TRIAL_STEPS, self.schedule.steps)
            thetas, residuals = loops.repeat(steps, improve, (now.thetas, now.residuals))
            now = now._replace(thetas=thetas, residuals=residuals)
        # The particles understate a far plateau, which must be reached in a window of fixed length.
        share = jnp.where(now.window.tried.any(), odds.covering(now.window), now.share)
        share = jnp.maximum(share, self._least_share)
        tuned = jnp.where(
            share > LEADING, odds.FIRST.astype(share.dtype), odds.tuned(now.odds, now.window)
        )
        steps = self._steps(now.particles.y)
        return now._replace(odds=tuned, share=share, window=self.empty, steps=steps)
