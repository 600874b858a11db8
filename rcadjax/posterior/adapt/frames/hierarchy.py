"""A few parameters set the centres and widths of the rest: funnels and hierarchies.

Those few go first, wherever the model lists them. It has no curves, which could mimic a
funnel in the bulk and then fail in its neck.
"""

import numpy as np

from rcadjax.density import axes as linear
from rcadjax.posterior.adapt.frames.base import LINEAR, Cloud, Frame, Gaussian
from rcadjax.posterior.adapt.frames.ordered import in_order
from rcadjax.posterior.proposal.fitting import Scope
from rcadjax.posterior.proposal.triangular import FULL, Term

_FUNNEL = LINEAR | Term.STRETCH | Term.PULL


def _influence(u: np.ndarray) -> np.ndarray:
    """Of each parameter: its squared correlations with the others' values and sizes, summed."""
    d, u = u.shape[1], (u - u.mean(0)) / (u.std(0) + 1e-300)
    residuals = u @ np.linalg.inv(u.T @ u / len(u) + 1e-6 * np.eye(d))  # each, given all the rest
    sizes = np.log(np.abs(residuals) + residuals.std(0) / 10 + 1e-300)
    squares = np.nan_to_num(np.corrcoef(np.hstack([u, residuals, sizes]).T)) ** 2
    return ((squares[d:-d, d:-d] + squares[:d, -d:]) * (1 - np.eye(d))).sum(1)


def _starts(cloud: Cloud) -> list[Gaussian]:
    if cloud.particles is None or not 2 < cloud.particles.shape[1] <= FULL.curve:
        return []
    return [in_order(cloud, np.argsort(-_influence(linear.bulk(cloud.particles))))]


FRAME = Frame(_starts, _FUNNEL | Term.SHAPE, first=Scope(_FUNNEL, 6, by_likelihood=True), pull=0.1)
