import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import rcadjax
from rcadjax.kernels.dynamics import underdamped_coefficients
from tests.helpers import evolve, normals, quadratic, z_score


def paper(h, gamma):
    """The paper's formulas as written, with 100 digits."""
    with mpmath.workdps(100):
        h = mpmath.mpf(float(h))
        e2, e4 = mpmath.exp(-2 * h), mpmath.exp(-4 * h)
        var_x, var_v = gamma * (h - 0.75 - e4 / 4 + e2), gamma * (1 - e4)
        cov = gamma * (1 + e4 - 2 * e2) / 2
        means = [1 - e2, (1 - e2) / 2, gamma * (h - (1 - e2) / 2) / 2, gamma * (1 - e2) / 2]
        spreads = [var_v**0.5, cov / var_v**0.5, (var_x - cov**2 / var_v) ** 0.5]
        return [float(value) for value in means + spreads]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_coefficients_are_right_to_rounding(x64, dtype):
    steps = np.concatenate([np.geomspace(1e-8, 1, 60), [1.24, 1.26, 3, 100]]).astype(dtype)
    found = jax.jit(underdamped_coefficients)(steps, dtype(0.75), dtype(2))
    assert {c.dtype for c in found} == {np.dtype(dtype)}
    expected = np.array([paper(h, 0.75) for h in steps]).T
    np.testing.assert_allclose(found, expected, rtol=6 * np.finfo(dtype).eps)


@pytest.mark.parametrize("noise", ["gaussian", "binary"])
def test_one_step_has_the_papers_mean_and_covariance(noise):
    h, gamma = 0.3, 0.75
    sampler = rcadjax.lmc_u(lambda x: -2 * x[0], h, gamma, noise=noise)
    rest = sampler.init([0.0])
    keys = jax.random.split(jax.random.key(0), 200_000)
    state, _ = jax.vmap(sampler.step, (0, None))(keys, rest)
    _, _, push, kick, sd, coupling, conditional = paper(h, gamma)
    x, v = state.position[:, 0] + 2 * push, state.velocity[:, 0] + 2 * kick
    products = np.stack([x, v, x * x, x * v, v * v], axis=1, dtype=np.float64)
    expected = [0, 0, coupling**2 + conditional**2, coupling * sd, sd**2]
    error = products.std(0) / np.sqrt(len(x))
    np.testing.assert_array_less(np.abs(products.mean(0) - expected), 4 * error + 1e-6)


def test_friction_rescales_time():
    """Friction 1 with (h, gamma) is friction 2 with (h / 2, 4 gamma), at twice the velocity."""
    start = normals(4, 3)
    slow = evolve(rcadjax.lmc_u(quadratic, 0.2, 1.0, 0.1, friction=1.0), start, 20)
    fast = evolve(rcadjax.lmc_u(quadratic, 0.1, 4.0, 0.1), start, 20)
    np.testing.assert_allclose(slow.position, fast.position, atol=1e-4)


@pytest.mark.optimised
def test_the_splitting_has_no_bias_on_a_gaussian():
    def squares(integrator):
        sampler = rcadjax.lmc_u(quadratic, 1.2, integrator=integrator)
        return jnp.mean(evolve(sampler, normals(50_000, 2), 40).position ** 2, axis=1)

    assert z_score(squares("splitting"), 1) < 4
    assert z_score(squares("exact"), 1) > 20
