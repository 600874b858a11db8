"""A supernova's light curve: a sigmoid rise times an exponential fall, in noise of unknown size."""

from typing import Any

import jax.numpy as jnp
import numpy as np

NAMES = ("log amplitude", "onset", "log rise time", "log fall time", "log noise")
PRIOR_MEAN = np.array([0.0, 30.0, 1.2, 3.2, -3.0], np.float32)
PRIOR_SD = np.array([0.4, 6.0, 0.3, 0.3, 0.3], np.float32)
DAYS = np.linspace(0, 100, 40, dtype=np.float32)


def curve(p: Any, xp: Any = jnp) -> Any:
    """These functions take one position or, as emcee needs, rows of them."""
    since = DAYS - p[..., 1:2]
    rise, fall = xp.exp(-p[..., 2:3]), xp.exp(-p[..., 3:4])
    return xp.exp(p[..., :1] - since * fall) / (1 + xp.exp(-since * rise))


def logdensity(p: Any, flux: Any, xp: Any = jnp) -> Any:
    misfit = ((flux - curve(p, xp)) ** 2).sum(-1) * xp.exp(-2 * p[..., 4])
    prior = (((p - PRIOR_MEAN) / PRIOR_SD) ** 2).sum(-1)
    return -(misfit + prior) / 2 - len(DAYS) * p[..., 4]


def simulate(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Parameters from the prior, and a data set for each."""
    normals = np.random.default_rng(0).standard_normal((count, len(NAMES) + len(DAYS)), np.float32)
    truth = PRIOR_MEAN + PRIOR_SD * normals[:, : len(NAMES)]
    return truth, curve(truth, np) + np.exp(truth[:, 4:]) * normals[:, len(NAMES) :]
