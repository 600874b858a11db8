"""Two further inputs for each kind of silent fault, apart from those that its cure was built on."""

import dataclasses
import random

import astropy.units as u
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pint
import pytest
from astropy.utils.masked import Masked
from scipy.special import logsumexp

import rcadjax
from tests.density.test_bounds import intervals
from tests.ensemble.test_pipelines import SAMPLER, by_rows, start
from tests.helpers import assert_moments, normals, quadratic
from tests.posterior.resume.test_identity import assert_refused, go

pytestmark = pytest.mark.slow


def batched(function):
    return rcadjax.host(function, vectorized=True)


def bowl(x):
    return -0.5 * np.sum(x**2, 1)


@pytest.mark.parametrize(
    ("then", "now"),
    [
        (bowl, lambda x: np.where(x[:, 0] - x[:, 2] > 3, -np.inf, bowl(x))),
        (bowl, lambda x: bowl(x) + 0.5 * np.maximum(x[:, 1] - 1.5, 0) ** 2),
    ],
    ids=["a slanted wall over 2% of the mass", "one tail made heavier"],
)
def test_a_changed_model(then, now, tmp_path):
    go(tmp_path, batched(then), np.ones(3))
    assert_refused(tmp_path, batched(now), start=np.ones(3))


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
