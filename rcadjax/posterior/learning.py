"""The loop of `sample`: hold the kernel fixed and check, and take a round when that is quicker.

Every sweep is an exact Metropolis move, and every evaluation serves both the checks and the next
fit. Only a window in which nothing changed can pass, so adaptation leaves no bias.
"""

import functools
import math

import numpy as np

from rcadjax.posterior import arrays, effort, exploring, sweeping
from rcadjax.posterior import round as rounds
from rcadjax.posterior.checks import audit, mixing, verdict
from rcadjax.posterior.checks.case import Case
from rcadjax.posterior.exploring import as_target
from rcadjax.posterior.moves import walk_tuning
from rcadjax.posterior.problem.problem import Problem, Unconverged
from rcadjax.posterior.search import curvature, improper, multistart, rule, symmetry
from rcadjax.posterior.sweeping import Learning
from rcadjax.results.outputs import Outputs

FEWEST_SWEEPS = 8  # in which a new window passes
_GIVE_UP = 150  # typical autocorrelation times, after which some direction is plainly far slower
LONG_RUN = 200  # sweeps, after which even a costly model walks if no mixture has served
_POOR = 0.35  # the share of independent proposals that are accepted, if it has not
_FAR_ABOVE = 5.0  # a particle's log-weight, which may lead to another mode
_APART = 5.0  # sds, of a particle's mean over a window
_DEPTH = 30.0  # in the log-density, beyond one for each coordinate
_MOST_ADDED = 4  # components in a round
_TOO_MANY = (
    f"there are more than {effort.MOST_COMPONENTS} separate modes. Sample a part of the space at a "
    "time with `bounds`, or use a nested sampler"
)


def as_case(problem: Problem, now: Learning) -> Case:
    x = problem.positions(now.u[: problem.num_learners])
    return rounds.as_case(as_target(problem), now.state, x, now.walk_jump, now.steps)


def sweep_and_judge(problem: Problem, now: Learning) -> tuple[Learning, Case, float]:
    """Note what keeps the window from passing, and forecast the sweeps until it does."""
    had_fault, now = problem.seen.fault, sweeping.sweep(problem, now)
    if (fault := problem.seen.fault) and not had_fault:
        floor = now.state.particles.values.max() - problem.dimension - 20
        if cause := audit.lost_values(problem, fault.x, floor):
            raise Unconverged(cause)
    case = as_case(problem, now)
    found = verdict.first_failure(case) or rounds.unweighed(as_target(problem), now.state)
    found = found if found.sweeps_left else rounds.outgrown(now.state)
    if found.sweeps_left != 0:
        now = now.replace(obstacle=found.describe(problem.layout.names()))
        if found.final:
            raise Unconverged(now.obstacle)
    if mixing.is_due(case.window):
        now = now.replace(state=now.state.replace(window=case.window.marked()))
    return now, case, float(found.sweeps_left)


def _grown(problem: Problem, now: Learning, bar: float, probing: bool) -> tuple[Learning, bool]:
    """Apply the rule, if `probing` to the last sweep's surprises too. Say if it added anything."""
    target, state, added, fruitless = as_target(problem), now.state, 0, 0
    if probing:
        count = 1 + effort.num_climbs(problem) // 8 * bool(state.stalled)
        starts = rounds.surprises(state, count)
        with problem.exploring():
            search = multistart.run(target, state.search, starts, exploring.ROUNDS // 4)
        state = state.replace(search=search)
    while added < _MOST_ADDED and fruitless < exploring.MOST_FRUITLESS:
        if (found := exploring.follow(problem, state.search, bar)) is None:
            break
        search, is_new, objection = found
        state, now = state.replace(search=search), now.replace(objection=now.objection or objection)
        added, fruitless = added + is_new, fruitless + (not is_new)
        if is_new and (labels := exploring.new_labels(problem, search)) is not None:
            state = rounds.relabelled(target, state, labels)
    return now.replace(state=state), added > 0


def _hessians(problem: Problem, now: Learning, points: np.ndarray, axes: np.ndarray) -> np.ndarray:
    size = abs(now.state.window.typical) + problem.dimension
    error = problem.precision * size + now.search.noise
    length = curvature.difference_length(error, problem.dimension)
    with problem.exploring("The curvature was being measured beside the particles."):
        return np.stack([curvature.hessian(problem.evaluate, u, axes, length) for u in points])


def _walk_length(problem: Problem, now: Learning) -> int:
    """It is free on a surrogate, but for one evaluation."""
    is_poor = now.state.window.mean_jumps[0] < _POOR or now.walk is not None
    if problem.method != "auto":
        return 0
    if problem.surrogate is not None:
        return effort.walk_length(problem, 0) * is_poor
    last_resort = now.steps >= (LONG_RUN if is_poor else 2 * LONG_RUN)
    cheap = effort.walk_length(problem, problem.evaluation_time)
    return cheap or effort.least_walk(problem) * last_resort


def _without_outliers(problem: Problem, now: Learning) -> Learning:
    """Copy other particles over those with no valid point or on a flat penalty, and a few strays.

    Most strays were left in some narrow place by the first sweep, as Vrugt et al. (2009) found. If
    it has mass, the rule has put a component there, and the next window shows others moving in.
    """
    window, log_weights = now.state.window, now.state.log_weights
    values = now.state.particles.values
    depth, usual = _DEPTH + problem.dimension, np.quantile(np.nan_to_num(log_weights), 0.9)
    is_lost = ~(log_weights > usual - depth) & ~(values > values.max() - depth)
    if window.sweeps >= FEWEST_SWEEPS:
        strays = np.flatnonzero(mixing.forgetting(window).apart.max(1) > _APART)
        is_lost[strays] |= len(strays) <= problem.tolerance / 4 * problem.num_learners
    if is_lost.all():
        return now
    apart = np.flatnonzero(is_lost)
    rows = np.arange(len(now.u))
    rows[apart] = problem.rng(1).choice(np.delete(rows, apart), len(apart))
    return _of_rows(now, rows)


def _of_rows(now: Learning, rows: np.ndarray) -> Learning:
    each = {name: getattr(now.state, name) for name in ("particles", "log_weights", "homes")}
    state = now.state.replace(**arrays.take(each, rows))
    return now.replace(state=state, outputs=now.outputs.select(rows))


def _reopened(problem: Problem, now: Learning, walk_length: int) -> Learning:
    state, walk = rounds.reopened(now.state), None
    u = now.u[np.isfinite(state.particles.values)][: problem.num_learners]
    if walk_length and len(u) > 1:
        values_at = problem.evaluate_surrogate if problem.surrogate else problem.evaluate

        def evaluate(w: np.ndarray) -> np.ndarray:
            return values_at(state.centre + state.scale * w) - now.state.window.typical

        homes = state.search.mixture.survey(u).predicted.argmax(0)
        with problem.exploring("Walks were being tuned at far points."):
            walk = walk_tuning.tuned(state.scaled(u), homes, evaluate, walk_length, problem.rng(2))
    walk = arrays.as_floats(walk, problem.layout.dtype)
    return now.replace(state=state, walk=walk, walk_jump=0.0, warm_up=problem.spent)


def adapt(problem: Problem, now: Learning) -> Learning:
    """One round: apply the rule, refit the mixture, tune the moves, and open a new window."""
    if (spreading := rounds.outgrown(now.state)).sweeps_left:
        improper.check_far_end(problem, now.u, spreading.parameter)
    state, d, length = now.state, problem.dimension, _walk_length(problem, now)
    # Trials from other axes, and looks at what no fit has yet had time for, grow rarer.
    is_due = int(state.fits).bit_count() <= 1
    is_surprised = state.window.heaviest - state.window.typical > _FAR_ABOVE
    now, _ = _grown(problem, now, state.bar, bool(state.stalled or (is_due and is_surprised)))
    # Hessians that cost more than a sweep are taken once, when the first fit has not served.
    are_cheap = 3 * d * d < problem.num_learners * max(length, 1)
    curving = d > 1 and state.search.mixture.axes.ndim == 3 and is_due and state.fits > 0
    curving &= are_cheap or not now.has_had_hessians
    hessians = functools.partial(_hessians, problem, now) if curving else None
    work, trying = effort.of_fit(problem, bool(length)), np.bool_(is_due and state.fits > 0)
    state = rounds.refit(as_target(problem), now.state, work, trying, hessians)
    now = now.replace(state=state, has_had_hessians=now.has_had_hessians or curving)
    return _reopened(problem, _without_outliers(problem, now), length)


def _is_worth_waiting(now: Learning, left: float) -> bool:
    """While that should cost less than a new window would, or than the sweeps before this one.

    Rounds grow rarer, since a run that needs many has little to gain from each. A walk is slow to
    tune, and its window slow to show anything.
    """
    sweeps = int(now.state.window.sweeps)
    earlier = (now.steps - sweeps) * (3 if now.walk else 1)
    allowed = max(FEWEST_SWEEPS * (1 + now.state.stalled), earlier)
    # A forecast that does not fall loses credit.
    is_soon = left <= max(allowed - sweeps / 2, allowed / 3)
    return is_soon or sweeps < now.steps / (8 if now.walk is None else 2)


def last_look(problem: Problem, now: Learning) -> Learning | None:
    """Before a window passes, follow what it could not have reached. None if that adds nothing."""
    window = now.state.window
    is_surprised = window.heaviest - window.typical > _FAR_ABOVE and now.walk is None
    grown, added = _grown(problem, now, now.state.final_bar, bool(is_surprised))
    search, bar = grown.search.reviewed(), now.state.final_bar
    is_full = search.mixture.count >= effort.MOST_COMPONENTS
    if is_full and rule.is_missing_mass(as_target(problem), search, bar):
        grown = grown.replace(objection=grown.objection or _TOO_MANY)
    if not added and grown.objection == now.objection:
        return None
    grown = grown.replace(obstacle="the draws had not reached mass that the search found")
    return _reopened(problem, grown, 0 if now.walk is None else int(now.walk.count))


def advance(problem: Problem, now: Learning) -> Learning:
    """One sweep, and whatever its window then calls for. The obstacle goes once it has passed."""
    now, case, left = sweep_and_judge(problem, now)
    if left == 0:
        return last_look(problem, now) or _passed(problem, now, case)
    if _is_worth_waiting(now, left):
        return now
    most = np.clip(_GIVE_UP * case.typical_time, 3 * LONG_RUN, 2000 + 50 * problem.dimension)
    if now.steps > most or (now.objection and now.steps > 2 * FEWEST_SWEEPS):
        audit.check(problem, case.x)  # which may find the cause
        raise Unconverged(now.objection or now.obstacle)
    return adapt(problem, now)


def _passed(problem: Problem, now: Learning, case: Case) -> Learning:
    count = len(case.values)
    if count == problem.num_learners:
        audit.check(problem, case.x)
    if not mixing.renewal(case.window, case.independent_share, case.unreached).sweeps_left:
        now = now.replace(walk=None, walk_jump=0.0)  # it passes without
    if count >= problem.num_particles:
        return now.replace(obstacle="", time=mixing.autocorrelation_time(case))
    now = _of_rows(now, np.arange(problem.num_particles) % count)  # which must part, and pass too
    units = {"centre": now.state.centre, "scale": now.state.scale}  # in which the walk was tuned
    return now.replace(state=rounds.reopened(now.state).replace(**units))


def decorrelate(problem: Problem, now: Learning) -> Learning:
    """Draws are kept one autocorrelation time apart. If the verdict falls, an obstacle is back."""
    for _ in range(gap := math.ceil(now.time)):
        now = sweeping.sweep(problem, now)
    now = now.replace(drawn=now.drawn + 1)
    found = mixing.recheck(as_case(problem, now), now.drawn + 1, now.drawn * gap)
    if not found.sweeps_left:
        return now
    now = now.replace(obstacle=found.describe(problem.layout.names()), drawn=0)
    return adapt(problem, now.replace(state=now.state.replace(stalls=now.state.stalls + 2)))


def shuffled(problem: Problem, now: Learning) -> np.ndarray:
    """The particles, with any exchangeable parts in an order that depends on the sweep alone."""
    x, rng = problem.positions(now.u), np.random.default_rng([now.steps, *problem.root.tolist()])
    return x if now.search.labels is None else now.search.labels.arranged(x, rng.random(x.shape))


def draws(problem: Problem, now: Learning) -> list[tuple[np.ndarray, Outputs]]:
    """If far fewer particles were asked for than are moving, they give several draws at once."""
    x, outputs, count = shuffled(problem, now), now.outputs, problem.num_particles
    if now.search.labels is not None:  # `aux` may follow the labels, and the value must not
        outputs = problem.evaluate_outputs(x)
        before, noise = now.outputs.values, now.search.noise
        if not symmetry.holds(outputs.values, before, noise, problem.tolerance):
            raise Unconverged(
                "parts of the position can be exchanged near the highest mode, but not everywhere. "
                "Put them in order inside the model"
            )
    groups = (slice(first, first + count) for first in range(0, len(x) - count + 1, count))
    return [(x[rows], outputs.select(rows)) for rows in groups]
