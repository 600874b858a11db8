"""A small `max_evaluations` buys the best answer that it can."""

import numpy as np
import pytest

import rcadjax
from tests.helpers import assert_moments, z_score


def go(budget, logdensity=lambda x: -0.5 * np.sum((x - 3) ** 2, 1), **options):
    seen = []
    model = rcadjax.host(lambda x: seen.append(logdensity(x)) or seen[-1], vectorized=True)
    with pytest.warns(UserWarning, match="max_evaluations"):
        result = rcadjax.sample(
            0, model, np.zeros(6), bounds=(-10, 10), max_evaluations=budget, **options
        )
    assert result.num_evaluations == len(np.concatenate(seen)) <= budget
    return result, np.concatenate(seen).max()


@pytest.mark.parametrize("budget", [500, 1000, 2000])
def test_too_few_for_the_checks(budget):
    result, highest = go(budget)
    assert not result.converged
    assert result.best_logdensity == highest == -0.5 * np.sum((result.best - 3) ** 2)
    assert len(np.unique(result.positions[:, 0])) == 1000
    np.testing.assert_allclose(result.positions.mean(0), 3, atol=0.3)
    np.testing.assert_allclose(result.positions.std(0), 1, atol=0.2)


@pytest.mark.parametrize("budget", [5000, 6000, 7500])
def test_enough_for_the_checks_but_not_for_the_whole_search(budget):
    result, _ = go(budget)
    assert_moments(result, 3, 1)
    assert "small search" in result.message


@pytest.mark.parametrize("budget", [5000, 6000, 7000])
@pytest.mark.slow
def test_a_search_that_is_cut_short_among_modes_has_not_converged(budget):
    def two(x):
        return np.logaddexp(*(-0.5 * np.sum((x - centre) ** 2, 1) for centre in (3, -3)))

    result, _ = go(budget, two)
    assert not result.converged or z_score(result.positions[:, 0] > 0, 0.5) < 4


def test_a_search_that_would_go_on_ends_at_about_half_the_budget(monkeypatch):
    def stop(problem, search):
        raise KeyboardInterrupt(search.objection)

    monkeypatch.setattr("rcadjax.posterior.adapt.begin.begin", stop)
    model = rcadjax.host(lambda x: np.sum(1.5 * np.cos(3 * x) - x**2 / 8, 1), vectorized=True)
    with pytest.raises(KeyboardInterrupt, match="still finding more"):
        rcadjax.sample(0, model, np.ones(20), max_evaluations=100_000)
    assert 50_000 <= model.num_evaluations < 70_000
