"""Parts of a position that can be exchanged without changing the density, as in a mixture.

The sampler keeps them in one order, and each draw is then shuffled. So every ordering gets its
share, however many there are. This works on NumPy and JAX arrays alike, in the user's units.
"""

import numpy as np

from rcadjax.base import AnyArray, namespace, node
from rcadjax.density.bounds import Bounds


@node
class Labels:
    # (d, d): whether two coordinates play one role, such as a mean, in different parts. The kth
    # coordinate of each role belongs to the kth part.
    alike: AnyArray
    heads: AnyArray  # for each coordinate, the one by which its part is sorted

    @property
    def ranks(self) -> AnyArray:
        """Of the part that each coordinate belongs to."""
        return (self.alike & np.tri(len(self.heads), k=-1, dtype=bool)).sum(1)

    def log_orderings(self, dtype: np.dtype) -> AnyArray:
        counts, xp = np.arange(1, len(self.heads) + 1), namespace(self.alike)
        return xp.where(counts <= self.alike.sum(1).max(), np.log(counts, dtype=dtype), 0).sum()

    def order(self, x: AnyArray) -> AnyArray:
        """For each row, the coordinates that put its parts in order."""
        xp, roles = namespace(x, self.heads), self.alike.argmax(1)
        by_role = xp.lexsort((x[..., self.heads], xp.broadcast_to(roles, x.shape)))
        return by_role[..., (roles[None] < roles[:, None]).sum(1) + self.ranks]

    def arranged(self, x: AnyArray, like: AnyArray) -> AnyArray:
        """With its parts moved as would sort those of `like`. Random numbers shuffle them."""
        return namespace(x, like, self.heads).take_along_axis(x, self.order(like), -1)

    def is_sorted(self, x: AnyArray) -> AnyArray:
        xp, places = namespace(self.heads), np.arange(len(self.heads))
        before = xp.where(self.alike & (places[None] < places[:, None]), places[None], -1).max(1)
        return ~(x[..., self.heads] < x[..., self.heads[xp.where(before < 0, places, before)]]).any(
            -1
        )

    def folded(self, bounds: Bounds, u: AnyArray, like: AnyArray) -> AnyArray:
        """`arranged`, for rows of unconstrained points."""
        xp = namespace(u, self.heads)
        x, order = bounds.constrain(u, xp)[0], self.order(bounds.constrain(like, xp)[0])
        moved = bounds.unconstrain(xp.take_along_axis(x, order, -1), xp)
        return xp.where(order == np.arange(u.shape[1])[None], u, moved)
