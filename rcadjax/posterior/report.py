"""What a run of `sample` reports, finished or not, and the sampler that it has tuned."""

import numpy as np

from rcadjax.density import axes as linear
from rcadjax.kernels.sampler import Sampler
from rcadjax.posterior import arrays, effort, learning, named, sweeping
from rcadjax.posterior import round as rounds
from rcadjax.posterior.checks import evidence
from rcadjax.posterior.exploring import Exploring
from rcadjax.posterior.named import Measuring
from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.proposal.memory import Points
from rcadjax.posterior.run import Run, Stage, State
from rcadjax.posterior.search import valleys
from rcadjax.posterior.search.state import Search
from rcadjax.posterior.sweeping import Learning
from rcadjax.results.outcome import Evidence, Outcome, Weighed, as_points, highest
from rcadjax.results.outputs import Outputs
from rcadjax.results.result import sentences


def sampler(problem: Problem, now: State) -> Sampler | None:
    if problem.method != "auto":
        if isinstance(now, Measuring):
            return named.sampler(problem, now)
    elif isinstance(now, Learning):
        return sweeping.sampler(problem, now.state, now.walk)
    elif isinstance(now, Exploring) and now.search is not None and now.finished:
        unplaced = Points(problem.start[:1], np.full(1, -np.inf))
        return sweeping.sampler(problem, rounds.begin(now.search, unplaced, 1))
    return None


def _lacking(problem: Problem, run: Run) -> str:
    """What keeps an unfinished run from being all that was asked for, but for its best fit."""
    short = f"only {len(run.draws)} of the draws had been taken"
    failure = run.failure and (run.state.objection or run.failure)  # which came first
    return failure or run.state.obstacle or short * (len(run.draws) < problem.num_draws)


def _with_notes(problem: Problem, search: Search, found: Evidence) -> Evidence:
    """The particles held one ordering of any exchangeable parts, and the draws hold them all."""
    if np.isnan(problem.log_prior_mass):
        found = Evidence(
            remark="`log_evidence` is NaN, because the prior is improper, or its mass inside "
            "`bounds` is not known"
        )
    value = found.value - problem.log_prior_mass
    notes = [found.remark]
    if search.labels is not None:
        value += float(search.labels.log_orderings(np.dtype(float)))
        name = problem.name(search.labels.heads[search.labels.ranks.argmax()])
        notes.append(f"{name} is in one of several exchangeable parts, whose order is at random")
    return Evidence(value, found.error, sentences(*notes))


def _modes(problem: Problem, now: Learning) -> Weighed | None:
    """Those that hold particles, by their shares of them. Each ordering counts, if few do."""
    mixture, labels, x = now.search.mixture, now.search.labels, problem.positions(now.u)
    numbers = valleys.modes(
        mixture, lambda u: arrays.log_sum(mixture.survey(u).predicted), valleys.VALLEY
    )
    homes = np.zeros(len(x), int)
    if len(set(numbers[1:])) > 1:
        parts = np.array_split(now.u, 1 + len(x) // problem.num_learners)
        homes = np.concatenate(
            [numbers[1 + mixture.survey(u).predicted[1:].argmax(0)] for u in parts]
        )
    if labels is not None:
        orders = np.column_stack([homes, labels.order(mixed := learning.shuffled(problem, now))])
        every = np.unique(orders, axis=0, return_inverse=True)[1]
        x, homes = (mixed, every) if every.max() < effort.MOST_COMPONENTS else (x, homes)
    found, counts = np.unique(homes, return_counts=True)
    if len(found) < 2:
        return None
    order = np.argsort(-counts, kind="stable")
    groups = [problem.bounds.gathered(x[homes == k].astype(np.float64)) for k in found[order]]
    medians = np.array([np.median(group, axis=0) for group in groups])
    separation = np.ptp(medians, axis=0) / (groups[0].std(0) + 1e-300)
    return Weighed(counts[order] / len(homes), medians, separation)


@np.errstate(all="ignore")
def conclude(problem: Problem, run: Run) -> Outcome:
    now, obstacle, remark, found = run.state, _lacking(problem, run), "", Evidence()
    if run.stage != Stage.DONE:
        spent = f"`max_evaluations` ({problem.budget:,.0f}) ran out"
        obstacle = obstacle and f"{spent}, and {obstacle}"
        remark = f"{spent} before the best fit was found, so `best` is only the best draw"
    if not (obstacle := obstacle or now.objection) and now.search is not None:
        if isinstance(now, Learning):
            found = evidence.estimate(learning.as_case(problem, now), now.search.noise)
        elif isinstance(now, Measuring):
            found = now.evidence
        found = _with_notes(problem, now.search, found)
    modes = _modes(problem, now) if isinstance(now, Learning) else None
    outcome = _outcome(problem, run, obstacle, remark)
    return outcome.replace(evidence=found, modes=modes, num_evaluations=problem.spent)


def so_far(problem: Problem, run: Run) -> Outcome:
    """What `load` reports until the call returns."""
    stage = "about to end" if run.stage == Stage.DONE else f"still {run.stage}"
    obstacle = sentences(f"the run was {stage} when it was saved", _lacking(problem, run))
    with np.errstate(all="ignore"):
        return _outcome(problem, run, obstacle, "")


def _outcome(problem: Problem, run: Run, obstacle: str, remark: str) -> Outcome:
    now, seen, invalid, bias = run.state, run.seen, "", None
    draws, kept = run.draws[: problem.num_draws], run.kept[: problem.num_draws]
    if not draws:
        x, outputs = _ensemble(problem, run)
        draws, kept = (x,), (outputs,)
    if isinstance(now, Measuring):
        stood_in = seen.num_invalid and not now.obstacle and not run.failure
        invalid, bias = "The fitted Gaussian stood in for it there" * bool(stood_in), now.bias
    elif not now.obstacle:
        invalid = "The density was taken to be zero there" if seen.fault else ""
        bias = np.zeros(problem.dimension)
    invalid = invalid and f"{seen.describe(problem.layout.names())}. {invalid}"
    is_periodic = np.isin(range(problem.dimension), problem.bounds.periodic)
    return Outcome(
        draws=draws,
        obstacle=obstacle,
        remark=sentences(invalid, remark),
        num_probes=int(now.search.num_probes) if now.search else 0,
        num_climbs=int(now.search.num_climbs) if now.search else 0,
        bias=bias,
        invalid_position=None if seen.invalid is None else seen.invalid.x[0],
        num_evaluations=run.num_evaluations,
        num_warmup_evaluations=now.warm_up if isinstance(now, Learning | Measuring) else 0,
        num_invalid=seen.num_invalid,
        num_divergences=seen.num_divergences,
        periods=np.where(is_periodic, [problem.bounds.lower, problem.bounds.upper], np.nan),
        kept=kept,
        best=highest(run.best if run.draws else problem.seen.highest, *as_points(draws, kept)),
    )


def _ensemble(problem: Problem, run: Run) -> tuple[np.ndarray, Outputs]:
    """For a run with no draws yet: its particles, or else draws from its best Gaussians."""
    now, count = run.state, problem.num_particles
    unknown = Outputs.unknown(count, problem.layout.dtype)
    if isinstance(now, Measuring):
        return problem.positions(now.u), unknown
    if isinstance(now, Learning) and (placed := np.isfinite(now.state.particles.values)).any():
        rows = np.resize(np.flatnonzero(placed), count)
        return problem.positions(now.u[rows]), now.outputs.select(rows)
    return problem.positions(_guesses(problem, now)), unknown


def _guesses(problem: Problem, now: Exploring | Learning) -> np.ndarray:
    u, rng = sweeping.resized(problem.start, problem.num_particles), problem.rng()
    if len(problem.start) > 1 or now.search is None:
        return u
    if (mixture := now.search.mixture).count:
        labels = rng.choice(len(mixture), len(u), p=mixture.shares)
        return mixture.place(rng.standard_normal(u.shape).T, labels)
    if isinstance(now, Exploring) and now.ascent and now.ascent.climb.best_score > -np.inf:
        climb = now.ascent.climb
        centre = climb.centre if climb.gain < 1 else climb.best_centre
        return centre + linear.stretch(rng.standard_normal(u.shape), climb.best_axes)
    return u
