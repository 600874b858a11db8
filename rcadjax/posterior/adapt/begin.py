"""From a finished search to the first frames and particles."""

import jax
import numpy as np

from rcadjax.base import USE_FLOAT64
from rcadjax.density import axes as linear
from rcadjax.density.affine import Affine
from rcadjax.posterior.adapt import kernel, mixture, odds, refit
from rcadjax.posterior.adapt.state import Learning, Mode, Move
from rcadjax.posterior.adapt.sweep import Particles
from rcadjax.posterior.problem import roughness
from rcadjax.posterior.problem.problem import Problem
from rcadjax.posterior.proposal.memory import Memory
from rcadjax.posterior.search import peaks
from rcadjax.posterior.search.state import Search
from rcadjax.results.outputs import Outputs

# The sd of noise beyond which a particle sticks at each lucky value, and beyond which differences
# narrow enough to be derivatives have no signal.
_TOO_NOISY, _TOO_NOISY_TO_DIFFERENCE = 1.0, 0.2


def resized(rows: np.ndarray, count: int) -> np.ndarray:
    """Repeated, or thinned from end to end, since an ensemble may be sorted by mode."""
    return rows[np.arange(count) * max(len(rows), count) // count % len(rows)]


def first_frames(problem: Problem, search: Search) -> tuple[Affine, tuple[Mode, ...]]:
    """Each peak's Gaussian, or one over them all."""
    kept = peaks.for_frames(problem, search)
    chances = mixture.evened(peaks.shares(kept), 2 * mixture.EVEN)
    modes = tuple(
        refit.unfitted(problem, peak.centre, linear.aligned(peak.axes)).replace(odds=float(chance))
        for peak, chance in zip(kept, chances, strict=True)
    )
    if peaks.share_a_frame(problem, search):
        modes = (refit.unfitted(problem, *peaks.covering(kept)),)
    return problem.affine(modes[0].centre, modes[0].axes, max(kept[0].level, -1e30)), modes


def _particles(problem: Problem, search: Search, frame: Affine) -> tuple[Particles, Outputs]:
    """Those with a value of -inf take the first valid proposal."""
    count, dtype = problem.num_learners, problem.layout.dtype
    if peaks.share_a_frame(problem, search):
        u = peaks.draws(peaks.for_frames(problem, search), count, problem.rng())
    elif search.origins is not None or len(problem.start) > 1:
        u = resized(problem.start if search.origins is None else search.origins, count)
    else:
        y, values = np.zeros((count, problem.dimension), dtype), np.full(count, -np.inf, dtype)
        unplaced = Particles(problem.positions(frame.centre + y), y, values)
        return unplaced, Outputs.unknown(count, dtype)
    u = peaks.folded(problem, search, u)
    y = linear.shrink(u - frame.centre, frame.axes.astype(np.float64)).astype(dtype)
    x, values, outputs = jax.device_get(problem.evaluate_ensemble(frame, problem.place(y)))
    # No move would take a particle out of a far mode of no mass, so it begins afresh.
    lost = ~np.isfinite(values) | peaks.in_negligible_mode(search.peaks, u)
    return Particles(x, y, np.where(lost, -np.inf, values)), outputs


def _noise(problem: Problem, frame: Affine) -> float:
    def evaluate(y: np.ndarray) -> np.ndarray:
        return problem.evaluate(frame.centre + frame.stretch(y))

    normals = problem.rng().standard_normal((2, roughness.NUM_LINES, problem.dimension))
    noise = float(roughness.overall(evaluate, normals, problem.precision))
    if noise > (_TOO_NOISY if problem.method == "auto" else _TOO_NOISY_TO_DIFFERENCE):
        remedy = "Tighten the solver's tolerances or fix its seed, and compute in float64"
        if problem.precision > 1e-10:
            remedy = f"Subtract any large constant inside the model. {USE_FLOAT64}"
        raise ValueError(f"Cannot sample: the log-density is noisy to about {noise:.2g}. {remedy}.")
    return noise


def begin(problem: Problem, search: Search) -> Learning:
    frame, modes = first_frames(problem, search)
    particles, outputs = _particles(problem, search, frame)
    return Learning(
        search=search.replace(origins=None, noise=_noise(problem, frame)),
        frame=frame,
        modes=modes,
        move=Move(odds.FIRST),
        particles=problem.place(particles),
        outputs=outputs,
        memory=Memory.empty(problem.num_learners, problem.dimension, problem.layout.dtype),
        window=kernel.empty_window(problem, problem.num_learners),
        steps=search.steps,
        warm_up=problem.spent,
    )
