"""Masks, units and labels under `sample` and `fit`."""

import dataclasses
import warnings

import astropy.units as u
import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import truncnorm

import rcadjax
from tests.density.test_values import CENTRE, START, batched, gradient, summed_over_the_batch
from tests.helpers import assert_moments, normals, quadratic, unconverged

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_masked_value_is_invalid(vectorized):
    def model(limit):
        return rcadjax.host(lambda x: np.ma.masked_where(x < limit, -0.5 * x**2), vectorized)

    with pytest.warns(UserWarning, match="no usable value"):
        result = rcadjax.sample(0, model(-2), 1.0, tolerance=0.1)
    exact = truncnorm(-2, np.inf)
    assert_moments(result, exact.mean(), exact.std())
    assert result.draws.min() > -2
    unconverged("return -inf", model(1), 2.0, tolerance=0.1)


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_ratio_of_units_is_a_number(vectorized):
    model = rcadjax.host(lambda x: -0.5 * ((x * u.Jy - 1 * u.Jy) / (25 * u.mJy)) ** 2, vectorized)
    np.testing.assert_allclose(gradient(model, 1.5), 0.5 / 0.025**2, rtol=1e-4)
    if vectorized:
        assert_moments(rcadjax.sample(0, model, 0.0), 1, 0.025)
    with pytest.raises(ValueError, match="has the unit Jy2"):
        rcadjax.sample(0, rcadjax.host(lambda x: -((x * u.Jy) ** 2), vectorized), 0.0)


def test_args_with_units_are_refused_for_a_jax_model_and_reach_a_host_model():
    args = 2000 * u.mJy, 0.5 * u.Jy
    with pytest.raises(ValueError, match=r"`args\[0\]` is in mJy and `args\[1\]` is in Jy"):
        rcadjax.sample(0, lambda x, y, error: quadratic((x - y) / error), 0.0, args=args)
    model = batched(lambda x, y, error: -0.5 * ((x * u.Jy - y) / error) ** 2)
    assert_moments(rcadjax.sample(0, model, 0.0, args=args), 2, 0.5)


@pytest.mark.parametrize(
    ("start", "bounds", "message"),
    [
        ({"t": 1 * u.h}, None, r"`initial_position\['t'\]` is in h.*to_value"),
        (1.0, (30 * u.min, 2 * u.h), "is in min and .* is in h"),
        (np.ma.masked_less([1.0, 2.0], 2), None, "`initial_position` has masked"),
        ([1, 1, 1], (0, np.ma.masked_less([2, 3, 4], 3)), "`bounds` has masked"),
        (np.timedelta64(1, "ns"), None, "timedelta64"),
    ],
)
@pytest.mark.parametrize("function", [rcadjax.sample, rcadjax.fit])
def test_what_cannot_be_converted_is_refused(function, start, bounds, message):
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises((TypeError, ValueError), match=message),
    ):
        function(0, quadratic, start, bounds=bounds)


def test_aux_keeps_its_mask_and_refuses_a_unit():
    with pytest.raises(ValueError, match="`aux` is in km"):
        rcadjax.sample(0, batched(lambda x: (-0.5 * x**2, x * u.km)), 1.0, has_aux=True)
    model = batched(lambda x: (-0.5 * x**2, {"m": np.ma.masked_less(x, 0)}))
    result = rcadjax.sample(0, model, 1.0, has_aux=True)
    np.testing.assert_array_equal(np.isnan(result.aux["m"]), result.draws < 0)


def test_labels_are_matched_in_sample_and_in_its_bounds():
    bounds = pd.Series({"b": 0, "a": -30}), pd.Series({"a": 1, "b": 30})
    model = batched(lambda p: -0.5 * np.sum((p - CENTRE) ** 2, axis=1))
    result = rcadjax.sample(0, model, START + 0.5, bounds=bounds, tolerance=0.1)
    assert_moments(result, [-5, 5], 1)
    table = result.summary().to_pandas()
    assert list(table.index) == ["a", "b"] and table.loc["a", "mean"] == result.summary()["mean"][0]


DESIGN = pd.DataFrame({"b": [1.0, 0.0], "a": [0.0, 2.0]})


@pytest.mark.parametrize(
    "residual",
    [
        lambda p: DESIGN @ p - [5, -5],
        lambda p: 2 * p - CENTRE,
        lambda p: p - CENTRE.rename("c_{}".format),
    ],
)
def test_labels_that_cannot_be_matched_are_an_error(residual):
    model = rcadjax.host(lambda p: -0.5 * (residual(p) ** 2).sum())
    with pytest.raises(ValueError, match="labels"):
        rcadjax.sample(0, model, START)


def spoiled_by_one_row(x):
    return np.full(len(x), -np.inf) if np.any(abs(x) > 5) else -0.5 * np.sum(x**2, 1)


@pytest.mark.parametrize(
    "logdensity",
    [
        summed_over_the_batch,
        spoiled_by_one_row,
        lambda x: -np.inf if np.any(abs(x) > 5) else -0.5 * np.sum(x**2, 1),
    ],
)
def test_rows_that_mix_are_an_error(logdensity):
    with pytest.raises(ValueError, match="depend.* on the other rows.*`axis=`"):
        rcadjax.sample(0, batched(logdensity), np.zeros(2))


@pytest.mark.parametrize(
    "error",
    [
        lambda x, rng: 0.3 * rng.standard_normal(len(x)),
        lambda x, rng: 0.01 * np.sin(1e3 * x.sum()) * (1 + np.sum(x**2, 1) / 9),
        lambda x, rng: np.where(rng.random(len(x)) < 0.02, np.nan, 0),
    ],
    ids=["noise", "a solver that steps the rows together", "failures by chance"],
)
@pytest.mark.slow
def test_rows_that_only_seem_to_mix(error):
    rng = np.random.default_rng(0)
    model = batched(lambda x: error(x, rng) - 0.5 * np.sum(x**2, 1))
    with warnings.catch_warnings(action="ignore"):
        assert_moments(rcadjax.sample(0, model, np.ones(2), tolerance=0.1), 0, 1)


def test_a_start_at_a_floor_or_on_nan_data():
    with pytest.raises(ValueError, match=r"is -1e\+100 at .* floor, counts as zero density"):
        rcadjax.sample(0, batched(lambda x: np.where(x > 0, -x, -1e100)), -1.0)
    data = {"y": pd.Series([1.0, np.nan]), "name": "one"}
    model = rcadjax.host(lambda x, noise, data: quadratic(data["y"].to_numpy() - x) / noise)
    with pytest.raises(ValueError, match=r"`args\[1\]\['y'\]` holds NaN in 1 "):
        rcadjax.sample(0, model, 0.0, args=(2.0, data))


@pytest.mark.slow
def test_a_solver_that_runs_out_of_steps_ends_a_run_only_near_the_mass():
    def logdensity(rate):
        solution = diffrax.diffeqsolve(
            *(diffrax.ODETerm(lambda _, y, rate: -rate * y), diffrax.Heun(), 0, 1, 0.1, 1.0, rate),
            stepsize_controller=diffrax.PIDController(1e-3, 1e-6),
            max_steps=50,
        )
        return quadratic((solution.ys - jnp.exp(-1)) / 0.02)

    assert abs(rcadjax.sample(0, logdensity, 1.2, tolerance=0.1).draws.mean() - 1) < 0.02
    for call in (lambda: rcadjax.sample(0, logdensity, 500.0), lambda: gradient(logdensity, 500.0)):
        with pytest.raises(Exception, match="number of solver steps"):
            call()


def bowl(x):
    return -0.5 * np.sum(x**2, 1)


@pytest.mark.parametrize(
    "logdensity",
    [
        lambda x: -0.5 * (x[:, 0] ** 2 + (x[:, 1] - np.mean(x[:, 0])) ** 2),
        lambda x: logsumexp([bowl(x - 1), bowl(x + 1)]) + bowl(x / 3),
    ],
)
def test_rows_that_mix(logdensity):
    with pytest.raises(ValueError, match="other rows"):
        rcadjax.sample(0, batched(logdensity), np.ones(2))


SCALES = pd.Series({"b": 3.0, "a": 1.0})


@pytest.mark.parametrize("scaled", [lambda p: p / SCALES, lambda p: SCALES.rdiv(p)])
def test_labels(scaled):
    model = rcadjax.host(lambda p: -0.5 * (scaled(p).to_numpy() ** 2).sum())
    try:
        result = rcadjax.sample(0, model, pd.Series({"a": 1.0, "b": 1.0}), 256, tolerance=0.1)
    except ValueError as error:
        assert "labels" in str(error)
    else:
        assert_moments(result, 0, [1, 3])


class Layer(eqx.Module):
    weight: jax.Array
    order: jax.Array


@dataclasses.dataclass
class Counted:
    rate: float
    order: np.ndarray


@pytest.mark.parametrize("position", [Layer(normals(2), jnp.arange(2)), Counted(1.0, np.int8([3]))])
def test_integers_among_the_parameters(position):
    with pytest.raises(TypeError, match=r"\.order`"):
        rcadjax.sample(0, quadratic, position)
