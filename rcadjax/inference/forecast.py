"""What the progress bar says: the stage, how far it has come, and the evaluations to go."""

import math

from tqdm import tqdm

from rcadjax.inference.adapt import moves
from rcadjax.inference.checks import mixing as checks
from rcadjax.inference.problem.problem import Problem
from rcadjax.inference.state import Run, Stage
from rcadjax.inference.unadjusted import step_size

_USUAL_SWEEPS = 10


def _evaluations_left(problem: Problem, run: Run) -> int:
    draws = max(problem.num_draws - max(len(run.draws), 1), 0)
    if (now := run.measuring) is not None:
        time = now.time * draws - now.elapsed
        if run.stage == Stage.MEASURE:
            time += max(now.next_check, now.time / checks.MOST_MEMORY)
        period = step_size.sampler(problem, run).estimator.period(problem.dimension)
        each = max(time / run.step_size, 1) * 2 * problem.dimension / period
        return round(each * problem.num_particles)
    moving = max(problem.num_particles, problem.num_learners)
    if run.learning is None:
        return (_USUAL_SWEEPS + 2 * draws) * moving
    sweeps = math.ceil(run.learning.time) * math.ceil(draws / (moving // problem.num_particles))
    sweeps += max(_USUAL_SWEEPS, run.steps // 2) * (run.stage == Stage.LEARN)
    return max(sweeps, 1) * moving * moves.cost(moves.sampler(problem, run), problem.dimension)


def describe(problem: Problem, run: Run) -> str:
    """Such as "3/5 learning the frame, sweep 12"."""
    order: list[Stage] = [stage for stage in Stage if stage not in (Stage.PLACE, Stage.DONE)]
    if problem.method == "auto":
        order.remove(Stage.MEASURE)
    if run.stage == Stage.DONE:
        return Stage.DONE
    stage = Stage.LEARN if run.stage == Stage.PLACE else Stage(run.stage)
    detail = {
        Stage.CLIMB: f", round {run.search.rounds + 1 if run.search else 1}",
        Stage.SEARCH: f", climb {run.scouting.starts + 1}",
        Stage.LEARN: f", sweep {run.steps + 1}",
        Stage.MEASURE: f", step {run.steps + 1:,}",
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
