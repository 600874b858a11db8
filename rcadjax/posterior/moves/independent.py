"""A draw from the reference, whatever the particle's position."""

import numpy as np

from rcadjax.base import Array
from rcadjax.posterior.moves.reference import from_component, log_reference, log_shares

LENGTHS = np.ones(1)


def propose(z: Array, _: Array, normals: Array, uniform: Array) -> tuple[Array, Array]:
    new = from_component(log_shares(len(z), z.dtype), normals, uniform)
    return new, log_reference(z) - log_reference(new)
