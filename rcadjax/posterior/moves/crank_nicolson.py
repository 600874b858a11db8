"""Preconditioned Crank-Nicolson (Cotter, Roberts, Stuart and White, 2013).

z turns part of the way towards a fresh draw, within one component of the reference.
"""

import jax.numpy as jnp
import numpy as np

from rcadjax.base import Array
from rcadjax.posterior.moves.reference import from_component, log_components, log_reference

LENGTHS = 0.6 ** np.arange(1, 9)


def propose(z: Array, angle: Array, normals: Array, uniform: Array) -> tuple[Array, Array]:
    new = jnp.cos(angle) * z + jnp.sin(angle) * from_component(log_components(z), normals, uniform)
    return new, log_reference(z) - log_reference(new)
