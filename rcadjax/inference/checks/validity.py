"""Every particle must have found a point at which the log-density is finite."""

from rcadjax.base import namespace
from rcadjax.inference.checks.case import Case, Finding


def check(case: Case) -> Finding:
    xp = namespace(case.values)
    left = xp.where(xp.isfinite(case.values).all(), 0, 1)
    return Finding(left, 0, ("some particles had found no valid point",))
