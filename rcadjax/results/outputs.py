"""What the model returned at each particle. It is carried along, so it costs no evaluations."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from rcadjax.base import AnyArray, node
from rcadjax.density.host.calls import blank


@node
class Outputs:
    """One row a point."""

    values: AnyArray  # the user's own log-density; NaN where it is not known
    aux: tuple[AnyArray, ...] = ()  # its leaves; none until some point has given them

    @classmethod
    def unknown(cls, count: int, dtype: np.dtype) -> "Outputs":
        return cls(np.full(count, np.nan, dtype))

    def select(self, rows: np.ndarray | slice) -> "Outputs":
        return Outputs(self.values[rows], tuple(leaf[rows] for leaf in self.aux))

    def padded_like(self, other: "Outputs") -> "Outputs":
        aux = self.aux or tuple(blank(leaf, len(self.values)) for leaf in other.aux)
        return dataclasses.replace(self, aux=aux)

    def updated(self, accepted: np.ndarray, offered: "Outputs") -> "Outputs":
        def choose(new: np.ndarray, old: np.ndarray) -> np.ndarray:
            return np.where(accepted.reshape(-1, *[1] * (new.ndim - 1)), new, old)

        aux = map(choose, offered.padded_like(self).aux, self.padded_like(offered).aux)
        return Outputs(choose(offered.values, self.values), tuple(aux))


def stack(draws: Sequence[Outputs]) -> Outputs:
    """With the draws along a second axis."""
    fullest = max(draws, key=lambda one: len(one.aux))
    leaves = zip(*(one.padded_like(fullest).aux for one in draws), strict=True)
    values = np.stack([one.values for one in draws], axis=1)
    return Outputs(values, tuple(np.stack(leaf, axis=1) for leaf in leaves))
