"""How noisy a log-density is, and the finite difference that suits it. Lengths are whitened.

The measure is Moré and Wild's ECnoise: differences of high order along a short line remove a smooth
function, and leave noise of variance sigma^2 with variance binomial(10, 5) sigma^2.
"""

from collections.abc import Callable

import numpy as np

from rcadjax.base import AnyArray, namespace

POINTS, _SPACING = 8, 0.05
NUM_LINES = 16  # for the `overall` noise
COST = NUM_LINES * POINTS
_LOUD, _FINER = 0.1, 64  # noise in the log-density that is measured again, on lines so much shorter


def lines(starts: AnyArray, directions: AnyArray) -> AnyArray:
    """Evenly spaced points from each start. Spacings differ, so that noise cannot alias all."""
    directions = directions / namespace(directions).linalg.norm(directions, axis=1, keepdims=True)
    spacings = _SPACING * np.geomspace(0.8, 1.2, len(starts))
    distances = np.outer(spacings, np.arange(POINTS)).astype(starts.dtype)[..., None]
    return (starts[:, None] + distances * directions[:, None]).reshape(-1, starts.shape[1])


def on_lines(values: AnyArray, swamping: bool = False) -> AnyArray:
    """The sd of the noise on each line; 0 where a value is not finite.

    With `swamping`, only noise that hides the curvature counts. A line may then be far too long for
    the target's scale, and a steep smooth function is still not taken for noise.
    """
    xp, values = namespace(values), values.reshape(-1, POINTS)
    noise = xp.sqrt((xp.diff(values, 5) ** 2).mean(1) / 252)
    bends = xp.sign(xp.diff(values, 2))
    counted = xp.isfinite(noise) & ((bends[:, 1:] * bends[:, :-1] < 0).sum(1) >= 2 * swamping)
    return xp.where(counted, noise, 0)


def overall(
    evaluate: Callable[[AnyArray], AnyArray], normals: AnyArray, precision: float
) -> AnyArray:
    """In the bulk of N(0, I), from `normals` shaped (2, NUM_LINES, d). It may cost twice `COST`.

    Noise is as loud on a short line as on a long one. Jumps and ripples in the density are not.
    """
    xp, points = namespace(normals), lines(*0.5 * normals)
    noise = _quietest(evaluate(points), precision)
    if xp is np and noise < _LOUD:
        return noise
    starts = points[::POINTS].repeat(POINTS, 0)
    finer = _quietest(evaluate(starts + (points - starts) / _FINER), precision)
    return xp.where(finer < noise / 4, finer, noise)


def _quietest(values: AnyArray, precision: float) -> AnyArray:
    """The roughest quarter of the lines is left out: they may have crossed a kink or a jump."""
    xp = namespace(values)
    noise = xp.sort(on_lines(values))
    quiet = noise[: 3 * len(noise) // 4]
    # Values rounded so coarsely that a whole line looks constant show no differences at all.
    near = values > values.max() - 1e3
    size = xp.sort(xp.where(near, xp.abs(values), np.inf))[near.sum() // 2]
    spacing = precision * 2 ** xp.floor(xp.log2(xp.where(near.any() & (size > 1), size, 1)))
    return xp.maximum(1.3 * xp.sqrt((quiet**2).mean()), spacing / 12**0.5)


def difference(roughness: float, tolerance: float) -> float:
    """`fd_step`, capped by the tolerance: no check sees its truncation error of about eta^2 / 6."""
    quiet = roughness < tolerance / 4
    best = (8 * roughness**2) ** 0.25 if quiet else (3 * roughness) ** (1 / 3)
    return float(min(max(best, 0.002), (2 * tolerance) ** 0.5))
