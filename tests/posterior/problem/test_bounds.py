"""Bounds, as `sample` and `fit` take them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import truncnorm

import rcadjax
from tests.helpers import assert_moments


def test_and_with_a_traced_start():
    with pytest.raises(ValueError, match="two ways"):
        jax.jit(lambda x: rcadjax.fit(0, jnp.sum, x, bounds=[[0, 5], [2, 10]]))(jnp.ones(2))


@pytest.mark.slow
def test_scipys_pairs_give_the_truncated_moments():
    mean, sd = np.array([1.0, 6.0]), np.array([1.0, 2.0])
    exact = truncnorm(([0, 2] - mean) / sd, ([5, 10] - mean) / sd, mean, sd)
    result = rcadjax.sample(
        0,
        lambda x: -0.5 * jnp.sum(((x - mean) / sd) ** 2),
        mean,
        num_draws=10,
        bounds=[(0, 5), (2, 10)],
    )
    assert_moments(result, exact.mean(), exact.std())


@pytest.mark.parametrize(
    ("bounds", "on_host"),
    [
        ((-1e6, 1e6), False),
        ((-1e15, 1e15), True),
        ((-1e30, 1e30), True),
        pytest.param((-1e30, 1e30), False, marks=pytest.mark.slow),
        pytest.param((-1e6, None), False, marks=pytest.mark.slow),
        pytest.param((-1e300, 3e7), False, marks=pytest.mark.slow),
    ],
)
def test_wide_bounds_lose_no_digits(bounds, on_host):
    def logdensity(x):
        return -0.5 * ((x - 2) / 0.1) ** 2

    model = rcadjax.host(logdensity, True) if on_host else logdensity
    result = rcadjax.sample(0, model, 0.0, bounds=bounds)
    assert_moments(result, 2, 0.1)
    assert result.log_evidence == pytest.approx(np.log(0.1 * (2 * np.pi) ** 0.5), abs=0.03)


def test_a_density_that_fills_wide_bounds():
    result = rcadjax.sample(0, rcadjax.host(lambda x: 0 * x, True), 0.0, bounds=(-1e6, 3e6))
    assert_moments(result, 1e6, 4e6 / 12**0.5)
    assert result.log_evidence == pytest.approx(np.log(4e6), abs=0.03)
