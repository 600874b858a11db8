"""`sample` with one of the paper's samplers: its step, its bias, and where it cannot go."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import rcadjax
from rcadjax.posterior.unadjusted import warm_up
from tests.helpers import SIX, normals, quadratic, unconverged, z_score

AB = {"a": 0.5, "b": 0.5}


@pytest.mark.parametrize("method", SIX)
@pytest.mark.slow
def test_a_named_method_reports_its_true_bias(method):
    result = rcadjax.sample(0, quadratic, np.ones(3), num_draws=20, method=method, tolerance=0.1)
    exact = rcadjax.theory.stationary_variance(method, 3, result.sampler.step_size) ** 0.5 - 1
    assert result.converged
    assert 0.02 < exact < 0.1
    np.testing.assert_allclose(result.bias, exact, atol=0.02)
    assert z_score(np.mean(result.draws**2, axis=(1, 2)), (1 + exact) ** 2) < 4


def test_a_step_that_is_too_long_is_cut_back(monkeypatch):
    def too_long(*arguments, hand_over=warm_up._hand_over):
        return hand_over(*arguments).replace(step_size=0.3)

    monkeypatch.setattr(warm_up, "_hand_over", too_long)
    result = rcadjax.sample(0, quadratic, np.ones(3), method="rcad_o")
    assert result.converged
    assert rcadjax.theory.stationary_variance("rcad_o", 3, result.sampler.step_size) < 1.02**2


def boxed(outside, p):
    return jnp.where((p["b"] > 0) & (p["b"] < 3), quadratic(p), outside)


@pytest.mark.parametrize("outside", [-math.inf, -1e300, -1e10, math.nan])
@pytest.mark.slow
def test_a_named_method_at_a_wall_without_bounds(x64, outside):
    unconverged("wall in b,.*`bounds`", Partial(boxed, outside), AB, method="rcad_u")


@pytest.mark.slow
@pytest.mark.parametrize("outside", [-math.inf, -100.0])
def test_a_named_method_at_a_slanted_wall(outside):
    def logdensity(p):
        return quadratic(p) + jnp.where(p["a"] < p["b"] + 2.6, 0, outside)

    unconverged('method="auto"', logdensity, AB, method="rcad_u")


@pytest.mark.slow
def test_a_named_method_finds_a_nan_that_the_warm_up_missed():
    calls = []

    def model(x):
        calls.append(len(x))
        broken = (x[:, 0] > 3) & (sum(calls) > 20_000)
        return np.where(broken, np.nan, -0.5 * np.sum(x * x, 1))

    with pytest.warns(UserWarning, match=r"such as nan at x\[0\] = 3"):
        result = rcadjax.sample(0, rcadjax.host(model, True), np.ones(3), method="lmc_u")
    assert result.num_warmup_evaluations < 20_000
    assert result.invalid_position[0] > 3


@pytest.mark.parametrize("num_starts", [None, 1])
def test_a_named_method_among_separate_modes(num_starts):
    start = normals(1000, 3) + np.tile([[80.0], [-80.0], [-80.0], [-80.0]], (250, 1))
    options = {"initial_ensemble": start, "method": "lmc_u", "num_starts": num_starts}
    logdensity = rcadjax.targets.mixture(3, 80.0).logdensity
    unconverged(r'2 modes, apart in x\[.\].*method="auto"', logdensity, np.zeros(3), **options)
