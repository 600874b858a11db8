"""Inputs that would be silently misread, other than those that each check was built on."""

import random

import astropy.units as u
import jax
import jax.numpy as jnp
import numpy as np
import pint
import pytest
from astropy.utils.masked import Masked

import rcadjax
from tests.density.test_bounds import intervals
from tests.density.test_values import batched
from tests.ensemble.test_pipelines import SAMPLER, by_rows, start
from tests.helpers import quadratic

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "logdensity",
    [lambda x: 2 * np.ma.log(x) - x, lambda x: Masked(2 * np.log(abs(x)) - abs(x), x < 0)],
)
def test_a_mask(logdensity):
    assert np.isnan(batched(logdensity)(-1.0)) and batched(logdensity)(1.0) == -1


@pytest.mark.parametrize(
    "logdensity",
    [
        lambda x: -(pint.Quantity(x, "km") / pint.Quantity(500, "m")),
        lambda x: [-(one * 200 * u.percent) for one in x],
    ],
)
def test_a_unit(logdensity):
    assert batched(logdensity)(3.0) == pytest.approx(-6)


@pytest.mark.parametrize(
    ("bounds", "position"),
    [({"w": ((-1, 1), (2, 8))}, {"w": [0, 5]}), (((0, 5), (3, None)), (1.0, 6.0))],
)
def test_bounds_with_two_meanings(bounds, position):
    with pytest.raises(ValueError, match="two ways"):
        intervals(bounds, position)


@pytest.mark.parametrize(
    "make",
    [
        lambda: by_rows(lambda *both: jnp.concatenate(both), start(0, 0, 9), start(0, 5, 9)),
        lambda: jax.jit(lambda e: by_rows(lambda a: a.at[0].set(a[1]), e))(start(count=18)),
    ],
    ids=["joined from one seed", "one particle replaced under jit"],
)
def test_shared_keys(make):
    velocity = rcadjax.run(SAMPLER, make(), 200)[0].velocity
    assert len(np.unique(np.round(velocity, 3), axis=0)) == 18


@pytest.mark.parametrize(
    "use",
    [
        lambda e: jax.jit(lambda e: rcadjax.run(SAMPLER, e, 1, jnp.mean)[1][0])(e),
        lambda e: rcadjax.resample(0, e, np.arange(18)).position.mean(),
    ],
)
def test_joined_rows(use):
    joined = by_rows(lambda *both: jnp.concatenate(both), start(0, 0, 9), start(1, 40, 9))
    assert abs(use(joined) - 20) < 1


@pytest.mark.parametrize(
    "narrow",
    [
        lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y.astype(jnp.float16).astype(y.dtype), x),
        jax.jit(lambda x: jax.lax.reduce_precision(x, 8, 7)),
    ],
)
def test_a_narrow_float(narrow):
    memory = rcadjax.rcad_o(lambda x: quadratic(narrow(x)), 0.1).init([1, -2]).memory
    np.testing.assert_allclose(memory, [1, -2], rtol=0.05)


@pytest.mark.parametrize(
    "draw",
    [random.random, lambda: jax.random.normal(jax.random.key(random.getrandbits(30)))],
)
def test_chance_outside_jax(draw):
    with pytest.raises(ValueError, match="`logdensity` differs"):
        rcadjax.rcd_o(lambda x: quadratic(x - draw()), 0.1).init([0, 0])
    with pytest.raises(ValueError, match="`draw_initial` differs"):
        rcadjax.estimate(0, SAMPLER, lambda _: jnp.full(2, draw()), jnp.sum, 10, 0)
