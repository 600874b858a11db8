"""The main stage of `sample`: hold the frame fixed and check, and refit when that is quicker.

Every sweep is an exact Metropolis move, and every evaluation serves both the checks and the next
fit. Only a window in which nothing changed can pass, so adaptation leaves no bias.
"""

import math

import jax
import numpy as np

from rcadjax.posterior.adapt import begin, covers, kernel, mixture, refit, trajectories, walks
from rcadjax.posterior.adapt.choice import Choice, choose
from rcadjax.posterior.adapt.state import Learning
from rcadjax.posterior.checks import audit, evidence, mixing, verdict
from rcadjax.posterior.checks.case import Case
from rcadjax.posterior.problem.problem import Problem, Unconverged
from rcadjax.posterior.search import follow_up, symmetry
from rcadjax.posterior.search.state import Way
from rcadjax.results.outputs import Outputs


def as_case(problem: Problem, now: Learning) -> Case:
    window, x, values = jax.device_get((now.window, now.particles.x, now.particles.value))
    curved = any(map(refit.is_curved, now.modes))
    # More particles resolve a smaller error, so they are held to one. The weights of a curved tail
    # are found out more slowly. Among modes, a tail's share of the whole variance understates its
    # share of its own mode's.
    unreached = problem.tolerance * math.sqrt(problem.num_learners / len(x))
    leads = covers.leads(now)
    return Case(
        window=window,
        frame=now.frame,
        x=x[: problem.num_learners],
        values=values,
        typical_time=window.typical_time(now.move.odds, now.walk_jump),
        independent_share=0 if now.move.kicks else now.move.odds[0],
        tolerance=problem.tolerance,
        unreached=unreached / 2 if curved or leads or len(now.modes) > 1 else unreached,
        curved=curved,
        steps=now.age,
        by_weights=leads,
    )


def _follow_up(problem: Problem, now: Learning, decisive: bool = False) -> Learning:
    """Look into the last sweep's surprises, always if the run is about to pass on it.

    There are none where the frames are not meant to fit: a leading cover would grow there instead,
    and a particle that walked there would come back, or else be followed up as an outlier.
    """
    affordable = decisive or follow_up.is_affordable(problem, now.search)
    if not affordable or covers.leads(now) or now.move.walk is not None:
        return now
    surprises = jax.device_get(now.window.surprises)
    y = surprises.y.astype(np.float64)[surprises.excess > follow_up.FAR_ABOVE]
    u = now.frame.centre + now.frame.stretch(y)
    return now.replace(search=follow_up.follow(problem, now.search, u))


def _disagreement(now: Learning, case: Case) -> str:
    own = now.search.second
    if math.isnan(own.log_evidence):
        return ""
    found = evidence.estimate(case, now.search.noise)
    if not evidence.falls_short(found.value, found.error, own.log_evidence, own.error):
        return ""
    return (
        f"the second search found a log evidence of {own.log_evidence:.2f}, and the draws only "
        f"{found.value:.2f}, so they miss some of the mass. Narrow `bounds` or the prior"
    )


def sweep_and_judge(problem: Problem, now: Learning) -> tuple[Learning, Case, float]:
    """Note what keeps the window from passing, and forecast the sweeps until it does."""
    had_fault, now = problem.seen.fault, kernel.take_sweep(problem, now)
    if (fault := problem.seen.fault) and not had_fault:
        floor = float(now.frame.offset) - problem.dimension - 20
        if cause := audit.lost_values(problem, fault.x, floor):
            raise Unconverged(cause)
    case = as_case(problem, now)
    if failure := verdict.first_failure(case):
        obstacle, left = failure.describe(problem.layout.names()), float(failure.sweeps_left)
        if failure.final:
            raise Unconverged(obstacle)
    else:
        obstacle = _disagreement(now, case)
        if not (obstacle or case.by_weights):
            obstacle = mixture.unweighed(problem, now)
        left = math.inf if obstacle else 0
    window = now.window.marked() if mixing.is_due(case.window) else now.window
    now = now.replace(window=window, obstacle=obstacle or now.obstacle)
    return _follow_up(problem, now, decisive=not left), case, left


def advance(problem: Problem, now: Learning) -> Learning:
    """One sweep, and whatever its window then calls for. The obstacle goes once it has passed."""
    now, case, left = sweep_and_judge(problem, now)
    if not now.search.finished:
        return now
    if not left and covers.is_missed(problem, now, case.window.proposed[:, 0].sum()):
        now = now.replace(obstacle="the draws had not reached mass that the second search found")
        return kernel.reopen(problem, covers.woken(now)).replace(warm_up=problem.spent)
    if not left:
        return _passed(problem, now, case)
    match choose(problem, now, case, left):
        case Choice.REFIT:
            return adapt(problem, now)
        case Choice.WALK:
            return walks.begun(problem, now)
        case Choice.RETUNE:
            now = walks.without_outliers(problem, now, case.window)
            return walks.retuned(problem, now) if now.search.finished else now
        case Choice.TURN_TO_FITS:  # which grow best from the Laplace approximation outwards
            search = now.search.replace(steps=now.steps, way=Way.FITS, tries=now.search.tries + 1)
            return begin.begin(problem, search)
        case Choice.TURN_TO_COVER:
            return begin.begin(problem, covers.in_the_lead(problem, now))
        case Choice.FALL_BACK:
            return walks.begun(problem, now.replace(search=now.search.replace(way=Way.FALLBACK)))
        case Choice.GIVE_UP:
            audit.check(problem, case.x)  # which may find the cause
            raise Unconverged(now.obstacle)
    return now


def adapt(problem: Problem, now: Learning) -> Learning:
    """Tune the moves, refit each mode, and open a new window."""
    if covers.leads(now):
        return kernel.reopen(problem, covers.grown(problem, now)).replace(warm_up=problem.spent)
    if not refit.of(now).are_enough:
        return now
    portions, odds = mixture.portions(problem, now)
    modes = [
        (refit.refit(problem, now, mode, data) if data and data.are_enough else mode).replace(
            odds=share
        )
        for mode, data, share in zip(now.modes, portions, odds.tolist(), strict=True)
    ]
    now = refit.in_frames(problem, now, modes).replace(move=trajectories.retuned(now))
    now = covers.helping(problem, now)
    # Only independent draws go from one mode to another, so a mixture tries no trajectories.
    due = problem.method == "auto" and len(modes) == 1 and now.steps >= now.next_trial
    if due and problem.surrogate is not None and not covers.is_needed(now):
        now = trajectories.cheapest(problem, now)
    return kernel.reopen(problem, now).replace(warm_up=problem.spent)


def _passed(problem: Problem, now: Learning, case: Case) -> Learning:
    count = len(case.values)
    if count == problem.num_learners:
        audit.check(problem, case.x)
    if not mixing.renewal(case.window, case.independent_share, case.unreached).sweeps_left:
        now = now.replace(move=now.move.replace(walk=None), walk_jump=0.0)  # it passes without
    if count >= problem.num_particles:
        return now.replace(obstacle="", time=mixing.autocorrelation_time(case))
    rows = np.arange(problem.num_particles) % count  # copies, which must part and pass themselves
    copies = now.replace(
        particles=problem.select(now.particles, rows), outputs=now.outputs.select(rows)
    )
    return kernel.reopen(problem, copies)


def decorrelate(problem: Problem, now: Learning) -> Learning:
    """Draws are kept one autocorrelation time apart. If the verdict falls, an obstacle is back."""
    for _ in range(gap := math.ceil(now.time)):
        if not (now := _follow_up(problem, kernel.take_sweep(problem, now))).search.finished:
            return now
    now = now.replace(drawn=now.drawn + 1)
    found = mixing.recheck(as_case(problem, now), now.drawn + 1, now.drawn * gap)
    if not found.sweeps_left:
        return now
    now = now.replace(obstacle=found.describe(problem.layout.names()), drawn=0)
    return adapt(problem, now) if now.move.walk is None else walks.retuned(problem, now)


def draws(problem: Problem, now: Learning) -> list[tuple[np.ndarray, Outputs]]:
    """If far fewer particles were asked for than are moving, they give several draws at once."""
    x, outputs, count = mixture.shuffled(problem, now), now.outputs, problem.num_particles
    if now.search.labels is not None:  # `aux` may follow the labels, and the value must not
        outputs, slack = problem.evaluate_outputs(x), symmetry.HARMLESS + 10 * now.search.noise
        changed = ~symmetry.agree(outputs.values, now.outputs.values, slack)
        if changed.mean() > problem.tolerance / 4:
            raise Unconverged(
                "parts of the position can be exchanged near the highest mode, but not everywhere. "
                "Put them in order inside the model"
            )
    groups = (slice(first, first + count) for first in range(0, len(x) - count + 1, count))
    return [(x[rows], outputs.select(rows)) for rows in groups]
