"""What the search takes for a mode where no valley parts it from a peak."""

import numpy as np
import pytest

import rcadjax
from rcadjax.density import axes as linear
from rcadjax.posterior.adapt import begin
from rcadjax.posterior.search import novelty, peaks, plateaus

SEEDS = range(3)


@pytest.fixture
def search(monkeypatch):
    """The problem and the finished search, with no sweep."""

    class Finished(Exception):
        pass

    def stop(*found):
        raise Finished(*found)

    def run(seed, logdensity, start, bounds=None):
        with pytest.raises(Finished) as finished:
            rcadjax.sample(seed, rcadjax.host(logdensity, True), start, bounds=bounds)
        return finished.value.args

    monkeypatch.setattr(begin, "begin", stop)
    return run


def log_normal(x, sd=1.0):
    return -((x / sd) ** 2 / 2 + np.log(sd * (2 * np.pi) ** 0.5)).sum(1)


def on_a_floor(x, wide, place):
    """A fifth of the mass is flat over (-5, 5) in the first few coordinates."""
    peak = np.log(0.8) + log_normal(x[:, :wide] - place, 0.03)
    return np.logaddexp(peak, np.log(0.2 / 10**wide)) + log_normal(x[:, wide:])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("d", "wide", "place"), [(6, 2, 0), (10, 1, 3), (14, 4, 0)])
def test_a_plateau_is_a_mode_wherever_its_peak_stands(search, d, wide, place, seed):
    _, found = search(seed, lambda x: on_a_floor(x, wide, place), np.full(d, place + 0.01), (-5, 5))
    widths = linear.spread(peaks.massive(found.peaks)[1].axes)
    # The sds of a uniform draw's logit, and of a standard normal's in this box.
    np.testing.assert_allclose(
        np.log(widths / np.where(np.arange(d) < wide, 1.8, 0.4)), 0, atol=0.7
    )


def cauchy(x):
    return log_normal(x[:, 1:]) - np.log1p(x[:, 0] ** 2)


def bent(x):
    return log_normal(x[:, ::2], 2) + log_normal(x[:, 1::2] - x[:, ::2] ** 2, 0.5)


def piled(x):
    return log_normal(x + 3)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("model", "bounds"), [(cauchy, None), (bent, None), (piled, (0, 20))])
def test_a_tail_or_a_ridge_is_not(search, model, bounds, seed):
    _, found = search(seed, model, np.ones(10), bounds)
    assert len(peaks.massive(found.peaks)) == 1


def test_another_peak_on_a_known_plateau_is_new(search):
    """No valley lies between it and the plateau's top. It is too narrow for a climb to meet."""
    place = np.r_[-1.0, 1.0, np.zeros(8)]

    def logdensity(x):
        second = np.log(2e-4) + log_normal(x[:, :2] - place[:2], 1e-3) + log_normal(x[:, 2:])
        return np.logaddexp(on_a_floor(x, 2, 3), second)

    problem, found = search(0, logdensity, np.full(10, 3.0), (-5, 5))
    u = problem.bounds.unconstrain(np.array([place, -place]), np)
    assert len(peaks.massive(found.peaks)) == 2
    assert novelty.is_new(problem, found, u, problem.evaluate(u)).tolist() == [True, False]


def test_a_point_within_an_sd_of_a_plateaus_centre(search):
    """Such as a second, lower maximum. The way from it to that centre has no stations."""
    problem, found = search(0, log_normal, np.zeros(2))
    assert not plateaus._has_shoulder(problem, found, found.peaks[0].centre + 0.1)
