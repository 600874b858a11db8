"""What a run says of itself: its stage and the evaluations to go, on a bar and in the log."""

import datetime
import logging
import math
import threading
import time

from tqdm import tqdm

from rcadjax.posterior import effort, learning, named, sweeping
from rcadjax.posterior.exploring import Exploring
from rcadjax.posterior.named import Measuring
from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.run import Run, Stage
from rcadjax.posterior.sweeping import Learning

_USUAL_SWEEPS = 10
_LONG = 30.0  # seconds


def _evaluations_left(problem: Problem, run: Run) -> int:
    now, draws = run.state, max(problem.num_draws - max(len(run.draws), 1), 0)
    if isinstance(now, Measuring):
        return named.next_cost(problem, now) * (draws + 3 * bool(now.obstacle) or 1)
    moving = max(problem.num_particles, problem.num_learners)
    if not isinstance(now, Learning):
        return (_USUAL_SWEEPS + 2 * draws) * moving
    sweeps = math.ceil(now.time) * math.ceil(draws / (moving // problem.num_particles))
    sweeps += max(_USUAL_SWEEPS, now.steps // 2) * bool(now.obstacle)
    return max(sweeps, 1) * moving * sweeping.cost(now, problem)


def describe(problem: Problem, run: Run) -> str:
    """Such as "3/5 fitting the proposal, sweep 12"."""
    if run.stage == Stage.DONE:
        return Stage.DONE
    order = [stage for stage in Stage if stage != Stage.MEASURE or problem.method != "auto"][:-1]
    stage, now = Stage(run.stage), run.state
    climbing = now.ascent if isinstance(now, Exploring) else None
    detail = {
        Stage.CLIMB: f", round {climbing.rounds + 1 if climbing else 1}",
        Stage.SEARCH: f", climb {now.search.num_groups + 1 if now.search else 1}",
        Stage.LEARN: f", sweep {now.steps + 1 if isinstance(now, Learning) else 1}",
        Stage.DRAW: f", {len(run.draws)} of {problem.num_draws}",
    }.get(stage, "")
    return f"{order.index(stage) + 1}/{len(order)} {stage}{detail}"


def show(bar: tqdm, problem: Problem, run: Run) -> None:
    """A new stage is shown at once, since its first piece may take long to compile."""
    if bar.disable:
        return
    before, done = bar.desc.split(",")[0], run.stage == Stage.DONE
    left = 0 if done else _evaluations_left(problem, run)
    bar.total = min(problem.spent + left, problem.budget)
    bar.set_description_str(describe(problem, run), refresh=False)
    bar.update(problem.spent - bar.n)
    if bar.desc.split(",")[0] != before and bar.format_dict["elapsed"] >= bar.delay:
        bar.refresh()


class Notice:
    """Logs what a long run expects to cost: early on, and again if no proposal fits.

    It reads the clock, but changes nothing in the run. A timer keeps a long piece from delaying it.
    """

    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._began, self._spent = problem, time.monotonic(), problem.spent
        self._run, self._given = run, set[bool]()
        self._timer = threading.Timer(_LONG + 1, lambda: self.offer(self._run))

    def __enter__(self) -> "Notice":
        self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._timer.cancel()
        del self._timer  # which refers back to the run, and would keep its arrays alive

    def offer(self, run: Run) -> None:
        problem, seconds, self._run = self._problem, time.monotonic() - self._began, run
        unfitted = isinstance(run.state, Learning) and run.state.steps >= learning.LONG_RUN
        if seconds < _LONG or unfitted in self._given or not run.state.obstacle:
            return
        self._given.add(unfitted)

        def at_least(evaluations: float) -> str:
            rate = seconds / max(problem.spent - self._spent, 1)
            return (
                f"{evaluations:,.0f} more ({datetime.timedelta(seconds=int(evaluations * rate))})"
            )

        least = _evaluations_left(problem, run)
        outlook, walking = (
            at_least(least),
            at_least(max(effort.walking_evaluations(problem), least)),
        )
        if unfitted:
            outlook = f"{walking}, since no proposal fits"
        elif problem.method == "auto":
            outlook = f"{outlook} if a proposal fits, and {walking} if none does"
        logging.getLogger("rcadjax").warning(
            f"`sample` has made {problem.spent:,} evaluations. At this rate it needs at least "
            f"{outlook}. `max_evaluations` sets a limit, and `checkpoint` keeps the work."
        )
