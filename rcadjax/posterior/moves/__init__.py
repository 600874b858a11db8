"""How a particle moves under a Metropolis test. `adjusted` has the tuned sampler's class.

Every exact sampler mixes the moves listed here, which need no force, by the odds of their rungs.
Each is a module, and works on z, in which the target is roughly N(0, I).
"""

from typing import Protocol

import jax.numpy as jnp
import numpy as np

from rcadjax.base import Array, modules


class Move(Protocol):
    LENGTHS: np.ndarray  # as shares of the step size. Each is a rung, whose odds are tuned

    def propose(
        self, z: Array, length: Array, normals: Array, uniform: Array, /
    ) -> tuple[Array, Array]:
        """The new z, and the log of the odds of proposing the reverse move."""
        ...


# The checks need the first.
MOVES: list[Move] = list(modules(__package__, "independent", "crank_nicolson").values())
LADDER = np.concatenate([move.LENGTHS for move in MOVES])


def propose(rung: Array, z: Array, *arguments: Array) -> tuple[Array, Array]:
    new, correction, first = z, jnp.zeros_like(z[0]), 0
    for move in MOVES:
        own, odds = move.propose(z, *arguments)
        new = jnp.where(rung < first, new, own)
        correction = jnp.where(rung < first, correction, odds)
        first += len(move.LENGTHS)
    return new, correction
