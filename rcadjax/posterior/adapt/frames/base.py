"""What a frame is given, and what it says of itself."""

from collections.abc import Callable
from typing import NamedTuple

from rcadjax.base import AnyArray
from rcadjax.posterior.proposal.fitting import Scope
from rcadjax.posterior.proposal.triangular import Term

LINEAR = Term.SCALE | Term.LINEAR
SHAPED = LINEAR | Term.SHAPE
QUADRATIC = LINEAR | Term.STRETCH | Term.PRODUCT
CURVED = QUADRATIC | Term.SHAPE | Term.CURVE


class Gaussian(NamedTuple):
    """u = centre + stretch(y, axes), where y is N(0, I)."""

    centre: AnyArray
    axes: AnyArray


class Cloud(NamedTuple):
    """What is known of one mode. `fit` chooses its axes before it has particles."""

    present: Gaussian  # the affine part of the best frame so far
    particles: AnyArray | None = None  # rows of u
    # Of -log p along the present axes, at each of some points. They cost d^2 evaluations each, so
    # where that is more than a sweep they are offered only once a fit has stalled.
    hessians: Callable[[AnyArray], AnyArray] | None = None


class Frame(NamedTuple):
    starts: Callable[[Cloud], list[Gaussian]]  # the axes to try; none where it does not suit
    terms: Term  # that `sample` fits. `fit` moves all that its leaner warp has
    # A fit of fewer terms, for each start. Knots and skews can mimic a simpler warp in the bulk,
    # and a fit that begins with them does not find its way back.
    first: Scope | None = None
    pull: float = 0.0  # see `Triangular`
    in_fit: bool = False  # whether `fit` tries it too, at a cost to every call
