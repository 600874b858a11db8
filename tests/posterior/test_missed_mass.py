"""Mass that one rule must find, each on ten seeds. The first seed of `sample` is no study."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rcadjax
from experiments.efficiency.shape import COSTLY, WRONG
from tests.posterior import missed_mass
from tests.posterior.search.test_symmetry import pairs

SEEDS = [pytest.param(i, marks=pytest.mark.study if i else pytest.mark.slow) for i in range(10)]


@functools.cache
def target(name):
    return missed_mass.TARGETS[name]()


def assert_right(name, seed, **options):
    shape = target(name)
    result = rcadjax.sample(seed, shape.logdensity, shape.start, bounds=shape.bounds, **options)
    assert result.converged
    assert shape.errors(result.positions).score < WRONG
    assert not abs(result.log_evidence - shape.log_evidence) > 4 * result.log_evidence_error
    return result


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "name", ["line-in-10", "shrunk", "bump", "low-skirt", "banana-in-a-box", "funnel-in-a-box"]
)
def test_a_costly_model(name, seed):
    result = assert_right(name, seed, evaluation_time=COSTLY)
    assert result.num_evaluations < 150_000


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", ["far-and-narrow", "shrunk", "bump", "low-skirt"])
def test_a_cheap_model(name, seed):
    assert_right(name, seed)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_surrogate_that_lacks_the_skirt(seed):
    assert_right("low-skirt", seed, surrogate=lambda x: -x @ x / 2)


@pytest.mark.parametrize("seed", SEEDS)
def test_one_frequency_among_thousands_of_aliases(seed):
    shape = missed_mass.aliased()
    result = rcadjax.sample(seed, shape.logdensity, shape.start, bounds=shape.bounds)
    assert result.converged
    assert abs(result.positions[:, 2] - 1.37).max() < 1e-3


def fits(logdensity, start, bounds, count=10):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.device_get(
        jax.lax.map(lambda key: rcadjax.fit(key, logdensity, start, bounds=bounds), keys)
    )


@pytest.mark.study
@pytest.mark.parametrize("name", ["line-in-13", "narrow-in-13"])
def test_fit(name):
    found = fits((shape := target(name)).logdensity, shape.start, shape.bounds)
    assert found.converged.sum() >= 8
    draws = found.positions[found.converged]
    assert shape.errors(np.concatenate(draws)).score < WRONG
    assert abs(found.log_evidence[found.converged] - shape.log_evidence).max() < 0.1
    assert max(shape.errors(x).score for x in draws) < WRONG


@pytest.mark.study
def test_fit_does_not_converge_at_an_alias():
    found = fits((shape := missed_mass.aliased(10)).logdensity, shape.start, shape.bounds, 48)
    assert (abs(np.median(found.positions[found.converged, :, 2], axis=1) - 1.37) < 1e-3).all()


@pytest.mark.study
def test_fit_does_not_shuffle_parts_that_differ_in_a_far_cut_off():
    """The first part ends 1.5 sds above the upper mode, where the test at the peak may not look."""

    def logdensity(x):
        return pairs(x, 2) + jnp.log(x[1] < 2.3)

    found = fits(logdensity, np.array([7, 0, 0, 2, -1.0]), None)
    assert (found.positions[found.converged, :, 1] < 2.3).all()
