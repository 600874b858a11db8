"""A neck is far higher than the bulk, and holds no mass. The search must not call it a fault."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import rcadjax
from tests.helpers import quadratic, z_score


@pytest.mark.parametrize(
    ("d", "seeds"),
    [
        pytest.param(50, [2, 9], marks=pytest.mark.slow),
        pytest.param(100, range(5), marks=pytest.mark.study),
        pytest.param(200, range(2), marks=pytest.mark.study),
    ],
)
def test_a_centred_hierarchy_whose_neck_float32_cannot_resolve(d, seeds):
    y = np.random.default_rng(0).normal(0, 3, d - 2)

    def logdensity(x):
        prior = -(x[0] ** 2) / 2 - x[1] ** 2 / 8
        spread = prior - ((x[2:] - x[1]) ** 2).sum() * jnp.exp(-2 * x[0]) / 2 - (d - 2) * x[0]
        return spread - ((x[2:] - y) ** 2).sum() / 18

    log_sd, mean = np.meshgrid(np.linspace(-7, 3, 401), np.linspace(-4, 4, 161))
    variance, squares = 9 + np.exp(2 * log_sd), ((y - mean[..., None]) ** 2).sum(-1)
    logs = -(log_sd**2 + mean**2 / 4 + squares / variance + len(y) * np.log(variance)) / 2
    weights = special.softmax(logs)
    for seed in seeds:
        result = rcadjax.sample(seed, logdensity, np.full(d, 0.1))
        assert result.converged
        for power in (1, 2):
            assert z_score(result.positions[:, 0] ** power, (weights * log_sd**power).sum()) < 4


@pytest.mark.study
@pytest.mark.parametrize("seed", range(3))
def test_the_places_along_a_neck_are_not_new_maxima(seed):
    def funnel(x):
        return -(x[0] ** 2) / 2 - (x[1:] ** 2).sum() * jnp.exp(-x[0]) / 2 - 199 * x[0] / 2

    result = rcadjax.sample(seed, funnel, np.full(200, 0.1))
    assert result.converged
    assert z_score(result.positions[:, 0] ** 2, 1) < 4


def test_a_mode_that_is_as_narrow_and_does_hold_the_mass_is_refused():
    def logdensity(x):
        needle = -30 * jnp.log1p(((x[0] - 5) / 1e-6) ** 2) - 1e4 * (x[0] < 3)
        return quadratic(x[1:]) + jnp.logaddexp(quadratic(x[0]) - 3000, needle)

    with pytest.raises(ValueError, match=r"float32 cannot tell apart .* x\[0\], near 5"):
        rcadjax.sample(0, logdensity, np.zeros(4))
