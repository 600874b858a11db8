"""What a kernel keeps of one particle, and what it reports of one step."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rcadjax.base import MOST, Array, PyTree, is_traced


class State(NamedTuple):
    """One particle. Vectors other than `position` are flat, with the leaves end to end."""

    position: PyTree
    velocity: Array | None
    memory: Array | None  # the paper's g
    level: Array  # the log-density near the last position, which sizes the default `fd_step`
    step: Array
    whitened: Array | None = None  # the position that a sampler tuned by `sample` moves


class Info(NamedTuple):
    flux: Array  # the paper's F, flat: this step's estimate of the gradient of -logdensity
    diverged: Array


def check_steps_left(step: Array, wanted: int) -> None:
    """Refuse to count past int32, where the noise would go on to repeat itself."""
    if not is_traced(step) and (taken := max(np.ravel(np.asarray(step)).tolist())) + wanted > MOST:
        raise ValueError(
            f"{taken:,} steps have been taken since `init`, and {wanted:,} more would pass the "
            "limit of 2**31 - 1. Go on from the same positions with `init` and a new `rng_key`."
        )


def void_if_overrun(state: State, wanted: int) -> State:
    """Under jit, where `check_steps_left` cannot raise, make a flat state count as diverged."""
    overrun = state.step > MOST - wanted
    return state._replace(position=jnp.where(overrun, jnp.nan, state.position))


def has_diverged(state: State) -> Array:
    """Whether a flat state has met NaN or infinity. Neither ever leaves a position again."""
    finite = jnp.isfinite(state.position).all(-1) & jnp.isfinite(state.level)
    return ~finite if state.memory is None else ~(finite & jnp.isfinite(state.memory).all(-1))
