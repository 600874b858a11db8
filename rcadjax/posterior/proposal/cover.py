"""A mixture of Student-t densities, which covers mass of any shape in a few dimensions.

Its tails fall as a power, so it has weight everywhere. It works on NumPy and JAX arrays alike.
As with every frame, densities leave out the constant of N(0, I).
"""

import math

import numpy as np

from rcadjax.base import AnyArray, Replaceable, namespace, node

_UNROLLED = 8  # coordinates


def freedom(d: int) -> int:
    """Its degrees of freedom. With fewer, it would overlap a Gaussian less and less as d grows."""
    return d + 4


def log_sum(logs: AnyArray) -> AnyArray:
    """Of their exponentials, along the first axis."""
    xp = namespace(logs)
    top = xp.maximum(logs.max(0), -1e30)
    return top + xp.log(xp.exp(logs - top[None]).sum(0))


def log_student(squares: AnyArray, d: int) -> AnyArray:
    """The standard log-density at these squared distances."""
    half, power = freedom(d) / 2, (freedom(d) + d) / 2
    constant = math.lgamma(power) - math.lgamma(half) - d * math.log(half) / 2
    return constant - power * namespace(squares).log(1 + squares / freedom(d))


def student(normals: AnyArray, d: int) -> AnyArray:
    """A standard draw from each row of d + `freedom` normals."""
    return normals[..., :d] * (normals[..., d:] ** 2).mean(-1, keepdims=True) ** -0.5


def _squares(columns: AnyArray, centres: AnyArray, backs: AnyArray) -> AnyArray:
    """The squared distance of each column from each centre, in that one's own metric."""
    d = len(columns)
    if namespace(columns, backs) is np or d > _UNROLLED:
        return ((backs.mT @ (columns[None] - centres[:, :, None])) ** 2).sum(1)
    # XLA is many times slower over a small product than over these terms, which fuse.
    gaps = [columns[i][None] - centres[:, i, None] for i in range(d)]
    return sum(sum(gaps[i] * backs[:, i, j, None] for i in range(d)) ** 2 for j in range(d))


@node
class Cover(Replaceable):
    """Each array has a row for each component, which is centre + draw @ axes."""

    centres: AnyArray
    axes: AnyArray
    backs: AnyArray  # the inverses of the axes
    log_volumes: AnyArray
    log_odds: AnyArray  # in a kernel, the odds sum to the share of the independent proposals

    def log_components(self, columns: AnyArray) -> AnyArray:
        """Each one's log-density at each column, shaped (components, points), without its odds."""
        xp, d = namespace(columns, self.centres), len(columns)
        squares = _squares(columns, self.centres, self.backs)
        found = log_student(squares, d) - self.log_volumes[:, None]
        return xp.where(xp.isnan(found), -xp.inf, found)

    def log_density(self, columns: AnyArray) -> AnyArray:
        return log_sum(self.log_components(columns) + self.log_odds[:, None])

    def seen_from(self, frame: "Cover") -> "Cover":
        """In the whitened coordinates of the one component of `frame`."""
        return self.replace(
            centres=(self.centres - frame.centres) @ frame.backs[0],
            axes=self.axes @ frame.backs,
            backs=frame.axes @ self.backs,
            log_volumes=self.log_volumes - frame.log_volumes,
        )
