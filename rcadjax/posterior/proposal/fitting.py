"""Fit every component to log p plus its log responsibility.

That leaves each component a regression of its own, whose residual is the whole mixture's. The idea
is from variational inference by policy search (VIPS), which fits Gaussians with no gradient.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rcadjax.base import AnyArray, is_eager, namespace
from rcadjax.density import axes as linear
from rcadjax.posterior import arrays
from rcadjax.posterior.arrays import log_sum
from rcadjax.posterior.proposal import newton, orientations, regression
from rcadjax.posterior.proposal.memory import Memory, Points
from rcadjax.posterior.proposal.mixture import LEAST_WIDE, UNCURVED, Component, Mixture, Survey
from rcadjax.posterior.proposal.transport import OUTGROWN, Term

# Knots and skews can mimic a simpler map in the bulk, and a fit that begins with them does not
# find its way back. So a curved one begins with these alone.
_QUADRATIC = Term.SCALE | Term.LINEAR | Term.WIDENING | Term.PRODUCT | Term.PULL
_CURVED = _QUADRATIC | Term.SHAPE | Term.CURVE | Term.MIXING
_LEAST_SHARE = 0.1  # of a point, for a component to be fitted to it. Less lets it mimic a neighbour
_UNSEEN = 2.0  # by which a fitted log-mass may rise above what its proposals have found
_WORTH = 0.85  # of the residual, to which other axes must cut it
_NEAR_GAUSSIAN = 0.09  # a residual for each coordinate, added in squares, that calls for no curves

# The Hessians of -log p at some points, along some axes.
Hessians = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Work(NamedTuple):
    """How much a fit does for each component."""

    rows: int  # of the evaluations
    moving: int  # parameters in a Gauss-Newton step
    steps: int
    trial_steps: int  # from each of the other axes
    trials: int  # how many of those are tried


class _Part(NamedTuple):
    """One component's part of the target."""

    u: AnyArray
    data: regression.Data  # with no columns yet
    offset: AnyArray  # that was taken from its values
    predicted: AnyArray  # those values, by its map before this fit


def is_close(residual: AnyArray, d: int) -> AnyArray:
    return residual < _NEAR_GAUSSIAN * d**0.5


def _shares(logs: AnyArray) -> AnyArray:
    return logs - log_sum(logs)[None]


def _part(points: Points, survey: Survey, k: AnyArray, num_particles: int, rows: int) -> _Part:
    """The particles come first among the `points`, and are dealt out by their responsibilities."""
    xp, (count, d), cast = namespace(points.u), points.u.shape, arrays.like(points.u)
    log_share, place = _shares(survey.predicted)[k], np.arange(count)
    values, is_particle = points.values + log_share, place < num_particles
    used = xp.fmax(log_share, _shares(survey.proposed)[k]) > np.log(_LEAST_SHARE).item()
    used &= ~xp.isnan(values) & (xp.isfinite(values) | ~is_particle)
    held = used & is_particle & (xp.exp(log_share) > cast(place * 0.618034 % 1))
    # A light component has few particles, so its proposals of greatest weight stand in for more.
    typical = used & ~is_particle & survey.is_typical[k] & xp.isfinite(values)
    lightness = xp.where(typical, survey.predicted[k] - values, np.inf)
    lacking = xp.clip(4 * d + 32 - held.sum(), 0, typical.sum() // 2)
    drawn = held | (lightness < arrays.ranked(lightness, lacking))
    priority = xp.where(drawn, 2, xp.where(used, cast(1 - place / count), -1))
    kept, used = arrays.highest(priority, num_particles + rows)
    offset = xp.where(drawn, values, -np.inf).max()
    worth = held.sum(dtype=values.dtype) / xp.maximum(drawn.sum(dtype=values.dtype), 1)
    data = regression.Data(None, values[kept] - offset, used, drawn[kept], worth)
    return _Part(points.u[kept], data, offset, survey.predicted[k][kept] - offset)


def _sampled_masses(memory: Memory, predicted: AnyArray) -> AnyArray:
    """The log-mass of each component's part of the target, by importance sampling."""
    xp, values, log_shares = namespace(predicted), memory.points.values, _shares(predicted)
    known = ~xp.isnan(memory.log_proposed)
    log_weights = xp.where(known, values - memory.log_proposed, -np.inf)[:, None] + log_shares.T
    return log_sum(log_weights) - xp.log(xp.maximum(known.sum(dtype=values.dtype), 1))


def _unmixed(component: Component, theta: AnyArray) -> Component:
    """With the mixing of `theta` moved into its axes."""
    xp, mixing = namespace(theta), component.basis.tables(theta)[2]
    theta = xp.where(component.basis.terms == Term.MIXING, 0, theta)
    if (count := len(mixing)) < 2:
        return component.replace(theta=theta)
    (axes, back), power = (component.axes, component.back), -mixing
    first = axes[:count]
    for _ in range(count.bit_length()):  # the series for the inverse of I + mixing ends
        first, power = first + power @ first, power @ power
    back = xp.concatenate([back[:, :count] + back[:, :count] @ mixing, back[:, count:]], axis=1)
    return component.replace(axes=xp.concatenate([first, axes[count:]]), back=back, theta=theta)


def _descended(component: Component, part: _Part, steps: AnyArray, work: Work) -> Component:
    dtype = component.theta.dtype
    single = np.float32 if is_eager() else dtype  # which halves the time, and is exact enough
    data = part.data._replace(
        columns=namespace(part.u).array(component.whitened(part.u), single, order="K").copy(),
        values=part.data.values.astype(single),
        worth=part.data.worth.astype(single),
    )
    theta = component.theta.astype(single)
    last = newton.descend(component.basis, theta, data, component.terms, steps, work.moving)
    location, residual = (one.astype(dtype) for one in regression.misfit(data, last.fitted))
    log_mass = location + part.offset + component.log_volume
    fitted = _unmixed(component, last.theta.astype(dtype))
    return fitted.replace(log_mass=log_mass, residual=residual)


def _draws(part: _Part) -> AnyArray:
    """A fixed number of them, with repeats if they are few."""
    xp, count = namespace(part.u), min(len(part.u), 1024)
    ranks = xp.cumsum(part.data.drawn)
    return part.u[xp.searchsorted(ranks, np.arange(count) * ranks[-1] // count, side="right")]


def _from_axes(old: Component, centre: AnyArray, axes: AnyArray, terms: AnyArray) -> Component:
    new = Component.gaussian(old.basis, centre, axes)
    return new.replace(terms=terms, log_odds=old.log_odds, top=old.top, is_peak=old.is_peak)


def _within_range(old: Component, part: _Part) -> Component:
    """A map's range is finite, and would wall in draws that outgrow it. So it then begins again."""
    xp, reach = namespace(part.u), old.reach(part.u, part.data.drawn)

    def widened(old: Component) -> Component:
        return _from_axes(old, old.centre, linear.rescale(xp.fmax(reach, 1), old.axes), old.terms)

    return arrays.when(reach.max() > OUTGROWN, widened, old)


def _improved(old: Component, part: _Part, work: Work, trying: AnyArray) -> Component:
    """Go on with its map. If `trying`, also race curved maps from other axes, and finish the best.

    Every descent is one trip of a single loop, so that it is compiled once.
    """
    xp, d = namespace(old.theta), old.basis.dimension
    count = work.trials * (old.axes.ndim == 2 and d > 1 and work.trial_steps > 0)
    if not count:
        return _descended(old, part, work.steps, work)

    def guessed(_: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        mean, axes = orientations.for_curves(old.whitened(_draws(part)).T, old.axes)
        return old.centre + mean @ old.axes, axes[:count]

    centre, guesses = arrays.when(trying, guessed, (old.centre, xp.stack([old.axes] * count)))

    def trip(number: AnyArray, known: tuple[Component, Component]) -> tuple[Component, Component]:
        own, rival = known
        is_own, is_last = number == 0, number == count + 1

        def descend(_: tuple[Component, Component]) -> tuple[Component, Component]:
            terms = xp.where(number > 3, _QUADRATIC | Term.MIXING, _QUADRATIC).astype(np.int32)
            start = _from_axes(old, centre, guesses[xp.clip(number - 1, 0, count - 1)], terms)
            start = arrays.chosen(is_last, rival.replace(terms=rival.terms | _CURVED.value), start)
            steps = xp.where(is_own | is_last, work.steps, work.trial_steps)
            new = _descended(arrays.chosen(is_own, own, start), part, steps, work)
            wins = is_own | (is_last & (new.residual < _WORTH * own.residual))
            leads = ~is_own & ((number == 1) | (new.residual < rival.residual))
            return arrays.chosen(wins, new, own), arrays.chosen(leads, new, rival)

        needed = xp.where(own.terms & Term.WIDENING.value, own.residual > 0.03, False)
        needed |= ~is_close(own.residual, d)
        return arrays.when(is_own | (trying & needed), descend, known)

    return arrays.repeat(count + 2, lambda k, known: trip(xp.int32(k), known), (old, old))[0]


def _as_a_product(old: Component, part: _Part, work: Work, hessians: Hessians) -> Component:
    """Along the axes that three Hessians share, if that fits better, or as well with no curves."""
    u = _draws(part)
    middle = np.median(u, axis=0)
    if not np.isfinite(found := hessians(np.stack([middle, u[0], u[-1]]), old.axes)).all():
        return old
    axes = orientations.of_a_product(found) @ old.axes
    start = _from_axes(old, middle, axes * linear.shrink(u, axes).std(0).mean(), np.int32(UNCURVED))
    new = _descended(start, part, work.steps, work)
    return new if new.residual < old.residual else old


def refit(
    mixture: Mixture,
    particles: Points,
    memory: Memory,
    work: Work,
    trying: AnyArray,
    hessians: Hessians | None = None,
) -> Mixture:
    """With new maps, masses and odds.

    Args:
        particles: draws from the target, more or less.
        memory: the latest proposals.
        work: how much to do for each component.
        trying: whether a component that fits poorly may begin again from other axes.
        hessians: in NumPy, a way to find the axes on which the target is a product.
    """
    xp, count, d = namespace(particles.u), len(particles.u), mixture.basis.dimension
    points = arrays.joined(particles, memory.points)
    survey = mixture.survey(points.u)
    # A map may put mass where it has no data yet, and must not crowd the others out.
    sampled = _sampled_masses(memory, survey.predicted[:, count:])
    most = xp.where(mixture.count > 1, xp.fmax(mixture.log_mass, sampled + _UNSEEN), np.inf)

    def one(k: AnyArray, mixture: Mixture) -> Mixture:
        def improved(old: Component) -> Component:
            part = _part(points, survey, k, count, work.rows)

            def fitted(old: Component) -> Component:
                new = _improved(_within_range(old, part), part, work, trying)
                if hessians and (new.terms & Term.WIDENING or not is_close(new.residual, d)):
                    new = _as_a_product(new, part, work, hessians)
                new = new.replace(log_mass=xp.minimum(new.log_mass, most[k]))
                # With few points it fits them too well, so it is judged by the last map's errors.
                before = regression.misfit(part.data, part.predicted)[1]
                unproven = xp.where(part.data.worth < 0.5, before, 0)
                new = new.replace(residual=xp.fmax(new.residual, xp.fmin(unproven, 1e3)))
                return arrays.chosen(xp.isfinite(new.residual + new.log_mass), new, old)

            return arrays.when(part.data.drawn.sum() > d + 4, fitted, old)

        new = arrays.when(mixture.log_mass[k] > -np.inf, improved, mixture[k])
        return mixture.with_component(k, new)

    mixture = arrays.repeat(len(mixture), one, mixture)
    placed = xp.isfinite(particles.values)
    held = xp.where(placed[None], xp.exp(_shares(survey.proposed[:, :count])), 0).sum(1)
    held = held / xp.maximum(held.sum(), 1)
    return mixture.with_odds(mixture.shares + held, xp.clip(held[0], LEAST_WIDE, 0.5))
