"""What a kernel keeps of one particle, and what it reports of one step."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rcadjax.base import MOST, USE_FLOAT64, Array, PyTree, is_traced, warn


class Fault(enum.IntEnum):
    """Why a particle cannot be trusted. Those after THROWN spoil the whole ensemble."""

    NONE = 0
    THROWN = 1
    JUMP = 2
    LOST_DIFFERENCE = 3
    LOST_STEP = 4


_REFUSALS = {
    Fault.JUMP: (
        "The log-density jumps, or is noisy, where it has mass, and finite differences would give "
        "the wrong weight to each side. Use rcadjax.sample, which is exact there. Or set `fd_step` "
        "to the width over which the jump may be smoothed."
    ),
    Fault.LOST_DIFFERENCE: (
        "The finite differences of the log-density are lost to rounding, or to its noise. Subtract "
        "any large constant inside the model, and compute it in a wider float. For noise of sd s, "
        f"set `fd_step` near s^(1/3) of the target's sds. {USE_FLOAT64}."
    ),
    Fault.LOST_STEP: (
        "A step is lost to the rounding of the position, which is too large beside `step_size`. "
        f"Subtract its typical value, or else: {USE_FLOAT64}."
    ),
}


class Health(NamedTuple):
    """What the checks keep of a particle between calls."""

    residual: Array  # the log-density at its position, less the surrogate's; NaN if unknown
    gain: Array  # the log-density that it has gained since `init`
    fault: Array

    @classmethod
    def of(cls, residual: Array) -> "Health":
        return cls(residual, jnp.zeros_like(residual), jnp.zeros_like(residual, np.int8))

    def marked(self, found: Array, fault: Fault | Array) -> "Health":
        """With this fault where it is `found`, unless there is a worse one already."""
        new = jnp.where(found, jnp.asarray(fault, np.int8), np.int8(Fault.NONE))
        return self._replace(fault=jnp.maximum(self.fault, new))


class State(NamedTuple):
    """One particle. Vectors other than `position` are flat, with the leaves end to end."""

    position: PyTree
    velocity: Array | None
    memory: Array | None  # the paper's g
    level: Array  # the log-density near the last position, which sizes the default `fd_step`
    step: Array
    whitened: Array | None = None  # the position in the sampler's frame, if it has one
    health: Health | None = None  # an exact sampler needs none


# Particles share their step count, so a branch on it stays a branch under vmap.
PARTICLE_AXES = State(0, 0, 0, 0, None, 0, 0)  # type: ignore[arg-type]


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
    """Whether a flat state has met NaN, infinity or a fault. None of them ever leaves it again."""
    sound = jnp.isfinite(state.position).all(-1) & jnp.isfinite(state.level)
    if state.memory is not None:
        sound &= jnp.isfinite(state.memory).all(-1)
    return ~sound if state.health is None else ~sound | (state.health.fault > 0)


def refuse(fault: int) -> None:
    """Raise if this fault spoils the whole ensemble."""
    if fault > Fault.THROWN:
        raise ValueError(_REFUSALS[Fault(fault)])


def warn_of_divergence(diverged: int, count: int) -> None:
    if diverged:
        warn(
            f"{diverged:,} of {count:,} particles diverged, so any mean over them is NaN. They met "
            "NaN or infinity, or an unstable step threw them: lower `step_size`, or start where "
            "the density is less steep. If it has a wall, such as -inf or -1e10 beyond a limit, "
            "use rcadjax.sample with `bounds`.",
            RuntimeWarning,
        )
