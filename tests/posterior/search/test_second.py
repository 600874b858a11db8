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
from rcadjax.posterior.adapt import covers, learn
from rcadjax.posterior.proposal.cover import freedom
from rcadjax.posterior.search import inward, second
from tests.helpers import evolve, numpy_quadratic, unconverged

# Biochemical oxygen demand, from Bates and Watts, "Nonlinear Regression Analysis", 1988.
DAYS, DEMAND = np.array([1, 2, 3, 4, 5, 7.0]), np.array([8.3, 10.3, 19, 16, 15.6, 19.8])
PLACES = np.linspace(0, 10, 60)
# With this noise, a quarter of the mass lies on the plateau of no line.
FLUX = np.random.default_rng(9).normal(2.25 * np.exp(-(((PLACES - 4) / 0.2) ** 2) / 2))


def oxygen(x, xp=np):
    fitted = -x[..., :1] * xp.expm1(-(10 ** x[..., 1:]) * DAYS)
    return -(((DEMAND - fitted) / 2.5) ** 2).sum(-1) / 2


def line(x, xp=np):
    fitted = 10 ** x[..., :1] * xp.exp(-(((PLACES - x[..., 1:]) / 0.2) ** 2) / 2)
    return -((FLUX - fitted) ** 2).sum(-1) / 2


# The box, a start, and what lies on the plateau.
CASES = {
    oxygen: (np.array([[0, -3], [100, 3.0]]), [20.0, 0], lambda x: x[:, 1] > 0.7),
    line: (np.array([[-10, 0], [2, 10.0]]), [0.0, 4], lambda x: x[:, 0] < -1),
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


def test_the_result_says_where_it_could_not_be_afforded():
    result = rcadjax.sample(0, rcadjax.host(lambda x: -(x**2).sum(1) / 2, True), np.ones(9))
    assert result.converged
    assert "second search, from the box or prior, could not be afforded" in result.message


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
def test_a_skirt_gets_its_share_where_tempering_cannot_be_afforded(d, sd, seconds):
    assert_all_the_mass(plateaus.two_scales(d, sd), evaluation_time=seconds)


@pytest.mark.study
def test_a_curved_frame_gives_way_to_shared_tails_that_fit_a_skirt():
    shape = plateaus.two_scales(14, 2.2)
    assert_all_the_mass(shape, evaluation_time=COSTLY, max_evaluations=50_000)


def test_a_sleeping_cover_wakes_for_mass_that_the_frame_does_not_reach(monkeypatch):
    """A hundredth of the mass lies twenty times as far out, and holds most of the variance."""

    def logdensity(x):
        squares = (x**2).sum(1)
        return np.logaddexp(-squares / 2, -squares / 800 - 9 * np.log(20) - np.log(100))

    class Woken(Exception):
        pass

    def woken(now):
        raise Woken

    monkeypatch.setattr(covers, "woken", woken)
    with pytest.raises(Woken):
        rcadjax.sample(0, rcadjax.host(logdensity, True), np.ones(9))


def test_a_few_points_do_not_overrule_many_checked_proposals():
    """The proposals are N(0, 1). They reach a target of sd 2 slowly, and one of sd 40 never."""

    def unreached(sd, checked):
        normals = np.random.default_rng(0).standard_normal((4, 128, 1 + freedom(1)))
        base = inward.base(np.zeros((2, 1)), np.full((2, 1), float(sd)), 128)
        pool = inward.begin(base, normals, lambda u: -((u[:, 0] / sd) ** 2) / 2)
        return second.unreached(pool, -(pool.columns[0] ** 2) / 2, checked)

    assert unreached(2, 100_000) < unreached(2, 0) / 2
    assert unreached(40, 100_000) > 0.9


@pytest.mark.study
@pytest.mark.parametrize("d", [6, 10])
def test_the_cover_does_not_spoil_a_frame_that_fits(d):
    shape = cheap.student(d)
    options = {"bounds": shape.bounds, "evaluation_time": COSTLY, "max_evaluations": 20_000}
    result = rcadjax.sample(0, shape.logdensity, shape.start, **options)
    assert result.converged
    assert shape.errors(result.positions).score < WRONG


@pytest.mark.study
def test_the_cover_takes_the_lead_from_fits_that_are_slow():
    def beside_four_others(x):
        return line(x[:, :2]) - (x[:, 2:] ** 2).sum(1) / 2

    box = np.hstack([CASES[line][0], np.tile([[-10], [10]], 4)])
    model, start = rcadjax.host(beside_four_others, True), [*CASES[line][1], 1, 1, 1, 1]
    result = rcadjax.sample(0, model, start, bounds=tuple(box), max_evaluations=150_000)
    assert result.converged
    assert score(line, result.positions[:, :2]) < WRONG


@pytest.mark.study
@pytest.mark.parametrize("model", CASES)
def test_fit_finds_it_too(model):
    (box, start, _), own = CASES[model], functools.partial(model, xp=jnp)
    fits = jax.vmap(lambda key: rcadjax.fit(key, own, start, bounds=tuple(box)))
    found = jax.device_get(fits(jax.random.split(jax.random.key(0), 36)))
    assert found.converged.mean() > 0.9
    assert score(model, found.positions[found.converged]) < WRONG
    assert np.abs(found.log_evidence[found.converged] - truth(model)[1]).max() < 0.06


@pytest.mark.slow
def test_the_tuned_sampler_reaches_it():
    result = sample(line)
    assert score(line, evolve(result.sampler, np.tile(result.best, (4000, 1)), 25).position) < WRONG


@pytest.mark.slow
def test_draws_are_taken_again_if_later_sweeps_undo_their_verdict(monkeypatch):
    """With no time to refine the cover, the first verdict misses most of the plateau."""
    monkeypatch.setattr(second, "_beyond_peaks", lambda *_: 0.0)
    monkeypatch.setattr(learn, "_disagreement", lambda *_: "")
    verdicts, passed = [], learn._passed

    def hasty(case, first_failure=learn.verdict.first_failure):
        return first_failure(case) if verdicts else None

    monkeypatch.setattr(learn.verdict, "first_failure", hasty)
    monkeypatch.setattr(learn, "_passed", lambda *a: verdicts.append(1) or passed(*a))
    assert_right(line, sample(line, num_draws=20))
    assert len(verdicts) > 1


def test_the_searches_must_agree_on_the_evidence(monkeypatch):
    def higher(pool, evidence=second.Pool.evidence):
        return evidence(pool)[0] + 2, evidence(pool)[1]

    monkeypatch.setattr(second.Pool, "evidence", higher)
    monkeypatch.setattr(learn, "adapt", lambda problem, now: now)
    model = rcadjax.host(lambda x: -(x**2).sum(1) / 2, True)
    unconverged("second search found", model, np.zeros(2), max_evaluations=12_000)


@pytest.mark.slow
def test_a_small_budget_spares_the_cover_and_a_larger_one_goes_back_for_it(tmp_path):
    whole = sample(oxygen)
    with pytest.warns(UserWarning, match="max_evaluations"):
        sample(oxygen, checkpoint=tmp_path, max_evaluations=7000)
    np.testing.assert_array_equal(sample(oxygen, checkpoint=tmp_path).draws, whole.draws)


def test_a_model_may_raise_where_only_the_cover_goes():
    def logdensity(x):
        if np.abs(x).max() > 25:
            raise ValueError("outside the table")
        return numpy_quadratic(x), x[0]

    result = rcadjax.sample(0, rcadjax.host(logdensity), [8.0, 8], 256, 30, has_aux=True)
    assert result.converged and not result.message and not result.num_invalid
    np.testing.assert_array_equal(result.aux, result.draws[..., 0])


@pytest.mark.slow
def test_jumps_under_a_wide_frame_are_not_taken_for_noise():
    def stairs(x):
        return -(x[:, 0] ** 2) / 2 - 3 * (np.floor(x[:, 0] * 15) % 2)

    result = rcadjax.sample(0, rcadjax.host(stairs, True), [0.03], num_draws=4)
    assert result.converged
    odd = np.mean(np.floor(result.draws * 15) % 2)
    assert odd == pytest.approx(1 / (1 + np.exp(3)), abs=0.015)
