"""Run by test_devices.py in a process of its own, since the device count is fixed at start-up."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import rcadjax
from rcadjax.posterior.adapt import refit
from tests.helpers import assert_moments, quadratic

jax.config.update("jax_num_cpu_devices", 4)
assert_moments(rcadjax.sample(0, quadratic, np.ones(2), 1001), 0, 1)
for seed in range(20):  # with its sums over devices, a sweep could deadlock
    assert rcadjax.sample(seed, quadratic, np.ones(2)).converged


def skewed(x):
    return jnp.sum(x - jnp.exp(x)), jnp.exp(x)


for seconds in (1, None):  # by fits, and by walks, with too many coordinates for a cover
    with mock.patch.object(refit, "refit", wraps=refit.refit) as spy:
        result = rcadjax.sample(0, skewed, np.ones(13), has_aux=True, evaluation_time=seconds)
    assert spy.called == bool(seconds) == (result.sampler.metropolis.walk is None)
    assert_moments(result, -np.euler_gamma, np.pi / 6**0.5)
    np.testing.assert_allclose(result.aux, np.exp(result.draws), rtol=1e-5)
print("agreed")
