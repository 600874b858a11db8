"""The evaluations that the mixture is fitted to."""

from rcadjax.base import AnyArray, Replaceable, node
from rcadjax.posterior import arrays


@node
class Points:
    u: AnyArray  # rows of unconstrained positions
    values: AnyArray  # the log-density of u: -inf where it is not finite, and NaN if it is unknown


@node
class Memory(Replaceable):
    """Proposals, the latest first."""

    points: Points
    # By the mixture that drew each, which alone can weigh it. NaN unless it was an independent
    # draw: a step from a particle that is stuck at a high weight has one too.
    log_proposed: AnyArray

    def remembering(self, new: "Memory", capacity: int) -> "Memory":
        return arrays.take(arrays.joined(new, self), slice(capacity))
