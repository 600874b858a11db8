"""The odds of each move and length, tuned by how far each has carried the particles."""

import numpy as np

from rcadjax.base import AnyArray, namespace
from rcadjax.posterior.checks.window import Window
from rcadjax.posterior.moves import LADDER
from rcadjax.posterior.search.inward import LEAST_SHARE, MOST_SHARE

_FLOOR = 0.012  # every rung keeps these odds, so that it is measured and can free a stuck particle
_FEWEST_INDEPENDENT = 0.15  # the checks need their weights
_IS_INDEPENDENT = np.arange(len(LADDER)) == 0


def with_floor(preference: AnyArray, accepted: AnyArray = 0.0) -> AnyArray:
    """The other moves serve only the share that would not have `accepted` an independent one."""
    odds = _FLOOR + (1 - _FLOOR * len(LADDER)) * preference / preference.sum()
    return accepted * _IS_INDEPENDENT + (1 - accepted) * odds


FIRST, EVEN = with_floor(_IS_INDEPENDENT, 0.5), with_floor(np.ones(len(LADDER)))
LOCAL = ~_IS_INDEPENDENT / (len(LADDER) - 1)


def tuned(odds: AnyArray, window: Window, with_force: bool = False) -> AnyArray:
    """Favour the rungs that went furthest, or the shortest if none went anywhere."""
    xp, jumps = namespace(window.jumps), window.mean_jumps
    preference = (jumps / xp.maximum(jumps.max(), 1e-30)) ** 4
    if not with_force:
        least = xp.where(_IS_INDEPENDENT, _FEWEST_INDEPENDENT * preference.sum(), 0)
        preference = xp.maximum(preference, least)
    preference = xp.where(jumps.max() > 0, preference, 1 / LADDER.astype(jumps.dtype))
    return xp.where(window.tried.any(), with_floor(preference, jumps[0] * (not with_force)), odds)


def covering(window: Window) -> AnyArray:
    """The cover's next share: the part of the particles that it would have proposed."""
    return namespace(window.covered).clip(window.covered, LEAST_SHARE, MOST_SHARE)
