"""When float32 changes the answer, `sample` says so, and its remedy works."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rcadjax
from rcadjax.density.oracle import as_density
from rcadjax.density.positions import Layout
from rcadjax.posterior.problem.precision import in_float64
from tests.helpers import assert_moments, evolve

RNG = np.random.default_rng(0)
TIMES = 2459000 + 30 * RNG.random(60)
FLUX = 1 + 0.5 * (TIMES - 2459000) + 0.02 * RNG.standard_normal(60)


def line(times):
    def logdensity(x):
        misfit = FLUX - x[0] - x[1] * (jnp.asarray(times) - 2459000)
        return -0.5 * jnp.sum(misfit**2) / 0.02**2

    design = np.column_stack([np.ones(60), TIMES - 2459000])
    sd = 0.02 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    return logdensity, np.zeros(2), np.linalg.lstsq(design, FLUX)[0], sd


def julian_dates_that_a_jit_has_read():
    model = line(TIMES)
    model[0].jitted = jax.jit(model[0])
    model[0].jitted(np.zeros(2))
    return model


def tiny_errors():
    y, e = np.array([3.0e-18]), 1.5e-19
    return lambda a: -0.5 * jnp.sum((y - a) ** 2 / e**2), 2e-18, y, e


def jittered_cholesky():
    t = np.linspace(0, 1, 12)

    def logdensity(x):
        kernel = jnp.exp(-0.5 * (t[:, None] - t) ** 2 / jnp.exp(x - 1.5) ** 2)
        factor = jnp.linalg.cholesky(kernel + 1e-10 * jnp.eye(12))
        return -0.5 * (x / 0.5) ** 2 + 0 * factor[-1, -1]

    return logdensity, -1.0, 0, 0.5


def verdict(logdensity, start):
    try:
        with warnings.catch_warnings(action="ignore"):
            result = rcadjax.sample(0, logdensity, start)
    except ValueError as error:
        return str(error)
    assert not result.converged
    return result.message


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: line(TIMES),
        lambda: line(jnp.asarray(TIMES)),
        julian_dates_that_a_jit_has_read,
        tiny_errors,
        jittered_cholesky,
    ],
)
def test_float32_is_named_and_float64_is_right(make):
    assert 'jax.config.update("jax_enable_x64", True)' in verdict(*make()[:2])
    jax.clear_caches()  # as in a new process
    with jax.enable_x64(True):
        logdensity, start, mean, sd = make()
        assert_moments(rcadjax.sample(0, logdensity, start, num_draws=5), mean, sd)


def test_nan_at_the_start_in_float32_only():
    assert "jax_enable_x64" in verdict(jittered_cholesky()[0], 2.0)


@pytest.mark.parametrize(
    ("mean", "sd", "start", "shown"),
    [
        (2e30, 1e29, 1e30, "e+30"),
        (3e-20, 1e-21, 1e-20, "e-20"),
        (3e44, 1e43, 1e44, "e+44"),
        (2459000.123456, 1e-4, 2459000.0, "2459000.1234"),
    ],
)
def test_a_host_model_works_in_float64_with_x64_off(mean, sd, start, shown):
    def logdensity(x):
        assert jnp.zeros(()).dtype == np.float32  # the caller's setting
        return -0.5 * ((x - mean) / sd) ** 2

    result = rcadjax.sample(0, rcadjax.host(logdensity, vectorized=True), start, num_draws=5)
    assert result.draws.dtype == np.float64
    assert_moments(result, mean, sd)
    row = str(result.summary()).splitlines()[1]
    assert shown in row
    assert abs(float(row.split()[1]) - result.draws.mean()) < sd / 100
    with pytest.raises(ValueError, match="jax_enable_x64"):
        evolve(result.sampler, result.positions, 1)


def test_the_float64_check_leaves_the_users_arrays_fit_for_float32():
    times = np.linspace(0, 4, 20)
    model = as_density(lambda x: jnp.sum(x[0] * times))
    check = in_float64(model, Layout.of(np.ones(2, np.float32)))
    assert check(np.ones((1, 2))) == pytest.approx(40)
    assert (jnp.ones(()) * times).dtype == np.float32
