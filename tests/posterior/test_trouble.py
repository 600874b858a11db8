"""When `sample` cannot be right, it says so."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import rcadjax
from rcadjax.posterior.checks import mixing
from tests.helpers import assert_moments, normals, quadratic, unconverged

AB = {"a": 0.5, "b": 0.5}


@pytest.mark.parametrize(
    ("potential", "start", "bounds"),
    [
        (lambda x: -quadratic(x), np.zeros(3), None),
        (lambda x: jnp.sum(jnp.log1p(x * x)), np.ones(3), None),
        (lambda x: x, 1.0, (0, math.inf)),
        (lambda x: -jnp.log(x) - 4 * jnp.log1p(-x), 0.3, (0, 1)),
    ],
)
def test_the_wrong_sign(potential, start, bounds):
    with pytest.raises(ValueError, match="sign"):
        rcadjax.sample(0, potential, start, bounds=bounds)


def failing(low, high, x):
    return jnp.where((x[0] > low) & (x[0] < high), jnp.nan, quadratic(x))


@pytest.mark.parametrize("method", ["auto", "lmc_u"])
@pytest.mark.parametrize(("low", "high"), [(3.0, math.inf), (0.49, 0.51)])
@pytest.mark.slow
def test_a_solver_that_sometimes_returns_nan(low, high, method):
    logdensity = Partial(failing, low, high)
    with pytest.warns(UserWarning, match=r"in [\d,]+ particle steps, such as nan at x\[0\]"):
        result = rcadjax.sample(0, logdensity, np.ones(3), num_draws=10, method=method)
    assert_moments(result, 0, 1)
    assert result.num_invalid > 0
    assert low < result.invalid_position[0] < high
    usual = rcadjax.sample(0, quadratic, np.ones(3), num_draws=10, method=method)
    assert result.sampler.step_size == pytest.approx(usual.sampler.step_size, rel=0.2)
    if method == "auto":  # whose step is fixed: a collapse would show as short moves
        assert np.corrcoef(result.draws[:, :2, 0].T)[0, 1] < 0.2
        assert result.num_evaluations < 1.5 * usual.num_evaluations


@pytest.mark.parametrize("bounds", [None, {"b": (0, None)}])
def test_an_ignored_coordinate(bounds):
    unconverged("along b,", lambda p: quadratic(p["a"]), AB, bounds=bounds)


def test_an_ignored_combination():
    unconverged("a, b", lambda p: quadratic(p["a"] + p["b"]), AB)


@pytest.mark.slow
def test_a_large_offset_in_float32():
    unconverged("float64", lambda x: quadratic(x) - 1e7, np.ones(3))
    with pytest.raises(ValueError, match="float64"):
        rcadjax.sample(0, lambda x: quadratic(x) - 1e9, np.ones(3))
    assert_moments(rcadjax.sample(0, lambda x: quadratic(x) - 1e5, np.ones(3), num_draws=10), 0, 1)


@pytest.mark.parametrize("budget", [4500, 9000])
@pytest.mark.slow
def test_no_part_of_a_large_ensemble_is_dropped(budget):
    start = normals(4000, 3) + np.repeat([[80.0], [-80.0]], 2000, axis=0)
    options = {"initial_ensemble": start, "max_evaluations": budget}
    logdensity = rcadjax.targets.mixture(3, 80.0).logdensity
    result = unconverged("max_evaluations", logdensity, np.zeros(3), **options)
    assert np.mean(result.positions > 0) == pytest.approx(0.5, abs=0.05)
    assert math.isnan(result.log_evidence)


def test_a_density_that_rises_without_limit_far_away():
    unconverged("Far from.*rising.*num_starts=1", lambda x: quadratic(x) + x**3 / 50, 0.0)


@pytest.mark.parametrize("seed", range(4))
def test_a_likelihood_that_levels_off_as_for_separated_data(seed):
    model = rcadjax.host(lambda x: -9 * np.logaddexp(0, -x[:, 0]), vectorized=True)
    with pytest.warns(UserWarning, match="does not fall off along|keeps rising"):
        result = rcadjax.sample(seed, model, np.zeros(1), 256)
    assert not result.converged
    assert result.num_evaluations < 30_000


@pytest.mark.parametrize("seed", range(4))
def test_a_shelf_that_outgrows_the_first_peak_s_map_but_does_end(seed):
    def logdensity(x):
        return np.where((x[:, 0] > 7) & (x[:, 0] < 1e6), 3, -(x[:, 0] ** 2) / 2)

    result = rcadjax.sample(seed, rcadjax.host(logdensity, vectorized=True), np.zeros(1), 256)
    assert result.converged
    assert stats.kstest(result.positions[:, 0], stats.uniform(0, 1e6).cdf).pvalue > 1e-4


def test_constant_draws():
    unconverged("fall off", lambda x: 0 * x.sum(), np.zeros(2))
    with pytest.raises(ValueError, match="float64"):
        rcadjax.sample(0, lambda x: quadratic((x - 1e4) / 1e-5), np.full(2, 1e4))
    still = normals(100, 2, dtype=float) * [0, 1]
    assert np.all(mixing.memory(still, np.mean(still**2, 0)) >= 1)


@pytest.mark.parametrize("budget", [10, 300, 3000])
def test_the_budget_is_never_exceeded(budget):
    result = unconverged("max_evaluations", quadratic, np.ones(3), max_evaluations=budget)
    assert result.num_evaluations <= budget
    assert result.positions.shape == (1000, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"b": (1, 2)}}, "b = 0.5.*`bounds`"),
        ({"bounds": {"b": (0.5, 2)}}, "b = 0.5.*`bounds`"),
        ({"bounds": {"b": (2, 0)}}, "`bounds` for b"),
        ({"bounds": {"b": 0}}, "`bounds` for b"),
        ({"bounds": {"c": (0, 1)}}, "names 'c'"),
        ({"periodic": ["b"]}, "b is `periodic`.*`bounds`"),
        ({"periodic": ["c"]}, "`periodic` has 'c'"),
        ({"periodic": [0]}, "Use names"),
        ({"num_starts": 0}, "num_starts"),
        ({"method": "nuts"}, "method"),
        ({"num_particles": 0}, "num_particles"),
        ({"num_draws": 0}, "num_draws"),
        ({"tolerance": 2}, "tolerance"),
        ({"initial_position": {"a": math.nan, "b": 0}}, "initial_position"),
        ({"logdensity": lambda p: jnp.log(p["a"] - 1)}, "nan at `initial_position`"),
        ({"initial_ensemble": np.zeros((5, 2))}, "initial_ensemble"),
        ({"surrogate": quadratic, "method": "lmc_u"}, "surrogate"),
        ({"num_particles": 10**5, "num_draws": 5 * 10**5}, r"600\.0 GB.*rcadjax\.estimate"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        rcadjax.sample(0, **{"logdensity": quadratic, "initial_position": AB, **options})


def test_not_under_jit():
    with pytest.raises(TypeError, match="rcadjax.run"):
        jax.jit(lambda x: rcadjax.sample(0, quadratic, x))(jnp.zeros(2))
