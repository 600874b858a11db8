"""Hamiltonian trajectories under a surrogate's force, with N(0, I) solved exactly."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp

from rcadjax import loops
from rcadjax.base import Array, node, static


@node
class Hamiltonian:
    """A trajectory from a fresh velocity, for a Metropolis test to judge.

    Under N(0, I) it is a rotation of (z, v), which is taken exactly. The rest of the force comes as
    kicks at even intervals. Both keep volume and can be reversed. With no kicks, this is pCN.
    """

    num_kicks: int = static(default=0)
    num_noises: ClassVar[int] = 1

    def trajectory(
        self, z: Array, v: Array, angle: Array, force: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        h = angle / self.num_kicks
        cos, sin = jnp.cos(h / 2), jnp.sin(h / 2)

        def leap(_: Array, point: tuple[Array, Array]) -> tuple[Array, Array]:
            z, v = cos * point[0] + sin * point[1], cos * point[1] - sin * point[0]
            v = v + h * force(z)
            return cos * z + sin * v, cos * v - sin * z

        return loops.repeat(self.num_kicks, leap, (z, v))
