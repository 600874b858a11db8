"""Exact Gaussian moments of the samplers, and the paper's bounds. NumPy only, in float64."""

from rcadjax.theory.bounds import (
    Bound,
    Recipe,
    rcad_o_bound,
    rcad_o_recipe,
    rcad_u_bound,
    rcad_u_recipe,
    rcd_u_lower_bound,
)
from rcadjax.theory.gaussian import (
    GaussianMoments,
    critical_step_size,
    gaussian_moments,
    stationary_variance,
)

__all__ = [
    "Bound",
    "GaussianMoments",
    "Recipe",
    "critical_step_size",
    "gaussian_moments",
    "rcad_o_bound",
    "rcad_o_recipe",
    "rcad_u_bound",
    "rcad_u_recipe",
    "rcd_u_lower_bound",
    "stationary_variance",
]
