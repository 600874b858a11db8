"""The models of the stored runs. Pickles name these functions, so they stay here."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

START = {"angle": 1.0, "fixed": 2.0, "rate": 1.0, "shift": 0.0}
OPTIONS = {
    "num_particles": 64,
    "num_draws": 6,
    "bounds": {"angle": (0, 2 * np.pi), "fixed": (2, 2), "shift": (-1e4, 1e5)},
    "periodic": ["angle"],
    "prior": {"rate": stats.gamma(2)},
    "args": (3.0,),
    "has_aux": True,
    "num_starts": 1,
    "tolerance": 0.1,
}


def every_feature(p, centre, xp=jnp):
    """With its prior: a von Mises angle, a gamma(4) rate, and a unit Gaussian at `centre`."""
    value = 4 * xp.cos(p["angle"]) + p["fixed"] * xp.log(p["rate"]) - (p["shift"] - centre) ** 2 / 2
    return value, {"double": 2 * p["rate"]}


def on_host(p, centre):
    return every_feature(p, centre, np)


def gaussian(x):
    return -0.5 * (x * x).sum(-1)


def start(key):
    return jax.random.normal(key, (2,))
