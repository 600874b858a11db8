"""Every named sampler and option, with the place that its seed leads to."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rcadjax as rj


def logdensity(x):
    return -jnp.sum(jnp.cosh(x))


def guess(x):
    return -0.5 * jnp.sum(x**2)


chosen = {"coordinates": "cyclic", "coordinates_per_step": 2, "one_sided": True}
damped = {"friction": 1.0, "integrator": "splitting"}
PATHS = [
    (rj.rcad_o(logdensity, 0.05, 0.1, "gaussian", **chosen), 10.8811),
    (rj.rcad_u(logdensity, 0.05, 2.0, 0.1, "binary", surrogate=guess, **damped), 11.2887),
    (rj.rcd_o(logdensity, optax.linear_schedule(0.05, 0.01, 10), 0.1), 10.637),
    (rj.rcd_u(logdensity, 0.05, fd_step=0.1, coordinates=np.array([1.0, 2, 3])), 11.1965),
    (rj.lmc_o(logdensity, step_size=0.05, fd_step=0.1, one_sided=True), 10.9109),
    (rj.lmc_u(logdensity, 0.05, gamma=0.5, fd_step=0.1, **damped), 11.9704),
    (rj.svrg_o(logdensity, 0.05, 0.1, epoch=2), 10.5961),
    (rj.svrg_u(logdensity, 0.05, 1.0, 0.1), 11.1865),
    (rj.spsa_o(logdensity, 0.05, 0.1, noise="binary"), 6.0263),
    (rj.spsa_u(logdensity, 0.05, 1.0, 0.1), 11.0752),
]


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "expected"), PATHS)
def test_a_seed_gives_the_same_path(sampler, expected):
    ensemble, _ = rj.run(sampler, rj.init(7, sampler, np.ones((4, 3))), 10)
    assert jnp.abs(ensemble.position).sum() == pytest.approx(expected, abs=1e-3)
