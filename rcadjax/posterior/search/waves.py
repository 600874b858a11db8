"""The search of `sample`: a climb, the second search, then waves of scouts until none is new."""

import math

import numpy as np

from rcadjax.posterior.problem import seams
from rcadjax.posterior.problem.problem import OutOfBudget, Problem
from rcadjax.posterior.search import (
    ascent,
    budget,
    improper,
    novelty,
    peaks,
    scatter,
    scouts,
    second,
    symmetry,
)
from rcadjax.posterior.search.state import Ascent, End, Search, Second, Wave

_WAVE, _SMALLEST_WAVE, _WAVE_COORDINATES = 16, 6, 192  # in high dimension, a wave has fewer climbs
# Unless the last wave found a mode, the search ends at this many climbs times coordinates, though
# not before the fewest. It always ends at the most, or once that share of the budget is gone.
_CLIMB_COORDINATES, _FEWEST_STARTS, _MOST_STARTS, _SHARE = 8000, 64, 2000, 0.5
# The search ends after this many climbs in a row that find no mode: for each mode that is known,
# and for each maximum of any mass, up to a limit.
_FOR_EACH_MODE, _FOR_EACH_MAXIMUM, _MOST_FOR_MAXIMA = 8, 6, 128
_MOST_REPEATS = 2  # whole climbs in a wave that may end at a known peak
_MOST_SEAM_MOVES = 3
_FAR_ABOVE = 30.0  # in the log-density
_FEW = 3  # new maxima, which are no sign of many more


def advance(problem: Problem, search: Search) -> Search:
    """A round of the first climb, a step of the second search, a whole climb or a wave."""
    if not search.peaks:
        return _first_climb(problem, search)
    problem.reserved = budget.for_sweeps(problem, search)
    try:
        with problem.exploring():
            if (onward := _onward(problem, search)) is not None:
                return onward
    except OutOfBudget:
        if not problem.reserved:
            raise
        objection = "`max_evaluations` left too little to finish the search for modes"
        search = budget.economising(problem, search).replace(
            objection=search.objection or objection
        )
    finally:
        problem.reserved = 0
    return _finish(problem, search)


def _onward(problem: Problem, search: Search) -> Search | None:
    own = search.second
    if search.wave.waiting:
        return _climb_next(problem, search)
    if problem.num_starts != 1 and peaks.heaviest(search.peaks).log_mass > search.tested:
        return _with_labels(problem, search)
    if not own.begun:
        return second.begin(problem, search)
    if own.pool is not None and own.pool.beta < 1:
        return second.temper(problem, search, own, own.pool)
    if count := _next_wave(problem, search):
        if not search.starts or problem.spent < _SHARE * problem.budget:
            return _wave(problem, search, count)
        if not search.planned_for:
            return budget.economising(problem, search)
    if moved := _with_seams_moved(problem, search):
        return moved
    if piece := peaks.cut_off(problem, search):
        return search.replace(peaks=(*search.peaks, piece))
    if own.pool is None:
        return None
    if search.objection:  # no cover could lift it, and one would follow a rising density for ever
        return search.replace(second=own.replace(pool=None, cover=None, share=0.0))
    if own.cover is None or own.peaks < len(search.peaks):
        return second.prepare(problem, search, own, own.pool)
    return None


def _first_climb(problem: Problem, search: Search) -> Search:
    if search.ascent is None:
        start = second.first_guesses(problem) if problem.guessed else problem.start
        start = start if search.origins is None else search.origins
        values = problem.evaluate(start)
        if not np.isfinite(value := float(values.max())):
            raise improper.invalid_start(problem, start[0])
        climb = ascent.begin(problem, start[values.argmax()], value)
        return search.replace(ascent=Ascent(climb, value), origins=None)
    try:
        found = ascent.advance(problem, problem.evaluate, search.ascent)
    except improper.Rising as fault:
        raise ValueError(f"{fault}.") from None
    if isinstance(found, Ascent):
        return search.replace(ascent=found, noise=float(found.climb.noise))
    improper.check_resolution(problem, found)
    search = search.replace(ascent=None, peaks=(peaks.in_order(problem, search, found),))
    return (not search.seam_moves and _with_seams_moved(problem, search)) or search


def _with_labels(problem: Problem, search: Search) -> Search:
    """Look for exchangeable parts at the heaviest peak. With a new order, the search begins anew.

    An order that suited a lighter peak may cut this one in two, and hide the smaller piece.
    """
    best, *others = peaks.massive(search.peaks)
    search = search.replace(tested=best.log_mass)
    if problem.method != "auto" or not symmetry.is_possible(problem.bounds):
        return search
    u = np.vstack([best.centre, peaks.draws((best,), symmetry.NUM_DRAWS, problem.rng())])
    labels = symmetry.find(problem.evaluate_raw, problem.bounds, problem.positions(u), search.noise)
    if np.array_equal(labels.heads, search.labels.heads if search.labels else range(len(u[0]))):
        return search
    wave = Wave(tuple(End(peak.top, peak.height, True) for peak in others))
    kept = labels if labels.ranks.any() else None
    search = search.replace(labels=kept, wave=wave, second=Second(), starts=0, quiet=0)
    return search.replace(peaks=(peaks.in_order(problem, search, best),))


def _with_seams_moved(problem: Problem, search: Search) -> Search | None:
    """If a mode lies at the seam of an angle, move the seam, and climb to every mode again."""
    if not problem.bounds.periodic or search.seam_moves >= _MOST_SEAM_MOVES:
        return None
    kept = peaks.massive(search.peaks)
    x = problem.bounds.constrain(np.array([peak.top for peak in kept]), np)[0]
    new = seams.away_from(problem.bounds, x, peaks.shares(kept) ** 0.5)
    if new == problem.bounds.seams:
        return None
    problem.require(len(x))  # so that the cut is not moved for a run that stops here
    problem.rebound(seams=new)
    u = problem.bounds.unconstrain(x, np)
    ends = tuple(End(*end, True) for end in zip(u, problem.evaluate(u).tolist(), strict=True))
    return search.replace(
        origins=u[:1],
        peaks=(),
        second=Second(),
        tested=-math.inf,
        wave=Wave(ends[1:]),
        starts=0,
        quiet=0,
        seam_moves=search.seam_moves + 1,
    )


def _next_wave(problem: Problem, search: Search) -> int:
    modes, maxima = len(peaks.massive(search.peaks)), len(search.peaks)
    if modes > peaks.MOST_MODES:
        return 0
    if problem.num_starts is not None:
        return min(problem.num_starts - 1 - search.starts, _WAVE)
    patience = max(_FOR_EACH_MODE * modes, min(_FOR_EACH_MAXIMUM * maxima, _MOST_FOR_MAXIMA))
    most = max(_CLIMB_COORDINATES // problem.dimension, _FEWEST_STARTS)
    if search.starts >= min(_MOST_STARTS, most if search.quiet else math.inf):
        return 0
    if search.starts and search.quiet >= patience * (maxima > 1):
        return 0
    return int(np.clip(_WAVE_COORDINATES // problem.dimension, _SMALLEST_WAVE, _WAVE))


def _wave(problem: Problem, search: Search, count: int) -> Search:
    pool = None if search.quiet else search.second.pool  # each new mode ranks its points afresh
    kinds = scatter.kinds(problem, search.peaks, not search.starts, pool)
    kinds = [(peaks.folded(problem, search, u), share) for u, share in kinds]
    # A wave that cannot fit takes a third of what is spare, since its climbs may run long.
    points, each = sum(len(u) for u, _ in kinds), scouts.least_cost(problem.dimension)
    if problem.reserved and points + 2 * each > problem.spare:
        search = budget.economising(problem, search)
        stride = math.ceil(3 * points / (problem.spare + 1))
        kinds = [(u[::stride], share) for u, share in kinds]
    u, values = scatter.starts(problem, search.peaks, kinds, pool, count)
    if problem.reserved and len(u) * each * (3 if search.planned_for else 1) > problem.spare:
        search = budget.economising(problem, search)
        count = max(1, int(problem.spare / each / 3))
        rows = scatter.most_promising(search.peaks, u, values)[:count]
        u, values = u[rows], values[rows]
    ends = scouts.climb(problem, search, u, values)
    wave = Wave(tuple(sorted(ends, key=lambda end: not end.at_rest)))
    return search.replace(wave=wave, starts=search.starts + count, quiet=search.quiet + count)


def _climb_next(problem: Problem, search: Search) -> Search:
    end, wave = search.wave.waiting[0], search.wave.replace(waiting=search.wave.waiting[1:])
    before = search = search.replace(wave=wave)
    if not novelty.is_new(problem, search, end.u[None], np.array([end.value]))[0]:
        return search
    if end.value < peaks.lowest_with_mass(problem, search.peaks):
        if not end.at_rest:
            return search
        search = novelty.with_minor(search, end.u, end.value)
    elif wave.repeats < (_MOST_REPEATS if end.at_rest else 1):
        search = novelty.admit(problem, search, end.u, end.value)
    else:
        return search
    if novelty.has_new_mode(before, search):
        return search.replace(quiet=0, last_new=search.starts)
    if end.at_rest and len(search.peaks) > len(before.peaks):
        return search.replace(last_new=search.starts)
    return search.replace(wave=wave.replace(repeats=wave.repeats + 1))


def _is_still_finding(problem: Problem, search: Search) -> bool:
    """Whether the last wave found a mode among several, or maxima outran the search's patience.

    They have if they are still coming, and are too many to wait for or number over half of the
    climbs that a wave takes to their end. That matters unless the heaviest stands far above them.
    """
    best, *others = peaks.massive(search.peaks)
    new_mode = len(others) >= _FEW and not search.quiet
    most = max(min(search.starts / 4, _MOST_FOR_MAXIMA / _FOR_EACH_MAXIMUM), 1 + _FEW)
    outran = len(search.peaks) > most and search.starts - search.last_new < _MOST_FOR_MAXIMA / 2
    rivalled = np.quantile([peak.height for peak in search.peaks], 0.75) > best.height - _FAR_ABOVE
    if not (search.starts and (new_mode or (outran and rivalled))):
        return False
    if len(others) < peaks.MOST_MODES:
        return True
    # So many share one frame, and its moves find the rest if they can cross the valleys.
    tops, heights = np.array([p.top for p in others]), np.array([p.height for p in others])
    with problem.exploring():
        dips = novelty.dips(problem, tops, heights, best.top + 0 * tops, [best.axes] * len(tops))
    return bool(dips.min() >= peaks.IMPASSABLE)


def _finish(problem: Problem, search: Search) -> Search:
    kept, objection, remark = peaks.massive(search.peaks), "", ""
    if _is_still_finding(problem, search):
        objection = (
            f"the search had found {len(search.peaks)} maxima, and was still finding more. Raise "
            "`num_starts`, narrow `bounds`, or pass an `initial_ensemble`"
        )
    if search.planned_for:
        remark = "`max_evaluations` allowed only a small search, which may have missed a mode"
    improper.check_resolution(problem, kept[0])
    return search.replace(finished=True, objection=search.objection or objection, remark=remark)
