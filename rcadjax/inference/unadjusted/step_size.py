"""The sampler that each method stands for, and how its step is first set and then cut back."""

import math

import jax
import numpy as np

from rcadjax import theory
from rcadjax.density.oracle import surrogate_gradient
from rcadjax.inference import roughness, whitening
from rcadjax.inference.problem import Problem
from rcadjax.inference.state import Arrays, Tuning
from rcadjax.kernels.coordinates import Cyclic, Uniform
from rcadjax.kernels.dynamics import Dynamics, Overdamped, Splitting, Underdamped
from rcadjax.kernels.estimators.base import Estimator
from rcadjax.kernels.estimators.full import Full
from rcadjax.kernels.estimators.rcad import Rcad
from rcadjax.kernels.estimators.rcd import Rcd
from rcadjax.kernels.noise import Gaussian
from rcadjax.kernels.sampler import Sampler, StandardNormal

METHODS = ("auto", "rcad_o", "rcad_u", "rcd_o", "rcd_u", "lmc_o", "lmc_u")
# Whitening makes every frequency about 1, so gamma is 1. This friction then lets means and
# variances forget at the same rate.
_FRICTION = 1.0
_WILD = 10.0  # a kick h F of this many standard deviations is an instability
_LONGEST_STEP = 1.2  # the splitting is stable below 2
_LONGEST_SWEEP = 8  # steps


def build(problem: Problem, state: Tuning, method: str) -> Sampler:
    """`state.coordinates` is 0 until warm-up ends, and for the whole gradient after that."""
    fd_step, one_sided = roughness.difference(state.roughness, problem.tolerance)
    estimator: Estimator = Full()
    dynamics: Dynamics = Splitting(1.0, _FRICTION)
    surrogate = None
    if method != "auto":
        name, kind = method.split("_")
        estimator = {"lmc": Full(), "rcd": Rcd(Uniform()), "rcad": Rcad(Uniform())}[name]
        dynamics = Overdamped() if kind == "o" else Underdamped(1.0, 2.0)
        surrogate, one_sided = problem.surrogate, False
    elif state.coordinates:
        estimator = Rcd(Cyclic(state.coordinates))
        surrogate = problem.surrogate or StandardNormal()  # type: ignore[assignment]
    return Sampler(
        problem.density,
        estimator,
        dynamics,
        Gaussian(),
        state.step_size,
        fd_step,
        surrogate,
        problem.frame(state.frame),
        _WILD / state.step_size,
        one_sided,
    )


def shadow_variance(state: Tuning, method: str) -> float:
    """The variance that the method's dynamics gives N(0, 1) with the exact gradient."""
    if method == "auto":
        return 1.0
    return float(theory.stationary_variance(f"lmc_{method[-1]}", 1, state.step_size))


def _misfit(axes: np.ndarray, residual: np.ndarray, discount: float = 0.0) -> np.ndarray:
    """The mean square of a residual gradient, less `discount` standard errors.

    It is taken along each whitened axis and each parameter, and the larger is kept.
    """
    squares = np.square([residual, whitening.stretch(residual, axes) / whitening.spread(axes)])
    return (squares.mean(1) - discount * squares.std(1) / np.sqrt(len(residual))).max(0)


def splitting_step(
    problem: Problem, frame: Arrays, residual: np.ndarray, tolerance: float
) -> float:
    """The splitting is exact on Gaussians. Otherwise it biases an sd by about c h^2 R.

    R is the misfit of the Gaussian's gradient. On skewed, heavy-tailed, light-tailed and bimodal
    targets in one dimension, c = 0.05 is a fair first guess. The measured bias will correct it, so
    noise in R is given the benefit of the doubt. But the exponential map of a bound magnifies an
    error that the measure does not see, so bounded parameters take c = 0.1 and R as it is.
    """
    bounded = np.isfinite(problem.bounds.lower) | np.isfinite(problem.bounds.upper)
    axes = frame["axes"]
    worst = np.where(bounded, 0.1 * _misfit(axes, residual), 0.05 * _misfit(axes, residual, 2))
    return float(np.clip(np.sqrt(0.6 * tolerance / max(worst.max(), 1e-30)), 0.1, _LONGEST_STEP))


def _paper_step(method: str, d: int, stiffness: float, tolerance: float) -> float:
    """The step at which the exact Gaussian bias is half the tolerance."""
    low, high = 0.0, theory.critical_step_size(method, d, precision=stiffness) / 2
    for _ in range(20):
        middle = (low + high) / 2
        ratio = stiffness * theory.stationary_variance(method, d, middle, precision=stiffness)
        low, high = (middle, high) if math.sqrt(ratio) - 1 < tolerance / 2 else (low, middle)
    return high


def _coordinates(d: int, steps_a_sweep: float) -> int:
    count = math.ceil(d / min(steps_a_sweep, _LONGEST_SWEEP))
    return count if count <= 0.75 * d else 0


def choose(problem: Problem, state: Tuning, z: np.ndarray, gradient: np.ndarray) -> Tuning:
    """The first settings to measure, from positions and gradients in the final frame."""
    d, tolerance = problem.dimension, problem.tolerance
    if problem.method != "auto":
        stiffness = float((gradient**2).mean())
        return state.replace(step_size=_paper_step(problem.method, d, stiffness, tolerance))
    h = splitting_step(problem, state.frame, gradient - z, tolerance)
    if problem.surrogate is not None:
        surrogate, frame = problem.surrogate, problem.frame(state.frame)
        slope = jax.vmap(lambda point: surrogate_gradient(surrogate, problem.layout, frame, point))
        z, gradient = z[-1024:], gradient[-1024:]
        z = np.asarray(jax.jit(slope)(z.astype(problem.layout.dtype)))
    # Visiting a coordinate every n steps heats its sd by about (n - 1) h R / (4 friction).
    misfit = max(_misfit(state.frame["axes"], gradient - z).max(), 1e-30)
    steps_a_sweep = 1 + 0.5 * tolerance * 4 * _FRICTION / (h * misfit)
    return state.replace(step_size=h, coordinates=_coordinates(d, steps_a_sweep))


def cut_back(problem: Problem, state: Tuning, excess: float) -> Tuning:
    """Lessen a bias that is `excess` times the tolerance to about half of it."""
    if state.coordinates:
        skipped = (problem.dimension / state.coordinates - 1) * min(0.5 / excess, 0.7)
        return state.replace(coordinates=_coordinates(problem.dimension, 1 + skipped))
    order = {"auto": 6, "rcad_o": 2, "rcad_u": 2}.get(problem.method, 1)
    factor = float(np.clip((0.5 / excess) ** (1 / order), 0.3, 0.9))
    return state.replace(step_size=state.step_size * factor)
