"""The dtype must tell the draws apart, from each other and from the bounds."""

import numpy as np

from rcadjax.base import AnyArray, namespace
from rcadjax.frames.bounds import Bounds
from rcadjax.inference.checks.case import Case, Finding


def of_draws(bounds: Bounds, x: AnyArray) -> Finding:
    xp, (lower, upper) = namespace(x), bounds.interior(x.dtype)
    at_bound = ((x <= lower[None]) | (x >= upper[None])).sum(0) > len(x) // 50
    alike = 1 + (xp.diff(xp.sort(x, axis=0), axis=0) != 0).sum(0) < min(len(x) // 2, 16)
    messages = (
        "the draws of {name} pile up on a bound. Check the sign of `logdensity` and that it is "
        "proper there; if so, use float64",
        f"the draws of {{name}} take only a few values in {x.dtype}. Centre and rescale that "
        "parameter, or use float64",
    )
    piled, reason = xp.where(at_bound.any(), at_bound, alike), xp.where(at_bound.any(), 0, 1)
    return Finding(xp.where(piled.any(), np.inf, 0), piled.argmax(), messages, reason, final=True)


def check(case: Case) -> Finding:
    return of_draws(case.frame.bounds, case.x)
