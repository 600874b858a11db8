"""Every check, and the verdict that they make together. NaN fails each of them."""

import jax.numpy as jnp

from rcadjax.base import Array, modules
from rcadjax.posterior.checks.case import Case, Check, Finding

_FILES = modules(__package__, "tails", "mixing", "validity", "resolution")
CHECKS: list[Check] = [file.check for file in _FILES.values()]


def first_failure(case: Case) -> Finding | None:
    findings = (check(case) for check in CHECKS)
    return next((finding for finding in findings if finding.sweeps_left != 0), None)


def passes(case: Case) -> Array:
    return jnp.stack([check(case).sweeps_left == 0 for check in CHECKS]).all()
