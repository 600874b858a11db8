"""Rounds of moves and refits, and then a window of moves in the frame that they leave."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from rcadjax import loops
from rcadjax.base import Array
from rcadjax.frames import axes as linear
from rcadjax.frames import newton, small
from rcadjax.frames.affine import Affine
from rcadjax.frames.memory import Memory
from rcadjax.inference.adapt import moves, sweep
from rcadjax.inference.adapt.sweep import Particles
from rcadjax.inference.checks.window import Window
from rcadjax.inference.problem.problem import MOST_LEARNERS
from rcadjax.kernels.metropolis import Metropolis

EvaluateRows = Callable[[Affine, Array], tuple[Array, Array]]  # to positions and their values

_ROUNDS_REMEMBERED, _POINTS_PER_PARAMETER = 2, 3
_FEW_PARAMETERS = 5
_TRIAL_STEPS = 2  # of Gauss-Newton, for each order of the parameters that is on trial


@dataclasses.dataclass(frozen=True)
class Schedule:
    """All the work of a fit, which grows in proportion to `rounds`."""

    particles: int
    dimension: int
    rounds: int

    @property
    def legs(self) -> int:
        """Of each climb."""
        return 1 + self.rounds // 2

    @property
    def watched(self) -> int:
        return min(self.particles, MOST_LEARNERS)

    @property
    def stride(self) -> int:
        """Sweeps in a round: enough for the remembered values to determine the warp."""
        wanted = _POINTS_PER_PARAMETER * small.num_parameters(self.dimension)
        return max(1, math.ceil(wanted / (_ROUNDS_REMEMBERED * self.watched)))

    @property
    def steps(self) -> int:
        """Gauss-Newton steps in a round. A warp of a few parameters needs only one."""
        return 1 if self.dimension <= _FEW_PARAMETERS else 3

    @property
    def trial_rounds(self) -> int:
        """A triangular warp suits one order of the parameters, so at first two are tried."""
        return max(1, self.rounds // (4 if self.dimension <= _FEW_PARAMETERS else 2))

    @property
    def learning(self) -> int:
        """Sweeps before the frame is held fixed. Twice as many follow."""
        return self.rounds * self.stride

    @property
    def sweeps(self) -> int:
        return 3 * self.learning


class Progress(NamedTuple):
    thetas: Array  # the warp's parameters, for each order of the coordinates
    residuals: Array  # the typical error of each one's fit
    odds: Array  # of each rung of the ladder
    particles: Particles
    memory: Memory
    window: Window
    earlier_sums: Array  # the last window's `sums`, half-way through
    infinite: Array  # whether any move has met a log-density of +inf


def _turns(axes: Array, inverse: Array) -> Array | None:
    """Rotations that make the axes triangular, in the parameters' order and in its reverse."""
    if axes.shape[-1] > small.DENSE_LIMIT:
        return None
    forward, backward = jax.vmap(linear.triangular)(jnp.stack([axes, axes[:, ::-1]]))
    return linear.stretch(jnp.stack([forward, backward[:, ::-1]]), inverse)


class Rounds:
    def __init__(
        self, evaluate: EvaluateRows, frame: Affine, inverse: Array, root: Array, schedule: Schedule
    ) -> None:
        """`inverse` is that of the frame's axes."""
        self.evaluate, self.frame, self.root, self.schedule = evaluate, frame, root, schedule
        self.turns = _turns(frame.axes, inverse)
        self.empty = Window.empty(
            schedule.particles, schedule.watched, schedule.dimension, frame.centre.dtype
        )

    def warp(self, thetas: Array, order: Array) -> small.SmallWarp:
        return small.SmallWarp(thetas[order], None if self.turns is None else self.turns[order])

    def best_warp(self, now: Progress) -> small.SmallWarp:
        return self.warp(now.thetas, now.residuals.argmin())

    def run(self) -> Progress:
        """One loop, so that a sweep is compiled only once."""
        stride, learning = self.schedule.stride, self.schedule.learning

        def one(now: Progress, step: Array) -> tuple[Progress, None]:
            now = self._sweep(now, step)
            sums = jnp.where(step < 2 * learning, now.window.sums, now.earlier_sums)
            return loops.cond(
                (step < learning) & ((step + 1) % stride == 0),
                lambda now: self._refit(now, step < self.schedule.trial_rounds * stride),
                lambda now: now,
                now._replace(earlier_sums=sums),
            ), None

        return loops.scan(one, self._begin(), jnp.arange(self.schedule.sweeps, dtype=jnp.int32))[0]

    def _begin(self) -> Progress:
        count, d, dtype = self.schedule.particles, self.schedule.dimension, self.frame.centre.dtype
        y, zero = jnp.zeros((count, d), dtype), jnp.zeros((), jnp.int32)
        rows = _ROUNDS_REMEMBERED * self.schedule.stride * self.schedule.watched
        orders = 1 if self.turns is None else len(self.turns)
        return Progress(
            jnp.zeros((orders, small.num_parameters(d)), dtype),
            jnp.full(orders, jnp.inf, dtype),
            jnp.asarray(moves.first().odds, dtype),
            Particles(jnp.full_like(y, jnp.nan), y, jnp.full(count, -jnp.inf, dtype)),
            Memory(jnp.zeros((rows, d), dtype), jnp.zeros(rows, dtype), zero, zero),
            self.empty,
            self.empty.sums,
            jnp.zeros((), bool),
        )

    def _sweep(self, now: Progress, step: Array) -> Progress:
        test, warp = Metropolis(now.odds), self.best_warp(now)
        made = sweep.propose(test, warp, moves.QUARTER_TURN, now.particles, self.root, step)
        x, values = self.evaluate(self.frame, made.proposal.y)
        particles, memory, window, _ = sweep.settle(
            now.particles, made, x, values, now.memory, now.window, True
        )
        infinite = now.infinite | jnp.isposinf(values).any()
        return now._replace(particles=particles, memory=memory, window=window, infinite=infinite)

    def _refit(self, now: Progress, on_trial: Array) -> Progress:
        watched, best, orders = self.schedule.watched, now.residuals.argmin(), len(now.residuals)
        y, values = now.particles.y[:watched], now.particles.value[:watched]

        def improve(number: Array, fits: tuple[Array, Array]) -> tuple[Array, Array]:
            order = jnp.where(on_trial, (number % orders).astype(best.dtype), best)
            theta, residual = newton.improve(self.warp(fits[0], order), now.memory, y, values)
            others = jnp.where(on_trial, fits[1], jnp.inf)
            return fits[0].at[order].set(theta), others.at[order].set(residual)

        if now.thetas.size:
            steps = jnp.where(on_trial, orders * _TRIAL_STEPS, self.schedule.steps)
            thetas, residuals = loops.repeat(steps, improve, (now.thetas, now.residuals))
            now = now._replace(thetas=thetas, residuals=residuals)
        odds = jnp.where(now.window.tried.any(), moves.tuned_odds(now.window), now.odds)
        return now._replace(odds=odds, window=self.empty)
