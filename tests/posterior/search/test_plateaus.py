"""Plateaus and long tails, which no climb sees."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rcadjax
from experiments.efficiency import cheap, plateaus
from experiments.efficiency.shape import COSTLY, EXACT, WRONG
from experiments.small_fits import grid
from rcadjax.posterior import learning
from tests.helpers import evolve, numpy_quadratic
from tests.posterior.missed_mass import LINE_BOX, line

# Biochemical oxygen demand, from Bates and Watts, "Nonlinear Regression Analysis", 1988.
DAYS, DEMAND = np.array([1, 2, 3, 4, 5, 7.0]), np.array([8.3, 10.3, 19, 16, 15.6, 19.8])


def oxygen(x, xp=np):
    fitted = -x[..., :1] * xp.expm1(-(10 ** x[..., 1:]) * DAYS)
    return -(((DEMAND - fitted) / 2.5) ** 2).sum(-1) / 2


# The box, a start, and what lies on the plateau.
CASES = {
    oxygen: (np.array([[0, -3], [100, 3.0]]), [20.0, 0], lambda x: x[:, 1] > 0.7),
    line: (LINE_BOX, [0.0, 4], lambda x: x[:, 0] < -1),
}


@functools.cache
def truth(model):
    return grid.truth(model, *CASES[model][0], EXACT)


def sample(model, seed=0, **options):
    box, start, _ = CASES[model]
    return rcadjax.sample(seed, rcadjax.host(model, True), start, bounds=tuple(box), **options)


def score(model, draws):
    return grid.score(np.reshape(draws, (-1, 2)), truth(model)[0], CASES[model][2])


def assert_right(model, result):
    assert result.converged
    assert score(model, result.draws) < WRONG
    assert abs(result.log_evidence - truth(model)[1]) < 4 * result.log_evidence_error < 0.06


def test_the_grid_has_the_known_answer():
    exact, log_evidence = truth(oxygen)
    np.testing.assert_allclose([*exact.mean(0), *exact.std(0)], [20.8, -0.308, 5.588, 0.2746], 0.01)
    assert log_evidence == pytest.approx(-1.674, abs=0.003)


@pytest.mark.parametrize("seeds", [[0], pytest.param(range(36), marks=pytest.mark.study)])
@pytest.mark.parametrize("draws", [1, 20])
@pytest.mark.parametrize("model", CASES)
def test_a_plateau_gets_its_share(model, draws, seeds):
    for seed in seeds:
        result = sample(model, seed, num_draws=draws)
        assert_right(model, result)
        assert result.num_warmup_evaluations < 50_000
        assert not result.message


def assert_all_the_mass(shape, **options):
    result = rcadjax.sample(0, shape.logdensity, shape.start, bounds=shape.bounds, **options)
    assert result.converged
    assert shape.errors(result.positions).score < WRONG
    assert abs(result.log_evidence - shape.log_evidence) < 4 * result.log_evidence_error < 0.3


@pytest.mark.slow
def test_a_spike_at_the_top_of_a_climb_gets_its_share():
    assert_all_the_mass(plateaus.two_scales(3, 0.002))


@pytest.mark.slow
@pytest.mark.parametrize("place", [0.0, 3.0])
def test_a_plateau_in_two_coordinates_of_many_gets_its_share(place):
    shape = plateaus.in_two_of(10, place)
    assert_all_the_mass(shape, evaluation_time=COSTLY, max_evaluations=50_000)


@pytest.mark.study
def test_a_skirt_in_a_few_directions_of_many_gets_its_share():
    assert_all_the_mass(plateaus.in_a_subspace(20, 4, 6.0), evaluation_time=COSTLY)


@pytest.mark.study
@pytest.mark.parametrize(
    ("d", "sd", "seconds"), [(20, 4, None), (20, 4, COSTLY), (10, 0.2, COSTLY)]
)
def test_a_skirt_gets_its_share(d, sd, seconds):
    assert_all_the_mass(plateaus.two_scales(d, sd), evaluation_time=seconds)


@pytest.mark.study
def test_a_narrow_skirt_gets_its_share():
    shape = plateaus.two_scales(14, 2.2)
    assert_all_the_mass(shape, evaluation_time=COSTLY, max_evaluations=50_000)


def test_a_hundredth_of_the_mass_twenty_times_as_far_out():
    """It holds most of the variance."""

    def logdensity(x):
        squares = (x**2).sum(1)
        return np.logaddexp(-squares / 2, -squares / 800 - 9 * np.log(20) - np.log(99))

    result = rcadjax.sample(0, rcadjax.host(logdensity, True), np.ones(9), num_draws=10)
    assert result.converged
    assert np.mean((result.draws**2).sum(2) > 100) == pytest.approx(0.01, abs=0.004)


def test_a_second_lower_maximum_near_the_centre_of_a_plateau():
    def logdensity(x):
        peaks = -(((x[:, None] - [[3, 3], [0.3, 0]]) / 0.05) ** 2).sum(2) / 2 + [8, 5]
        return np.logaddexp(np.logaddexp.reduce(peaks, axis=1), 0)

    result = rcadjax.sample(0, rcadjax.host(logdensity, True), np.full(2, 3.0), bounds=(-5, 5))
    exact = np.log(100 + 2 * np.pi * 0.05**2 * (np.exp(8) + np.exp(5)))
    assert result.converged
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_error


@pytest.mark.study
@pytest.mark.parametrize("d", [6, 10])
def test_heavy_tails_are_not_taken_for_missed_mass(d):
    shape = cheap.student(d)
    options = {"bounds": shape.bounds, "evaluation_time": COSTLY, "max_evaluations": 23_500}
    result = rcadjax.sample(0, shape.logdensity, shape.start, **options)
    assert result.converged
    assert shape.errors(result.positions).score < WRONG


@pytest.mark.study
@pytest.mark.parametrize("model", CASES)
def test_fit_finds_it_too(model):
    (box, start, _), own = CASES[model], functools.partial(model, xp=jnp)
    fits = jax.vmap(lambda key: rcadjax.fit(key, own, start, bounds=tuple(box)))
    found = jax.device_get(fits(jax.random.split(jax.random.key(0), 144)))
    assert found.converged.mean() > 0.9
    assert score(model, found.positions[found.converged]) < WRONG
    assert np.abs(found.log_evidence[found.converged] - truth(model)[1]).max() < 0.06


@pytest.mark.slow
def test_the_tuned_sampler_reaches_it():
    result = sample(line)
    assert score(line, evolve(result.sampler, np.tile(result.best, (4000, 1)), 25).position) < WRONG


@pytest.mark.slow
def test_draws_are_taken_again_if_later_sweeps_undo_their_verdict(monkeypatch):
    """The first verdict is given at once, and misses most of the plateau."""
    verdicts, passed = [], learning._passed

    def hasty(real):
        return lambda *arguments: real(*arguments) if verdicts else None

    monkeypatch.setattr(learning.verdict, "first_failure", hasty(learning.verdict.first_failure))
    monkeypatch.setattr(learning, "last_look", hasty(learning.last_look))
    monkeypatch.setattr(learning, "_passed", lambda *a: verdicts.append(1) or passed(*a))
    assert_right(line, sample(line, num_draws=20, num_starts=1))
    assert len(verdicts) > 1


def test_a_model_may_raise_where_only_the_wide_component_goes():
    def logdensity(x):
        if np.abs(x).max() > 25:
            raise ValueError("outside the table")
        return numpy_quadratic(x), x[0]

    result = rcadjax.sample(0, rcadjax.host(logdensity), [8.0, 8], 256, 30, has_aux=True)
    assert result.converged and not result.message and not result.num_invalid
    np.testing.assert_array_equal(result.aux, result.draws[..., 0])


@pytest.mark.slow
def test_jumps_under_a_wide_gaussian_are_not_taken_for_noise():
    def stairs(x):
        return -(x[:, 0] ** 2) / 2 - 3 * (np.floor(x[:, 0] * 15) % 2)

    result = rcadjax.sample(0, rcadjax.host(stairs, True), [0.03], num_draws=4)
    assert result.converged
    odd = np.mean(np.floor(result.draws * 15) % 2)
    assert odd == pytest.approx(1 / (1 + np.exp(3)), abs=0.015)
