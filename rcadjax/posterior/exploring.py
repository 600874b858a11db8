"""How `sample` applies the rule: until its multistarts find nothing, and again between windows."""

import dataclasses

import numpy as np

from rcadjax.base import Replaceable
from rcadjax.posterior import arrays, effort
from rcadjax.posterior.arrays import Random
from rcadjax.posterior.problem import priors, seams
from rcadjax.posterior.problem.problem import Problem, Unconverged
from rcadjax.posterior.proposal.labels import Labels
from rcadjax.posterior.proposal.memory import Points
from rcadjax.posterior.search import ascent, improper, multistart, probes, rule, symmetry, valleys
from rcadjax.posterior.search.ascent import Ascent
from rcadjax.posterior.search.climb import NUM_DRAWS
from rcadjax.posterior.search.state import Search, Target

_GUESSES, _MOST_GIVEN = 64, 1024  # starts: where the user gave none, and of their ensemble
ROUNDS = 30  # of a short climb
# The search ends once so many groups of probes for each component have added none. Short of that it
# ends at this many groups times coordinates, though not before a few multistarts.
_FOR_EACH_COMPONENT, _CLIMB_COORDINATES = 8, 8000
MOST_FRUITLESS = 2  # whole climbs in a row
_MOST_SEAM_MOVES = 3


@dataclasses.dataclass(frozen=True)
class Exploring(Replaceable):
    """The state of `sample` before it has particles."""

    search: Search | None = None
    given: Points | None = None  # the user's ensemble, or the tops that a moved seam has displaced
    ascent: Ascent | None = None  # a whole climb that is under way
    quiet: int = 0  # groups of probes since a new top was found
    fruitless: int = 0
    seam_moves: int = 0
    finished: bool = False
    objection: str = ""  # an obstacle that no later check can lift

    @property
    def has_mode(self) -> bool:
        return self.search is not None and bool(self.search.mixture.count)

    @property
    def obstacle(self) -> str:
        if not self.has_mode:
            return "the climb had not reached a mode"
        return "the search for modes had not finished"


def as_target(problem: Problem) -> Target:
    def own_values(x: np.ndarray) -> np.ndarray:
        return problem.evaluate_raw(problem.positions(problem.bounds.unconstrain(x, np)))

    prior = priors.spread(problem.bounds, problem.quantiles)
    accuracy = problem.precision, problem.tolerance
    return Target(problem.evaluate, own_values, problem.bounds, problem.start, prior, *accuracy)


def _begin(problem: Problem, now: Exploring) -> Exploring:
    target, given = as_target(problem), now.given
    search = rule.begin(target, effort.basis(problem.dimension), 0)
    if given is None:
        normals = problem.rng().standard_normal((_GUESSES * problem.guessed, problem.dimension))
        u = np.vstack([problem.start, probes.from_prior(target, search.mixture[0], normals)])
        given = Points(u, problem.evaluate(u))
    if not np.isfinite(given.values.max()):
        raise improper.invalid_start(problem, given.u[0])
    search = search.replace(leads=rule.first_lead(given))
    begun = _taking_lead(problem, search, np.ones(1, bool))
    kept = np.unique(np.linspace(0, len(given.u) - 1, _MOST_GIVEN).astype(int))
    return now.replace(
        search=begun[0], ascent=_guided(problem, begun[1]), given=arrays.take(given, kept)
    )


def _guided(problem: Problem, start: Ascent) -> Ascent:
    """Climb the surrogate first. If the target is higher at its top, begin there with its axes."""
    if problem.surrogate is None:
        return start
    climb = start.climb
    now = Ascent(climb.replace(value=problem.evaluate_surrogate(climb.centre[None])[0]))
    while np.isfinite(now.climb.value + now.climb.axes.sum()) and not now.ended:
        now = ascent.advance(problem.evaluate_surrogate, lambda _, values: values, now)
    centre, axes = now.climb.best_centre, now.climb.best_axes
    with problem.exploring("The top of the surrogate was being tried."):
        value = problem.evaluate(centre[None])[0]
    if not (now.ended and value >= climb.value):
        return start
    return Ascent(climb.replace(centre=centre, value=value, axes=axes), turn_change=0.0)


def _taking_lead(problem: Problem, search: Search, is_open: np.ndarray) -> tuple[Search, Ascent]:
    draws = problem.rng(int(is_open.sum())).standard_normal((NUM_DRAWS, problem.dimension))
    search, climb = rule.take_lead(as_target(problem), search, is_open, draws)
    return search, Ascent(climb)


def _climbed(problem: Problem, search: Search, now: Ascent, bar: float) -> Ascent:
    """One round. It raises `Unconverged` if the target has no distribution up there."""
    target = as_target(problem)
    now = ascent.advance(target.evaluate, rule.missed(target, search, bar), now)
    climb = now.climb
    if search.mixture.count and (now.resting or now.ended or climb.stale):
        # On the floor of a neck, rounding would lend it mass, or make its axes run off.
        mass = np.array([improper.unresolved_mass(problem, climb)])
        if not rule.has_mass(target, search.mixture, climb.centre[None], mass)[0]:
            return now.replace(climb=climb.replace(best_score=np.float64(-np.inf)), ended=True)
    if not climb.stale or search.mixture.count:
        first = search.mixture.log_total if search.mixture.count else search.leads.values[0]
        improper.check_falls(problem, climb, float(first))
    if now.ended:
        improper.check_axes(problem, climb.best_axes)
    if not search.mixture.count or not np.isfinite(climb.gain):
        return now
    # A later climb has only to find the mass that is missed, and not its top.
    is_known = search.explain(climb.centre[None], climb.value[None]).is_known[0]
    has_arrived = is_known or (now.will_turn and now.resting)
    is_spent = climb.stale >= 2 - is_known or (has_arrived and climb.best_score == -np.inf)
    return now.replace(ended=now.ended or bool(is_spent))


def _whole_climb(
    problem: Problem, search: Search, now: Ascent, bar: float
) -> tuple[Search, bool, str]:
    """Follow a lead. After the search come whether it added a component, and any objection."""
    target, mixture = as_target(problem), search.mixture
    try:
        while not now.ended:
            now = _climbed(problem, search, now, bar)
    except Unconverged as fault:
        is_higher = now.climb.value > mixture.log_peak
        mass = now.climb.centre[None], now.climb.best_score[None]
        is_thin = now.climb.best_score > -np.inf and not rule.has_mass(target, mixture, *mass)[0]
        objection = (
            f"far from the draws, {fault}. If the model does not hold out there, give `bounds`, or "
            "turn the search off with `num_starts=1`"
        )
        return search, False, objection * bool(is_higher and not is_thin)
    search, added = rule.finish(target, search, now.climb, np.float64(bar))
    return search, bool(added), ""


def follow(problem: Problem, search: Search, bar: float) -> tuple[Search, bool, str] | None:
    """As `_whole_climb`, from the best lead whose log-weight passes `bar`, if there is one."""
    is_open = rule.open_leads(as_target(problem), search := search.reviewed(), bar)
    if not is_open.any() or search.mixture.count >= effort.MOST_COMPONENTS:
        return None
    with problem.exploring():
        return _whole_climb(problem, *_taking_lead(problem, search, is_open), bar)


def new_labels(problem: Problem, search: Search) -> Labels | None:
    """Of exchangeable parts, if the newest component is the heaviest and needs another order."""
    mixture, d = search.mixture, problem.dimension
    wanted = problem.method == "auto" and problem.num_starts != 1
    is_heaviest = mixture.log_mass.argmax() == len(mixture) - 1
    if not (wanted and is_heaviest and symmetry.is_possible(problem.bounds)):
        return None
    normals = problem.rng().standard_normal((symmetry.NUM_DRAWS, d))
    with problem.exploring():
        labels = rule.find_labels(as_target(problem), search, normals)
    same = np.array_equal(labels.heads, search.labels.heads if search.labels else range(d))
    return None if same or not labels.ranks.any() else labels


def _after_adding(problem: Problem, now: Exploring, search: Search) -> Exploring:
    """The count of climbs begins again, unless this is only a better Gaussian at a known top."""
    tops = search.mixture[-1].whitened(search.mixture.top[1:])
    is_known = (((tops[:, :-1] - tops[:, -1:]) ** 2).sum(0) < 1).any()
    if (labels := new_labels(problem, search)) is not None:
        search = rule.relabelled(as_target(problem), search, labels)
    return now.replace(search=search, ascent=None, quiet=now.quiet * int(is_known), fruitless=0)


def _first_climb(problem: Problem, now: Exploring, search: Search, so_far: Ascent) -> Exploring:
    try:
        so_far = _climbed(problem, search, so_far, np.inf)
    except improper.Rising as fault:
        raise ValueError(f"{fault}.") from None
    if not so_far.ended:
        return now.replace(ascent=so_far)
    search, _ = rule.finish(as_target(problem), search, so_far.climb, np.float64(np.inf))
    improper.check_resolution(problem, search.mixture.heaviest)
    moved = not now.seam_moves and _with_seams_moved(problem, now, search)
    return moved or _after_adding(problem, now, search)


def _with_seams_moved(problem: Problem, now: Exploring, search: Search) -> Exploring | None:
    """If a mode lies at the seam of an angle, move the seam, and climb to every mode again."""
    if not problem.bounds.periodic or now.seam_moves >= _MOST_SEAM_MOVES:
        return None
    x = problem.bounds.constrain(search.mixture.top[1:], np)[0]
    new = seams.away_from(problem.bounds, x, search.mixture.shares[1:] ** 0.5)
    if new == problem.bounds.seams:
        return None
    problem.require(len(x))  # so that the seam is not moved for a run that stops here
    problem.rebound(seams=new)
    u = problem.bounds.unconstrain(x, np)
    return Exploring(given=Points(u, problem.evaluate(u)), seam_moves=now.seam_moves + 1)


def _wanted_climbs(problem: Problem, now: Exploring, search: Search) -> int:
    count, components = effort.num_climbs(problem), search.mixture.count
    if problem.num_starts is not None:
        return min(problem.num_starts - 1 - int(search.num_groups), count)
    most = max(_CLIMB_COORDINATES // problem.dimension, 4 * count) if now.quiet else np.inf
    if search.num_groups >= most:
        return 0
    is_quiet = now.quiet >= max(_FOR_EACH_COMPONENT * components, effort.least_climbs(problem))
    return 0 if is_quiet and not _is_still_finding(problem, search) else count


def _is_still_finding(problem: Problem, search: Search) -> bool:
    with problem.exploring():
        return bool(valleys.is_still_finding(as_target(problem), search.reviewed()))


def _multistart(problem: Problem, now: Exploring, search: Search, count: int) -> Exploring:
    """A cheap model has more probes than one batch holds. The rest all come from the prior."""
    target, random, d = as_target(problem), Random(problem.rng()), problem.dimension
    total = effort.num_probes(problem)
    size = min(total, effort.MOST_PROBES_AT_ONCE) // count
    batch, plain = count * size, effort.num_plain(d, count)
    starts, from_prior = probes.starts(target, search, random, count, size, plain), batch // 4
    rivalled = np.r_[: count : probes.NUM_KINDS, 2:count:4]  # the others keep their own kinds
    groups = np.r_[: len(starts.u), np.resize(rivalled, batch)]
    for _ in range(1, total // batch // int(search.mixture.count)):
        u = probes.from_prior(target, search.mixture[0], random.normal(batch, d))
        u, from_prior = search.folded(problem.bounds, u), from_prior + batch
        both = arrays.joined(starts, Points(u, target.evaluate(u)))
        starts = probes.least_explained(target, search, both, groups)
    given = now.given
    if given is not None and (now.seam_moves or (len(given.u) > 1 and not problem.guessed)):
        fewest = 16 if now.seam_moves else 1
        groups = problem.rng(1).permutation(len(given.u)) % max(count // 2, fewest)
        given = Points(search.folded(problem.bounds, given.u), given.values)
        starts = arrays.joined(starts, probes.least_explained(target, search, given, groups))
    search = multistart.run(target, search, starts, ROUNDS).replace(
        num_groups=search.num_groups + count,
        num_climbs=search.num_climbs + plain,
        num_probes=search.num_probes + from_prior,
    )
    return now.replace(search=search, quiet=now.quiet + count, fruitless=0)


def _finish(problem: Problem, now: Exploring, search: Search) -> Exploring:
    improper.check_resolution(problem, search.mixture.heaviest)
    is_growing = 4 < search.mixture.count < effort.MOST_COMPONENTS and not now.quiet
    if now.objection or not (is_growing or _is_still_finding(problem, search)):
        return now.replace(finished=True)
    objection = (
        f"after {search.num_groups:,} climbs, the search was still finding new maxima. Raise "
        "`num_starts`, narrow `bounds`, or pass an `initial_ensemble`"
    )
    return now.replace(finished=True, objection=objection)


def advance(problem: Problem, now: Exploring) -> Exploring:
    """A round of the first climb, a later whole climb, or a multistart."""
    if (search := now.search) is None:
        return _begin(problem, now)
    if now.ascent is not None:
        return _first_climb(problem, now, search, now.ascent)
    if now.fruitless < MOST_FRUITLESS and (found := follow(problem, search, np.inf)):
        search, added, objection = found
        now = now.replace(objection=now.objection or objection, fruitless=now.fruitless + 1)
        return _after_adding(problem, now, search) if added else now.replace(search=search)
    if not now.objection and (count := _wanted_climbs(problem, now, search)) > 0:
        with problem.exploring():
            return _multistart(problem, now, search, count)
    return _with_seams_moved(problem, now, search) or _finish(problem, now, search)
