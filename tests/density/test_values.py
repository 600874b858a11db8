"""Masks, units and labels keep their meaning, or are refused."""

import functools

import astropy.units as u
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from jax.tree_util import Partial

import rcadjax
from tests.helpers import evolve, normals, quadratic

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
batched = functools.partial(rcadjax.host, vectorized=True)


def gradient(model, at):
    """Of f, as the named samplers see it."""
    return rcadjax.rcad_o(model, 0.1).init(at).memory


def test_a_unit_under_a_mask():
    model = batched(lambda x: np.ma.masked_array(-x * u.km / u.m, x < 0))
    assert model(2.0) == -2000 and np.isnan(model(-2.0))


def test_a_column_may_have_the_name_of_a_quantitys_attribute():
    positions = pd.DataFrame({"magnitude": [1.0], "unit": [2.0], "mask": [3.0]})
    with pytest.raises(ValueError, match="has labels, such as 'magnitude'"):
        rcadjax.init(0, rcadjax.rcd_o(quadratic, 0.1), positions)


def test_captured_units_are_refused_while_a_model_is_traced_and_only_then():
    y, error = [2000.0] * u.mJy, 0.5 * u.Jy
    with pytest.raises(ValueError, match="captured data` is in mJy"):
        gradient(lambda x: quadratic((x - y) / error), 0.0)
    converted = gradient(lambda x: quadratic((x - y.to_value(u.Jy)) / error.value), 0.0)
    assert converted == pytest.approx(-8, rel=1e-3)
    assert not hasattr(y, "__jax_array__") and jnp.zeros(1) + y == 2000


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        (np.ones((2, 2)) * u.km, "is in km"),
        (pd.DataFrame({"b": [1.0, 2], "a": [1.0, 2]}), "has labels, such as 'b'"),
        (xr.DataArray(np.ones((2, 2)), {"p": ["b", "a"]}, ("n", "p")), "has labels"),
        ({"w": np.ones((2, 1)), "n": np.ones(2, np.int32)}, r"\['n'\]` is an array of int32"),
        ({"w": [1.0, 2.0], "k": jax.random.split(jax.random.PRNGKey(0))}, r"\['k'\].*uint32"),
        ({"w": np.ones(2), "n": jnp.full(2, 4)}, r"\['n'\]` is an array of int32"),
    ],
)
def test_what_would_be_dropped_is_refused(positions, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rcadjax.init(0, rcadjax.rcd_o(lambda _: 0.0, 0.1), positions)


@pytest.mark.parametrize(
    "position", [{"w": np.ones(2), "n": 1, "m": [1, 2], "k": np.int64(3)}, np.ones(2, int)]
)
def test_plain_numbers_stay_silent(position):
    assert gradient(quadratic, position).dtype == np.float32


def test_data_that_partial_binds():
    def shifted(data, x):
        return quadratic(x - data)

    with pytest.raises(ValueError, match="is in mJy"):
        gradient(Partial(shifted, np.ones(2) * u.mJy), [0, 0])
    with pytest.raises(ValueError, match="masked"):
        gradient(Partial(shifted, np.ma.masked_less([0.0, 1.0], 1)), [0, 0])


@pytest.mark.parametrize(
    "wrap", [xr.DataArray, pd.Series, lambda v: xr.DataArray([v]), pint.Quantity, complex]
)
def test_a_host_model_may_return_any_array_like(wrap):
    assert gradient(rcadjax.host(lambda x: wrap(-0.5 * x**2)), 3.0) == pytest.approx(3, rel=1e-5)


def test_a_jax_model_may_not():
    with pytest.raises(TypeError, match="rcadjax.host"):
        gradient(lambda x: xr.DataArray(-0.5 * x**2), 3.0)
    with pytest.raises(TypeError, match="real number"):
        gradient(batched(lambda x: x + 1j), 3.0)


START, CENTRE = pd.Series({"a": 0.0, "b": 0.0}), pd.Series({"b": 5.0, "a": -5.0})


@pytest.mark.parametrize("residual", [lambda p: p - CENTRE, lambda p: CENTRE - p])
@pytest.mark.parametrize("wrap", [rcadjax.host, batched, lambda f: f])
def test_labels_are_matched(wrap, residual):
    def logdensity(p):
        squares = residual(p) ** 2
        return -0.5 * (squares.sum(1) if squares.ndim == 2 else squares.sum())

    np.testing.assert_allclose(gradient(wrap(logdensity), START), [5, -5], rtol=1e-3)


def summed_over_the_batch(x):
    sigma = np.exp(x[:, 1])
    return -0.5 * (x[:, 0] / sigma) ** 2 - np.sum(np.log(sigma)) - 2 * (x[:, 1] - 1) ** 2


@pytest.mark.parametrize("start", [np.zeros((300, 2)), normals(300, 2) + 1])
def test_rows_that_mix_under_a_named_sampler(start):
    with pytest.raises(ValueError, match="depends on the other rows"):
        evolve(rcadjax.rcad_o(batched(summed_over_the_batch), 0.02), start, 30)
