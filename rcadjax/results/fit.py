"""What `fit` returns."""

from rcadjax.base import Array, PyTree, node
from rcadjax.ensemble import export


@node
class Fit:
    """The result of `fit`: a pytree of arrays, which gain a leading axis under vmap.

    Attributes:
        positions: one independent draw a particle, along the first axis of each leaf.
        converged: whether the draws passed every check.
        log_evidence: NaN unless they did, and the importance weights support it.
        num_evaluations: the same for any data.
    """

    positions: PyTree
    converged: Array
    log_evidence: Array
    num_evaluations: Array


export.register(Fit)
