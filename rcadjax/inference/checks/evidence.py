"""The integral of the density, by importance sampling from the independent proposals."""

import math

import jax
import numpy as np

from rcadjax.base import AnyArray, namespace
from rcadjax.frames import axes as linear
from rcadjax.inference.checks.case import Case
from rcadjax.inference.checks.window import Weights
from rcadjax.results.outcome import Evidence

_FEWEST_EFFECTIVE = 100  # proposals, below which the standard error cannot itself be trusted
_MOST_UNREACHED = 0.05


def effective_size(weights: Weights) -> AnyArray:
    return namespace(weights.log_sum).exp(2 * weights.log_sum - weights.log_sum_of_squares)


def is_supported(weights: Weights) -> AnyArray:
    return (effective_size(weights) >= _FEWEST_EFFECTIVE) & (weights.unreached <= _MOST_UNREACHED)


def log_mean(weights: Weights) -> AnyArray:
    return weights.log_sum - namespace(weights.count).log(weights.count)


def log_integral(weights: Weights, log_volume: AnyArray, d: int, offset: AnyArray) -> AnyArray:
    """`log_volume` and `offset` are those of the frame."""
    return log_mean(weights) + log_volume + d * math.log(2 * math.pi) / 2 + offset


def estimate(case: Case, noise: float) -> Evidence:
    """From a window that has passed."""
    weights, frame = jax.tree.map(float, case.window.weights), case.frame
    if not case.independent_share:
        return _unsupported("moves along trajectories have no importance weights")
    effective = effective_size(weights)
    if not effective >= _FEWEST_EFFECTIVE:
        return _unsupported(
            f"the frame fits too loosely: its {weights.count:,.0f} independent proposals are worth "
            f"{np.nan_to_num(effective):.0f} draws"
        )
    if not is_supported(weights):
        return _unsupported(
            f"{weights.unreached:.0%} of the draws lie where no independent proposal reached"
        )
    # Beside the weights' own variance: mass that they did not reach, mass that the checks allow
    # to be missing, and the upward bias from noise in the log-density.
    biases = weights.unreached, case.tolerance / 4, noise**2 / 2
    variance = max(1 / effective - 1 / weights.count, 0) + sum(bias**2 for bias in biases)
    log_volume = linear.log_volume(frame.axes.astype(np.float64))
    found = log_integral(weights, log_volume, len(frame.centre), float(frame.offset))
    return Evidence(float(found), math.sqrt(variance))


def _unsupported(reason: str) -> Evidence:
    return Evidence(remark=f"`log_evidence` is NaN, because {reason}")


UNSETTLED = _unsupported('the exact warm-up of a named method was too short. Use method="auto"')
