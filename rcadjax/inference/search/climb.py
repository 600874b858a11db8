"""A quasi-Newton climb on values alone, which learns the target's scales on its way to the mode.

Each round asks for two batches of points and is told their log-densities: a survey around the
centre, then a line search. These are pure functions of NumPy or JAX arrays, with fixed shapes.
Points are unconstrained, and a value that is not finite is given as -inf.

A mode can be a poor guide, as in the neck of a funnel. So each round's Gaussian is scored by the
mass that importance sampling finds under it, and the best is kept, which need not be the last.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from rcadjax.base import AnyArray, namespace, node
from rcadjax.frames import axes as linear
from rcadjax.frames.lapack import never_batched
from rcadjax.inference.problem import roughness
from rcadjax.inference.search import curvature

Evaluate = Callable[[AnyArray], AnyArray]  # from rows of points to their log-densities

NUM_DRAWS = 32
FIRST_SURVEYS = 4  # the most spent on the scales at the start before a step is taken
PATIENCE = 12  # rounds without a better Gaussian, or without a gain
SETTLED = 0.5  # a log-change of the axes below which they count as unchanged
READY_TO_TURN = 2.0  # the same, below which a whole Hessian can be taken along them
_AXES_AT_ONCE = 512
_LUCKY = 2  # the draws of greatest weight, which are left out of a score
_RUNGS = 15  # of the line search, each half the last
_FIRST_LIMIT, _LARGEST_LIMIT = 2.0, 12.0  # on the change in the log of an axis's length
_LOUDEST_NOISE = 100.0
_TIE_BREAK = 1e-5  # far above the rounding of a Hessian in float64, and below any bend that counts


@node
class Climb:
    centre: AnyArray
    axes: AnyArray  # scaled so that the log-density bends by about 1 along each
    value: AnyArray  # at the centre
    precision: AnyArray  # the relative rounding error of a value
    noise: AnyArray  # the sd of any noise in the values
    limits: AnyArray  # on each axis's next change, signed as its last change was
    radius: AnyArray  # the longest next step, in spans
    gradient: AnyArray  # of the log-density along the axes, at the last survey
    step: AnyArray  # along the axes: after a survey its best probe, and then the step taken
    change: AnyArray  # the largest log-change of an axis at the last survey
    gain: AnyArray  # in value at the last step
    draws: AnyArray  # standard normals, the same in every round
    misfit: AnyArray  # the spread of log p - log q over those draws
    best_centre: AnyArray
    best_axes: AnyArray
    best_score: AnyArray
    stale: AnyArray  # rounds since the best

    @property
    def span(self) -> AnyArray:
        """How many sds a probe must reach for its bend to stand clear of rounding and noise."""
        xp = namespace(self.value)
        error = xp.maximum(300 * self.precision * xp.abs(self.value), 30 * self.noise)
        return xp.sqrt(xp.maximum(1, error))

    def at(self, steps: AnyArray) -> AnyArray:
        return self.centre[None] + linear.stretch(steps, self.axes)


def begin(centre: AnyArray, value: AnyArray, precision: float, draws: AnyArray) -> Climb:
    xp, d = namespace(centre, value), len(centre)
    axes, zero, zeros = 0.01 * xp.maximum(xp.abs(centre), 1), xp.zeros_like(value), 0 * centre
    axes = xp.diag(axes) if d <= linear.DENSE_LIMIT else axes
    return Climb(
        centre=centre,
        axes=axes,
        value=value,
        precision=zero + precision,
        noise=zero,
        limits=zeros + _FIRST_LIMIT,
        radius=zero + 1 + math.sqrt(d),
        gradient=zeros,
        step=zeros,
        change=zero + math.inf,
        gain=zero + math.inf,
        draws=draws,
        misfit=zero + math.inf,
        best_centre=centre,
        best_axes=axes,
        best_score=zero - math.inf,
        stale=zero,
    )


def probes(climb: Climb, indices: AnyArray) -> AnyArray:
    """A span ahead along each of these axes, then a span behind."""
    shifts = climb.span * linear.rows(climb.axes, indices)
    return climb.centre[None] + namespace(shifts).concatenate([shifts, -shifts])


def noise_lines(climb: Climb) -> AnyArray:
    near = 0.3 * climb.draws[:2] / math.sqrt(len(climb.centre))
    return climb.at(climb.span * roughness.lines(near, climb.draws[2:4]))


def read_survey(climb: Climb, ahead: AnyArray, behind: AnyArray, on_lines: AnyArray) -> Climb:
    """Rescale the axes by the bends that the probes found, and turn them by BFGS."""
    xp, span = namespace(ahead, climb.value), climb.span
    gentle, bend = climb.value - xp.maximum(ahead, behind), 2 * climb.value - ahead - behind
    # Far along a straight slope, a bend below the rounding of the two ends is no bend.
    bend = xp.where(xp.abs(bend) < 10 * climb.precision * xp.abs(ahead + behind), 0, bend)
    # At a wall or a jump, the other side alone tells the scale.
    at_wall = (gentle >= 0) & (bend > xp.maximum(30 * gentle, 2 * span**2))
    leaving = (gentle < 0) & xp.isinf(bend)
    size = xp.where(at_wall, 2 * gentle, xp.where(leaving, span**2, xp.abs(bend))) / span**2
    slope = xp.where(leaving, xp.where(ahead > behind, -gentle, gentle), (ahead - behind) / 2)
    slope = xp.where(at_wall | ~xp.isfinite(slope), 0, slope) / span

    wanted, limit = -xp.log(xp.maximum(size, 1e-30)) / 2, xp.abs(climb.limits)
    # As in Rprop, a limit that keeps binding grows, and one that is bounced against shrinks.
    onward = (wanted > 0) == (climb.limits > 0)
    limit = xp.where(xp.abs(wanted) > limit, limit * xp.where(onward, 1.5, 0.6), limit)
    limit = xp.clip(limit, 0.1, _LARGEST_LIMIT)
    change = xp.clip(wanted, -limit, limit)
    factor = xp.exp(change)

    best = xp.argmin(gentle)
    probe = xp.where(xp.arange(len(gentle)) == best, xp.where(ahead > behind, span, -span), 0)
    axes, gradient = linear.rescale(factor, climb.axes), slope * factor
    probe, largest = probe / factor, xp.abs(change).max()
    if axes.ndim == 2:
        moved, lost = climb.step / factor, (climb.gradient - slope) * factor
        length, bent = moved @ moved, moved @ lost
        usable = (length > 0.01 * span**2) & (xp.abs(xp.log(bent / length)) < 7) & (largest < 1)
        # In factored form: the inverse Hessian along the old axes becomes J J', for J = I + s v'.
        s = xp.where(usable, moved, 0)
        v = xp.where(usable, (xp.sqrt(bent / length) * moved - lost) / bent, 0)
        axes, gradient = axes + xp.outer(v, s @ axes), gradient + v * (s @ gradient)
        probe = probe - s * (v @ probe) / (1 + v @ s)
    noise = xp.minimum(roughness.on_lines(on_lines, swamping=True).min(), _LOUDEST_NOISE)
    return dataclasses.replace(
        climb,
        axes=axes,
        noise=xp.maximum(noise, climb.noise / 2),
        limits=xp.where(wanted > 0, limit, -limit),
        gradient=gradient,
        step=probe,
        change=largest,
    )


def survey(evaluate: Evaluate, climb: Climb) -> Climb:
    xp, d = namespace(climb.centre), len(climb.centre)
    groups = np.array_split(np.arange(d), 1 + d // _AXES_AT_ONCE)
    sides = [evaluate(probes(climb, group)).reshape(2, -1) for group in groups]
    ahead, behind = xp.concatenate(sides, axis=1)
    return read_survey(climb, ahead, behind, evaluate(noise_lines(climb)))


def stay(climb: Climb) -> Climb:
    """In place of a line search, so that the next survey is of the same centre."""
    return dataclasses.replace(climb, step=0 * climb.step)


def _steps(climb: Climb) -> AnyArray:
    """Multiples of Newton's step, which lengthen gradually to keep clear of absurd points.

    The best probe is tried too. It leads off a saddle, and along a wall.
    """
    xp = namespace(climb.gradient)
    top = xp.minimum(4, climb.radius * climb.span / (xp.linalg.norm(climb.gradient) + 1e-30))
    ladder = xp.outer(top * 0.5 ** np.arange(_RUNGS, dtype=top.dtype), climb.gradient)
    return xp.concatenate([ladder, climb.step[None]])


def steps(climb: Climb) -> AnyArray:
    return climb.at(_steps(climb))


def read_steps(climb: Climb, tried: AnyArray) -> Climb:
    xp = namespace(tried, climb.value)
    best = xp.argmax(tried)
    gain = xp.maximum(tried[best] - climb.value, 0)
    step = xp.where(gain > 0, _steps(climb)[best], 0)
    return dataclasses.replace(
        climb,
        centre=climb.at(step[None])[0],
        value=xp.maximum(tried[best], climb.value),
        radius=xp.maximum(climb.radius, 3 * xp.linalg.norm(step) / climb.span),
        step=step,
        gain=gain,
    )


def line_search(climb: Climb) -> AnyArray:
    """The steps to try, and then draws from the present Gaussian."""
    return climb.at(namespace(climb.step).concatenate([_steps(climb), climb.draws]))


def read_line_search(climb: Climb, values: AnyArray) -> Climb:
    xp = namespace(values, climb.value)
    tried, drawn = values[: _RUNGS + 1], values[_RUNGS + 1 :]
    weights = xp.sort(drawn + (climb.draws**2).sum(1) / 2)[::-1]
    count = xp.isfinite(weights).sum()
    upper, lower = (weights[(count * share) // 4] for share in (1, 3))
    misfit = xp.where(count > 1, (upper - lower) / 1.35, math.inf)
    usual = weights[_LUCKY:]
    score = usual[0] + xp.log(xp.exp(usual - usual[0]).sum()) + linear.log_volume(climb.axes)
    score = xp.where(count > _LUCKY, score, -math.inf)
    moved = read_steps(climb, tried)
    # At a mode, a later Gaussian is preferred unless it is worse by more than noise.
    noise = 0.2 + xp.minimum(misfit / 3, math.sqrt(len(climb.step)) / 6)
    keep = ~(score < climb.best_score - xp.where(moved.gain + climb.gain < 1, noise, 0))
    return dataclasses.replace(
        moved,
        misfit=misfit,
        best_centre=xp.where(keep, climb.centre, climb.best_centre),
        best_axes=xp.where(keep, climb.axes, climb.best_axes),
        best_score=xp.maximum(score, climb.best_score),
        stale=xp.where(keep, 0, climb.stale + 1),
    )


def turn(evaluate: Evaluate, climb: Climb) -> Climb:
    """Whiten by a whole Hessian of -log p, taken along the present axes."""
    xp, error = namespace(climb.centre), climb.precision * abs(climb.value) + climb.noise
    length = xp.minimum(curvature.difference_length(error, len(climb.centre)), climb.span / 2)
    hessian = curvature.hessian(evaluate, climb.centre, climb.axes, length)
    # A wall within reach of a difference spoils its row, which then says nothing.
    diagonal = xp.abs(xp.diag(hessian))
    sound = (diagonal > 0.03) & (diagonal < 30)
    usable = sound[:, None] & sound[None] & (xp.abs(hessian) < 30)
    hessian = xp.where(usable, hessian, xp.eye(len(hessian), dtype=hessian.dtype))
    # Rounding must not choose the eigenvectors, so ties are broken and signs are fixed.
    ramp = np.sqrt(np.linspace(0.1, 1, len(hessian), dtype=hessian.dtype))
    vectors = never_batched(xp.linalg.eigh)(hessian + _TIE_BREAK * np.diag(ramp))[1]
    vectors = xp.where((ramp @ vectors)[None] < 0, -vectors, vectors)
    # The floor lets one turn lengthen an axis a hundredfold. The next survey measures it afresh.
    values = (vectors * (hessian @ vectors)).sum(0)
    lengths = xp.clip(xp.abs(values), 1e-4, 1e4) ** -0.5
    return dataclasses.replace(
        stay(climb),
        axes=(vectors * lengths[None]).T @ climb.axes,
        limits=0 * climb.limits + _FIRST_LIMIT,
        change=xp.abs(xp.log(lengths)).max(),
    )


def round_cost(d: int) -> int:
    """The evaluations in a survey and a line search."""
    return 2 * d + 2 * roughness.POINTS + _RUNGS + 1 + NUM_DRAWS
