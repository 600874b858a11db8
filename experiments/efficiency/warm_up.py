"""Could RCAD-U warm `sample` up? Evaluations to reach the mass and know its scales, beside a climb.

RCAD-U gets every favour: the largest curvature, for its `gamma`, and its best step in hindsight.
"""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

import rcadjax
from experiments import output
from experiments.efficiency.shape import COSTLY
from experiments.output import Row

HEADER = "d", "range of sds", "RCAD-U arrives", "its worst scale", "`sample` has converged"
_PARTICLES, _STEPS, _LOOKS = 8, (0.25, 1, 4), 400  # steps are over d


def _by_rcad(logdensity: Any, sds: np.ndarray) -> tuple[float, float]:
    """Until the mean of (x / sd)^2 stays under 2, and then the factor by which a scale is out."""
    d, found = len(sds), []
    for step in _STEPS:
        sampler = rcadjax.rcad_u(logdensity, step / d, gamma=sds.min() ** 2)
        ensemble = rcadjax.init(0, sampler, np.tile(10 * sds, (_PARTICLES, 1)))
        stride = int(d * (sds.max() / sds.min()) ** 2 / step / 40) + 1
        look, square = 0, 100.0
        while look < _LOOKS and 2 < square < 1e6:
            look, (ensemble, _) = look + 1, rcadjax.run(sampler, ensemble, stride)
            square = np.mean((ensemble.position / sds) ** 2)
        later, _ = rcadjax.run(sampler, ensemble, look * stride)
        if square <= 2 and np.mean((later.position / sds) ** 2) <= 2:
            scales = np.mean(np.asarray(ensemble.state.memory) ** 2, 0) ** -0.5
            worst = np.exp(np.abs(np.log(scales / sds)).max())
            found.append((2 * _PARTICLES * (d + look * stride), float(worst)))
    return min(found, default=(np.inf, np.nan))


def row(d: int, spread: float) -> Row:
    """On a Gaussian, from ten standard deviations out."""
    sds = np.geomspace(1, spread, d, dtype=np.float32)

    def logdensity(x: Any) -> Any:
        return -jnp.sum((x / sds) ** 2) / 2

    with warnings.catch_warnings():  # the longest of its steps may be unstable
        warnings.filterwarnings("ignore", ".* particles diverged", RuntimeWarning)
        evaluations, worst = _by_rcad(logdensity, sds)
    with warnings.catch_warnings(action="error"):
        ours = rcadjax.sample(0, logdensity, 10 * sds, evaluation_time=COSTLY).num_evaluations
    output.print_row(d, spread, f"{evaluations:,.0f}", f"{worst:.1f}", f"{ours:,}")
    return {"d": d, "spread": spread, "rcad": evaluations, "worst_scale": worst, "sample": ours}
