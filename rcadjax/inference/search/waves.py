"""The second stage: waves of climbs from scattered starts, until they stop finding modes."""

import dataclasses
import math

import numpy as np

from rcadjax.frames import axes as linear
from rcadjax.inference.problem.problem import OutOfBudget, Problem
from rcadjax.inference.search import ascent, budget, scatter, scouts, seams
from rcadjax.inference.search import peaks as known
from rcadjax.inference.state import Peak, Run, Scouting, Stage

_WAVE, _SMALLEST_WAVE, _WAVE_COORDINATES = 16, 6, 192  # in high dimension, a wave has fewer climbs
_MOST_STARTS = 2000
# The search ends after this many climbs in a row that find no mode: for each mode that is known,
# and for each maximum of any mass, up to a limit.
_FOR_EACH_MODE, _FOR_EACH_MAXIMUM, _MOST_FOR_MAXIMA = 8, 6, 128
_FRUITLESS = 2  # whole climbs in a wave that may end at a known peak
_IMPASSABLE = 10.0  # a valley that a sampler with no jumps will not cross


def advance(problem: Problem, run: Run) -> Run:
    """One whole climb if a wave has left one to do, or else another wave."""
    problem.reserved = budget.for_sweeps(problem, run)
    try:
        with problem.exploring():
            if len(run.scouting.values):
                return _climb_next(problem, run)
            if count := _next_wave(problem, run):
                return _wave(problem, run, count)
    except OutOfBudget:
        if not problem.reserved:
            raise
        doubt = "`max_evaluations` left too little to finish the search for modes"
        run = budget.economising(problem, run).replace(doubt=run.doubt or doubt)
    finally:
        problem.reserved = 0
    return seams.moved(problem, run) or _finish(problem, run)


def _with(run: Run, **changes: object) -> Run:
    return run.replace(scouting=dataclasses.replace(run.scouting, **changes))  # type: ignore[arg-type]


def _patience(run: Run) -> int:
    for_maxima = min(_FOR_EACH_MAXIMUM * len(run.peaks), _MOST_FOR_MAXIMA)
    return max(_FOR_EACH_MODE * len(known.massive(run.peaks)), for_maxima) * (len(run.peaks) > 1)


def _next_wave(problem: Problem, run: Run) -> int:
    now = run.scouting
    if len(known.massive(run.peaks)) > known.MOST_MODES:
        return 0
    if problem.num_starts is not None:
        return min(problem.num_starts - 1 - now.starts, _WAVE)
    if now.starts and (now.starts >= _MOST_STARTS or now.quiet >= _patience(run)):
        return 0
    return int(np.clip(_WAVE_COORDINATES // problem.dimension, _SMALLEST_WAVE, _WAVE))


def _wave(problem: Problem, run: Run, count: int) -> Run:
    now, rng = run.scouting, problem.rng(run.tick)
    kinds = scatter.kinds(problem, run.peaks, not now.starts, rng)
    # A wave that cannot fit takes a third of what is spare, since its climbs may run long.
    points, each = sum(len(u) for u, _ in kinds), scouts.least_cost(problem.dimension)
    if problem.reserved and points + 2 * each > problem.spare:
        run = budget.economising(problem, run)
        stride = math.ceil(3 * points / (problem.spare + 1))
        kinds = [(u[::stride], share) for u, share in kinds]
    u, values = scatter.starts(problem, run.peaks, kinds, count)
    if problem.reserved and len(u) * each * (3 if run.unplanned else 1) > problem.spare:
        run = budget.economising(problem, run)
        count = max(1, int(problem.spare / each / 3))
        rows = scatter.most_promising(run.peaks, u, values)[:count]
        u, values = u[rows], values[rows]
    ends = scouts.climb(problem, run.peaks, u, values, run.roughness)
    order = np.argsort(~ends.at_rest, kind="stable")
    waiting = ends.u[order], ends.values[order], ends.at_rest[order]
    return run.replace(scouting=Scouting(now.starts + count, now.quiet + count, *waiting))


def _climb_next(problem: Problem, run: Run) -> Run:
    now = run.scouting
    u, value, at_rest = now.u[0], float(now.values[0]), now.at_rest[0]
    run = _with(run, u=now.u[1:], values=now.values[1:], at_rest=now.at_rest[1:])
    if known.homes(problem, run.peaks, u[None], now.values[:1], run.roughness)[0] >= 0:
        return run
    if known.too_low_for_any_width(problem, run.peaks, value):
        if not at_rest:
            return run
        run = run.replace(peaks=(*run.peaks, known.minor(run.peaks, u, value)))
        return _with(run, novel=now.novel + 1)
    if now.fruitless >= (_FRUITLESS if at_rest else 1):
        return run
    before, run = run, known.admit(problem, run, u, value)
    if known.has_new_mode(before, run):
        return _with(run, quiet=0, novel=now.novel + 1)
    if at_rest and len(run.peaks) > len(before.peaks):
        return _with(run, novel=now.novel + 1)
    return _with(run, fruitless=now.fruitless + 1)


def _finish(problem: Problem, run: Run) -> Run:
    """Choose the first frame: one peak's, a mixture of several, or one Gaussian over them all."""
    kept, now = known.massive(run.peaks), run.scouting
    advice = "Raise `num_starts`, narrow `bounds`, or pass an `initial_ensemble`"
    crowded = len(kept) > known.MOST_MODES
    if not crowded and len(kept) > 3 and now.starts and not now.quiet:
        doubt = f"the search had found {len(kept)} modes, and was still finding more. {advice}"
        run = run.replace(doubt=run.doubt or doubt)
    caution = f"the search was still finding new maxima, so it may have missed a mode. {advice}"
    caution *= not crowded and now.novel > _WAVE // 2
    if run.unplanned is not None:
        caution = "`max_evaluations` allowed only a small search, which may have missed a mode"
    run = run.replace(caution=caution)
    ascent.check_resolution(problem, kept[0].centre, kept[0].axes)

    centre, axes = kept[0].centre, linear.aligned(kept[0].axes)
    if problem.method != "auto":  # it has one frame, and may leave out what its tolerance allows
        odds = known.shares(kept) * np.exp([peak.margin for peak in kept])
        kept = tuple(p for p, o in zip(kept, odds, strict=True) if o >= problem.tolerance / 2)
    if crowded or (problem.method != "auto" and len(kept) > 1):
        centre, axes = known.covering(kept)
        origins = known.draws(kept, problem.num_learners, problem.rng(run.tick))
        run = run.replace(origins=origins, merged=True)
    elif run.origins is None and len(problem.start) > 1:
        run = run.replace(origins=problem.start)
    frame = problem.affine(centre, axes, np.clip(kept[0].level, -1e30, None))
    run = run.replace(stage=Stage.PLACE, frame=frame)
    if problem.method != "auto" and (obstacle := _impassable(problem, kept)):
        return run.give_up(obstacle)
    return run


def _impassable(problem: Problem, peaks: tuple[Peak, ...]) -> str:
    if len(peaks) < 2:
        return ""
    first, second = peaks[:2]
    way = second.top[None], np.array([second.height]), first.top[None], [first.axes]
    if known.dips(problem, *way)[0] < _IMPASSABLE:
        return ""
    name = problem.name(np.abs((second.top - first.top) / linear.spread(first.axes)).argmax())
    return (
        f"the target has {len(peaks)} modes, apart in {name}, and {problem.method} cannot move "
        'between them. Use method="auto", or `bounds` that hold one of them'
    )
