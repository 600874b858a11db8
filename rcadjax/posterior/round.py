"""One round: follow a lead, move the particles, refit the mixture, and probe for new leads.

Each step is a pure function of NumPy or JAX arrays. `fit` scans over all of them, with fixed sizes.
`sample` takes each as often as it is needed, until the checks pass.
"""

import numpy as np

from rcadjax.base import AnyArray, Replaceable, is_eager, namespace, node
from rcadjax.density import axes as linear
from rcadjax.posterior import arrays
from rcadjax.posterior.arrays import Random
from rcadjax.posterior.checks import window as windows
from rcadjax.posterior.checks.case import Case, Finding
from rcadjax.posterior.checks.window import Window
from rcadjax.posterior.moves import metropolis, odds
from rcadjax.posterior.moves.metropolis import Proposal
from rcadjax.posterior.proposal import fitting
from rcadjax.posterior.proposal.labels import Labels
from rcadjax.posterior.proposal.memory import Memory, Points
from rcadjax.posterior.proposal.transport import OUTGROWN
from rcadjax.posterior.search import rule
from rcadjax.posterior.search.state import UNEXPLAINED, Search, Target

_PROGRESS = 0.7  # a fit that cuts the residual by less has stalled
_STALLS = 2  # in a row, since the residual also grows as the particles spread
_POOR_FIT = 1.0  # a residual at which few proposals carry nearly all the weight
_OUTGROWN = "the particles were still spreading along {name}. Give it a prior or `bounds`"
_UNWEIGHED = (
    "the proposal fitted one of the modes, apart in {name}, too badly to weigh it. Sample each "
    "mode by itself, with `bounds` or `num_starts=1`, and compare their `log_evidence`"
)


@node
class State(Replaceable):
    search: Search  # which holds the mixture
    particles: Points  # with a value of -inf until each has found a valid point
    log_weights: AnyArray  # of the particles
    homes: AnyArray  # the component of each, before the last sweep
    memory: Memory
    odds: AnyArray  # of each length of move
    window: Window
    centre: AnyArray  # by which the window and the walk centre and scale a position
    scale: AnyArray
    fits: AnyArray  # so far
    stalls: AnyArray  # how many of the last gained little, or had little to gain

    @property
    def stalled(self) -> AnyArray:
        return self.stalls >= _STALLS

    def scaled(self, u: AnyArray) -> AnyArray:
        return (u - self.centre[None]) / self.scale[None]

    @property
    def bar(self) -> AnyArray:
        """The log-weight above which a place calls for a component, though it is no maximum."""
        xp = namespace(self.centre)
        return xp.where(self.stalled, UNEXPLAINED, np.inf).astype(self.centre.dtype)

    @property
    def final_bar(self) -> AnyArray:
        """The same for a window that has passed: more than its sweeps or its particles reached."""
        xp, window = namespace(self.centre), self.window
        usual = xp.sort(self.log_weights)[-1 - len(self.log_weights) // 200]
        reached = xp.log(window.sweeps.astype(usual.dtype)) + 1
        return xp.maximum(xp.maximum(reached, UNEXPLAINED), usual - self.search.mixture.log_total)


def begin(search: Search, particles: Points, watched: int, rows: int = 0) -> State:
    """The checks follow `watched` particles. Under a trace the memory needs all its `rows` now."""
    xp, (count, d), dtype = namespace(particles.u), particles.u.shape, particles.u.dtype
    homes = xp.zeros(count, np.int32)
    window, first = Window.empty(count, watched, d, dtype), odds.FIRST.astype(dtype)
    units, zero = (particles.u[0], particles.u[0]), xp.zeros((), np.int32)
    unknown = xp.full(rows, np.nan, dtype)
    memory = Memory(Points(xp.tile(particles.u[:1], (rows, 1)), unknown), unknown)
    kernel = search, particles, particles.values, homes, memory, first
    return reopened(State(*kernel, window, *units, fits=zero, stalls=zero))


def reopened(state: State) -> State:
    """With an empty window, as is due whenever the kernel changes."""
    xp, u, heaviest = namespace(state.particles.u), state.particles.u, state.search.mixture.heaviest
    placed = xp.isfinite(state.particles.values)[:, None]
    count = xp.maximum(placed.sum(dtype=u.dtype), 1)
    centre = xp.where(placed, u, 0).sum(0) / count
    scale = 1.25 * xp.where(placed, abs(u - centre[None]), 0).sum(0) / count
    sd = linear.spread(heaviest.axes)
    centre, scale = arrays.chosen(scale > sd / 1e3, (centre, scale), (heaviest.centre, sd))
    window = Window.empty(len(u), len(state.window.sums), u.shape[1], u.dtype)
    return state.replace(window=window, centre=centre, scale=scale)


def propose(state: State, random: Random, rows: slice = slice(None)) -> Proposal:
    u = state.particles.u[rows]
    noise = random.normal(*u.shape), random.uniform(metropolis.NUM_UNIFORMS, len(u))
    return metropolis.propose(state.search.mixture, state.odds, u, *noise)


def settle(
    target: Target, state: State, proposal: Proposal, values: AnyArray, capacity: int
) -> tuple[State, AnyArray]:
    """Apply the Metropolis test, given the proposals' values. Beside the state comes who accepted.

    The memory keeps `capacity` evaluations. Far ones are left out, since they would dominate a fit.
    """
    xp, before = namespace(values), state.particles
    offered = Points(proposal.u, state.search.in_order(target.bounds, proposal.u, values))
    chance = proposal.acceptance(before.values, offered.values)
    accepted, was_placed = proposal.uniform < chance, before.values > -np.inf
    after = arrays.chosen(accepted, offered, before)
    log_proposed = xp.where(accepted, proposal.log_proposed, proposal.log_proposed_before)
    log_weights = after.values - log_proposed
    sweep = windows.Sweep(
        y=state.scaled(after.u),
        log_weight=log_weights,
        proposal=proposal,
        proposed_y=state.scaled(proposal.u),
        proposed_value=offered.values,
        accepted=accepted,
        jump=xp.where(was_placed, chance * proposal.jump, np.nan),
    )
    kept = ~proposal.is_far & (proposal.log_proposed < np.inf)
    new = arrays.chosen(kept, offered, Points(before.u, np.nan * before.values))
    log_drawn = xp.where(kept & (proposal.length == 0), proposal.log_proposed, np.nan)
    latest = arrays.take(Memory(new, log_drawn), slice(len(state.window.sums)))
    memory = state.memory.remembering(latest, capacity)
    window = windows.record(state.window, sweep)
    state = state.replace(particles=after, log_weights=log_weights, homes=proposal.home)
    return state.replace(memory=memory, window=window), accepted


def refit(
    target: Target,
    state: State,
    work: fitting.Work,
    trying: AnyArray,
    hessians: fitting.Hessians | None = None,
) -> State:
    """Fit the mixture and the odds of the moves. See `fitting.refit` for the last arguments."""
    xp, old, window = namespace(state.centre), state.search.mixture, state.window
    particles = arrays.take(state.particles, slice(len(window.sums)))
    if is_eager():  # copies of one start would be fitted perfectly, and their mode thought light
        firsts = np.unique(particles.u.sum(1), return_index=True)[1]
        is_first = np.isin(range(len(particles.u)), firsts)
        particles = Points(particles.u, np.where(is_first, particles.values, np.nan))
    new = fitting.refit(old, particles, state.memory, work, trying, hessians)
    before, after = (new.shares @ xp.where(new.shares > 0, one.residual, 0) for one in (old, new))
    stalls = xp.where((after > _PROGRESS * before) & (state.fits > 0), state.stalls + 1, 0)
    is_exact = fitting.is_close(2 * after, len(state.centre)) & ~new.is_curved
    return state.replace(
        search=state.search.replace(mixture=rule.pruned(target, new)),
        odds=xp.where(window.tried.any(), odds.tuned(window.mean_jumps), state.odds),
        fits=state.fits + 1,
        stalls=xp.where(is_exact, _STALLS, stalls),
    )


def surprises(state: State, count: int) -> Points:
    """The heaviest particle in each of `count` groups, with a value of -inf unless it is heavy."""
    xp, size = namespace(state.centre), len(state.window.sums) // count
    weights = state.log_weights[: count * size].reshape(count, size)
    heaviest = arrays.take(state.particles, np.arange(count) * size + weights.argmax(1))
    is_heavy = weights.max(1) - state.search.mixture.log_total > UNEXPLAINED
    return Points(heaviest.u, xp.where(is_heavy, heaviest.values, -np.inf))


def relabelled(target: Target, state: State, labels: Labels) -> State:
    search = rule.relabelled(target, state.search, labels)
    particles, known = (
        Points(search.folded(target.bounds, points.u), points.values)
        for points in (state.particles, state.memory.points)
    )
    return state.replace(
        search=search, particles=particles, memory=state.memory.replace(points=known)
    )


def as_case(target: Target, state: State, x: AnyArray, walk_jump: AnyArray, age: int) -> Case:
    """`x` holds the watched particles, `walk_jump` is that of any walk, and `age` counts sweeps."""
    mixture, window = state.search.mixture, state.window
    # More particles resolve a smaller error, so they are held to one. The weights of a curved tail
    # are found out more slowly. Among modes, a tail's share of the whole variance understates its
    # share of its own mode's.
    unreached = target.tolerance * (len(x) / len(state.log_weights)) ** 0.5
    if is_eager() and (mixture.is_curved or mixture.count > 1):
        unreached /= 2
    return Case(
        window=window,
        bounds=target.bounds,
        x=x,
        values=state.particles.values,
        typical_time=window.typical_time(state.odds, walk_jump),
        independent_share=state.odds[0],
        tolerance=target.tolerance,
        unreached=unreached,
        # A walk follows a neck by itself, and so do further components once fits have stalled.
        curved=mixture.is_curved & (walk_jump == 0) & ((mixture.count == 1) | ~state.stalled),
        steps=age,
    )


def outgrown(state: State) -> Finding:
    """Look for particles that have spread to the end of a map's range, which holds them in."""
    xp, mixture, u = namespace(state.centre), state.search.mixture, state.particles.u
    reach = arrays.stacked(lambda k: mixture[k].reach(u, state.homes == k).max(), len(mixture))
    left = xp.where((reach * mixture.shares).max() > OUTGROWN, np.inf, 0)
    return Finding(
        left, (state.scale / linear.spread(mixture.heaviest.axes)).argmax(), (_OUTGROWN,)
    )


def unweighed(target: Target, state: State) -> Finding:
    """Look for a mode whose component fits so badly that its mass could have gone unseen.

    All of its proposals may then have low weights, which looks the same as a light mode.
    """
    xp, mixture = namespace(state.centre), state.search.mixture
    seen = (state.homes[None] == np.arange(len(mixture))[:, None]).mean(1, dtype=state.scale.dtype)
    error = xp.fmax(mixture.error, mixture.residual**2 / 2)
    plausible = mixture.replace(log_mass=mixture.log_mass + error).shares
    doubted = mixture.is_peak & (mixture.residual > _POOR_FIT)
    doubted &= (plausible > 3 * seen + target.tolerance / 4) & (mixture.is_peak.sum() > 1)
    parameter = abs(state.scaled(mixture.centre)[doubted.argmax()]).argmax()
    return Finding(xp.where(doubted.any(), np.inf, 0), parameter, (_UNWEIGHED,))
