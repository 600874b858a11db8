"""The sampler that each named method stands for, and how its step is first set and then cut."""

import functools
import math

import numpy as np

from rcadjax import theory
from rcadjax.density.affine import Affine
from rcadjax.kernels.coordinates import Uniform
from rcadjax.kernels.dynamics import Overdamped, Underdamped
from rcadjax.kernels.estimators.full import Full
from rcadjax.kernels.estimators.rcad import Rcad
from rcadjax.kernels.estimators.rcd import Rcd
from rcadjax.kernels.noise import Gaussian
from rcadjax.kernels.sampler import Sampler
from rcadjax.posterior.problem import roughness
from rcadjax.posterior.problem.problem import Problem

METHODS = ("rcad_o", "rcad_u", "rcd_o", "rcd_u", "lmc_o", "lmc_u")
_UNSTABLE = 10.0  # a kick h F of this many standard deviations is a divergence


def sampler(problem: Problem, frame: Affine, step_size: float, noise: float) -> Sampler:
    """Whitening makes every frequency about 1, so gamma is 1. The friction is the paper's."""
    name, kind = problem.method.split("_")
    return Sampler(
        density=problem.density,
        estimator={"lmc": Full(), "rcd": Rcd(Uniform()), "rcad": Rcad(Uniform())}[name],
        dynamics=Overdamped() if kind == "o" else Underdamped(1.0, 2.0),
        noise=Gaussian(),
        step_size=step_size,
        fd_step=roughness.difference(noise, problem.tolerance),
        surrogate=problem.surrogate,
        frame=frame,
        flux_limit=_UNSTABLE / step_size,
    )


def shadow_variance(method: str, step_size: float) -> float:
    """The variance that the method's dynamics gives N(0, 1) with the exact gradient."""
    return float(theory.stationary_variance(f"lmc_{method[-1]}", 1, step_size))


@functools.cache
def first(method: str, d: int, tolerance: float) -> float:
    """The step at which the exact bias on N(0, I) is half the tolerance."""
    low, high = 0.0, theory.critical_step_size(method, d) / 2
    for _ in range(20):
        middle = (low + high) / 2
        bias = math.sqrt(theory.stationary_variance(method, d, middle)) - 1
        low, high = (middle, high) if bias < tolerance / 2 else (low, middle)
    return high


def cut_back(method: str, step_size: float, excess: float) -> float:
    """Lessen a bias that is `excess` times the tolerance to about half of it."""
    order = 2 if method.startswith("rcad") else 1
    return step_size * float(np.clip((0.5 / excess) ** (1 / order), 0.3, 0.9))
