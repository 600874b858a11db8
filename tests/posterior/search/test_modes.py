"""Every mode with its weight."""

import copy
import functools
import math
import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import rcadjax
from experiments import mixtures, reliability
from experiments.efficiency import modes
from rcadjax.posterior import effort
from rcadjax.posterior.problem.problem import Unconverged
from rcadjax.posterior.search import improper
from tests.helpers import evolve, normals, quadratic, unconverged, z_score

SEEDS = range(5)


def assert_share(flags, expected):
    assert abs(flags.mean() - expected) < 4 * math.sqrt(expected * (1 - expected) / len(flags))


def hidden(x):
    """A narrow mode five sds from the start holds 99.4% of the mass."""
    return jnp.logaddexp(-x @ x / 2, 10 - jnp.sum((x - 2.5) ** 2) / 0.18)


HIDDEN_SHARE = 1 / (1 + math.exp(-10) / 0.3**4)


def near_hidden(x):
    return np.linalg.norm(x - 2.5, axis=1) < 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_narrow_heavy_mode_away_from_the_start(seed):
    result = rcadjax.sample(seed, hidden, np.zeros(4))
    assert result.converged
    assert_share(near_hidden(result.positions), HIDDEN_SHARE)


def lopsided(x):
    return jnp.logaddexp(quadratic(x), math.log(3) + quadratic(x - 20))


@pytest.fixture(scope="module")
def both():
    return rcadjax.sample(0, lopsided, np.zeros(4))


def test_the_summary_lists_the_modes(both):
    share, text = np.mean(both.positions[:, 0] > 10), str(copy.deepcopy(both).summary())
    rows = np.array(re.findall(r"([\d.]+)% ± [\d.]+% at x\[0\] = (\S+),", text), float)
    assert_share(both.positions[:, 0] > 10, 0.75)
    np.testing.assert_allclose(rows, [[100 * share, 20], [100 - 100 * share, 0]], atol=0.3)
    assert f"Log evidence: {both.log_evidence:.3f}" in text


def test_one_start_turns_the_search_off(both):
    alone = rcadjax.sample(0, lopsided, np.zeros(4), num_starts=1)
    assert alone.positions.max() < 10
    assert alone.num_warmup_evaluations < 600
    assert "modes" not in str(alone.summary())
    assert "no probes were made" in str(alone.summary())


def test_the_result_states_its_resolution(both):
    costly = rcadjax.sample(0, lopsided, np.zeros(4), evaluation_time=1)
    fine, coarse = (
        float(re.search(r"a basin that stands out in under (\S+) of", str(one.summary()))[1])
        for one in (both, costly)
    )
    assert fine < 2e-5 < 2e-3 < coarse < 2e-2
    chosen = rcadjax.sample(0, lopsided, np.zeros(4), num_starts=61, evaluation_time=1)
    count, share = re.search(
        r"(\d+) climbs from random .* under (\S+) of", str(chosen.summary())
    ).groups()
    assert int(count) == 48  # only those that begin at a plain draw
    assert float(share) == pytest.approx(3 / int(count), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "converged"), [(3, True), (6, False)])
@pytest.mark.filterwarnings("ignore:`sample` has not converged")
def test_more_modes_than_there_is_room_for(count, converged, monkeypatch):
    monkeypatch.setattr(effort, "MOST_COMPONENTS", 4)
    model = rcadjax.host(lambda x: 400 * np.cos(2 * np.pi * x).sum(-1), vectorized=True)
    for seed in range(8):
        box = -0.5, np.r_[count, 1, 1, 1] - 0.5
        result = rcadjax.sample(seed, model, np.full(4, 0.1), 256, bounds=box)
        assert result.converged == converged
        assert converged or "separate modes" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("centre", [(7, -3, 2), (8, 4, 0), (6, 6, -4)])
@pytest.mark.filterwarnings("ignore:overflow")
def test_a_banana_whose_basin_is_lower_than_the_first_mode_s_heavy_tail(centre):
    def logdensity(x):
        z = (x - centre) / 0.4
        z[:, 1] -= (z[:, 0] ** 2 - 1) / 2
        banana = -(z**2).sum(1) / 2 - 1.5 * np.log(2 * np.pi * 0.4**2)
        return np.logaddexp((x - np.exp(x)).sum(1), banana)

    for seed in range(8):
        model = rcadjax.host(logdensity, vectorized=True)
        result = rcadjax.sample(seed, model, np.zeros(3), 256, bounds=(-30, 30))
        assert result.converged
        assert_share(result.positions[:, 0] > 3, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("number", [33, 38, 59, 68, 74, 1422, 1719])
def test_a_peak_beside_the_start_or_a_skewed_mode_in_many_dimensions(number):
    (row,) = mixtures.main(["--first", str(number), "--fits", "1", "--methods", "sample"])
    assert row == {"converged": 1, "wrong": 0}


def test_particles_far_above_the_mixture_are_followed_up_with_the_search_off():
    start = normals(1000, 4) + 20 * (np.arange(1000) < 3)[:, None] * [1.2, 1, 1, 1]
    result = rcadjax.sample(0, lopsided, np.zeros(4), initial_ensemble=start, num_starts=1)
    assert result.converged
    assert_share(result.positions[:, 0] > 10, 0.75)


@pytest.mark.parametrize(("sd", "converged"), [(1e-4, True), (0.5, False)])
@pytest.mark.filterwarnings("ignore:`sample` has not converged")
def test_a_higher_climb_that_fails_objects_only_if_it_may_have_mass(sd, converged, monkeypatch):
    def check_axes(problem, axes):
        if abs(axes).max() < 0.8:
            raise Unconverged("its axes are degenerate")

    def logdensity(x):
        return jnp.logaddexp(-x @ x / 2, 1 - jnp.sum(((x - 6) / sd) ** 2) / 2)

    monkeypatch.setattr(improper, "check_axes", check_axes)
    starts = np.array([[0, 0], [6, 6 + 2 * sd]])
    result = rcadjax.sample(0, logdensity, np.zeros(2), initial_ensemble=starts)
    assert result.converged == converged
    assert converged or "degenerate" in result.message


@pytest.mark.slow
def test_particles_in_a_mode_of_no_mass_leave_it():
    def logdensity(x):
        return jnp.logaddexp(quadratic(x), quadratic(x - 20) - 40)

    start = normals(1000, 4) + 20 * (np.arange(1000) % 2)[:, None]
    result = rcadjax.sample(0, logdensity, np.zeros(4), initial_ensemble=start)
    assert result.converged
    assert result.positions.max() < 10


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_model_may_raise_at_the_far_points_of_the_search(vectorized):
    refused = []

    def logdensity(x):
        if np.abs(x).max() > 30:
            refused.append(x)
            raise ValueError("outside the table")
        return -np.sum(x * x, -1) / 2

    result = rcadjax.sample(0, rcadjax.host(logdensity, vectorized), np.ones(2), 100)
    assert result.converged
    assert refused


@pytest.mark.slow
def test_stopping_again_and_again_changes_nothing(tmp_path):
    sample = functools.partial(rcadjax.sample, 0, lopsided, np.zeros(4), evaluation_time=1e-3)
    both = sample()
    for budget in np.linspace(300, both.num_evaluations - 1, 8):
        with pytest.warns(UserWarning, match="max_evaluations"):
            sample(checkpoint=tmp_path, max_evaluations=int(budget))
    resumed = sample(checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.draws, both.draws)
    assert str(rcadjax.load(tmp_path).summary()) == str(both.summary())


@pytest.mark.slow
def test_the_tuned_sampler_moves_between_modes(both):
    x = evolve(both.sampler, normals(2000, 4), 20).position
    assert_share(np.asarray(x[:, 0] > 10), 0.75)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_broad_low_mode_in_the_ensemble_is_kept(seed):
    shape = modes.gaussians([0.7, 0.3], np.outer([0, 5], np.ones(15)), [0.1, 1], np.zeros(15))
    start = shape.reference[:1000]
    result = rcadjax.sample(seed, shape.logdensity, shape.start, initial_ensemble=start)
    assert result.converged
    assert_share(result.positions.mean(1) > 2, 0.3)
    assert shape.errors(result.positions).score < reliability.WRONG


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "budget"),
    [
        ("two-modes", 75_000),
        ("sixteen-modes", 100_000),
        ("skewed-modes", 50_000),
        ("papers-mixture", 50_000),
    ],
)
def test_mixtures_from_a_cold_start(name, budget):
    (row,) = reliability.main(["--targets", name, "--seeds", "5", "--evaluation-time", "1e-3"])
    assert (row["converged"], row["wrong"]) == (5, 0)
    assert row["evaluations"] <= budget
    assert row["evidence_miss"] < 0.05


@pytest.mark.slow
def test_modes_of_unlike_shapes_get_maps_of_their_own():
    def logdensity(x):
        skewed = jnp.sum(x - jnp.exp(x))
        heavy = -3 * jnp.log1p((x - 30) ** 2 / 5).sum() + 6 * math.log(8 / (3 * math.pi * 5**0.5))
        return jnp.logaddexp(skewed, heavy + math.log(2))

    result = rcadjax.sample(0, logdensity, np.zeros(6), num_draws=5, bounds=(-100, 100))
    upper = result.positions.mean(1) > 15
    assert result.converged
    assert_share(upper, 2 / 3)
    assert z_score(result.positions[~upper], -np.euler_gamma).max() < 4
    assert z_score(np.abs(result.positions[upper] - 30), 4 * 5**0.5 / (3 * math.pi)).max() < 4
    assert result.log_evidence == pytest.approx(math.log(3), abs=0.05)


@pytest.mark.parametrize(
    "seconds",
    [pytest.param(1e-3, marks=pytest.mark.slow), pytest.param(None, marks=pytest.mark.study)],
)
def test_a_mode_whose_first_gaussian_fits_badly_is_not_taken_for_a_light_one(seconds):
    def logdensity(x):
        skewed = jnp.sum(x / 2 - jnp.exp(x) - math.lgamma(0.5))
        return jnp.logaddexp(skewed, quadratic(x - 15) - 40 * math.log(2 * math.pi))

    start = np.repeat([[0.0], [15.0]], 80, axis=1)
    result = rcadjax.sample(
        0, logdensity, np.zeros(80), initial_ensemble=start, evaluation_time=seconds
    )
    assert result.converged
    assert_share(result.positions.mean(1) > 7, 0.5)


@pytest.mark.study
def test_more_modes_than_can_have_components(monkeypatch):
    def rippled(x):
        return quadratic(x / 3) + 1.5 * jnp.cos(3 * x).sum()

    monkeypatch.setattr(effort, "MOST_COMPONENTS", 4)
    result = rcadjax.sample(0, rippled, np.ones(2))
    grid = np.linspace(-20, 20, 4001)
    exact = 2 * (logsumexp(-(grid**2) / 18 + 1.5 * np.cos(3 * grid)) + math.log(0.01))
    assert result.converged
    assert z_score(result.positions**2, 9).max() < 4
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_error


def test_a_search_that_ends_on_new_maxima_has_not_converged():
    def comb(x):
        return 30 * np.cos(2 * np.pi * x) - abs(x - 0.2) / 2

    unconverged("still finding", rcadjax.host(comb, True), 0.0, bounds=(-500, 500), num_starts=17)


def test_a_single_further_climb_still_sets_out_from_the_ensemble():
    model = rcadjax.host(lambda x: -((abs(x[:, 0]) - 20) ** 2) / 2, vectorized=True)
    result = rcadjax.sample(0, model, [20.0], initial_ensemble=np.c_[[20.0, -20]], num_starts=2)
    assert result.converged
    assert_share(result.positions[:, 0] > 0, 0.5)
