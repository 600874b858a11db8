"""Curved and high-dimensional targets, within the evaluations that the manual promises."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ortho_group

import rcadjax
from experiments import reliability
from experiments.efficiency import shapes
from tests.helpers import assert_moments, evolve

pytestmark = pytest.mark.study


@pytest.mark.parametrize(
    "name", ["schools", "centred-schools", "banana", "funnel", "heavy", "logistic"]
)
def test_right_and_converged_within_the_budget(name):
    (row,) = reliability.main(["--targets", name, "--seeds", "3"])
    assert (row["converged"], row["wrong"]) == (3, 0)
    assert row["evaluations"] <= 50_000


def test_a_banana_along_no_parameter():
    banana, rotation = shapes.banana(), ortho_group.rvs(8, random_state=0)
    result = rcadjax.sample(0, lambda x: banana.logdensity(rotation @ x), banana.start)
    assert result.converged
    assert banana.errors(result.positions @ rotation.T).score < reliability.WRONG
    assert result.num_evaluations < 100_000


def test_a_flow_is_saved_resumed_and_run(tmp_path):
    funnel = shapes.funnel()
    whole = rcadjax.sample(0, funnel.logdensity, funnel.start)
    budget = whole.num_warmup_evaluations + 1000
    with pytest.warns(UserWarning, match="max_evaluations"):
        rcadjax.sample(
            0, funnel.logdensity, funnel.start, checkpoint=tmp_path, max_evaluations=budget
        )
    resumed = rcadjax.sample(0, funnel.logdensity, funnel.start, checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.draws, whole.draws)
    assert resumed.sampler.warp.flow is not None
    x = np.asarray(evolve(resumed.sampler, resumed.positions, 10).position)
    assert abs(np.corrcoef(x[:, 0], whole.positions[:, 0])[0, 1]) < 0.13
    assert funnel.errors(x).score < reliability.WRONG


def test_a_rotated_product_in_high_dimension_trains_no_network():
    target, rotation = rcadjax.targets.skewed(200), ortho_group.rvs(200, random_state=0)
    result = rcadjax.sample(
        0, lambda x: target.logdensity(rotation @ x), np.zeros(200), num_draws=10
    )
    variance = np.mean((result.draws @ rotation.T - target.mean) ** 2 / target.variance)
    assert result.converged
    assert variance == pytest.approx(1, abs=0.01)
    assert result.num_evaluations < 300_000
    assert result.sampler.warp.flow is None


def spikes(x):
    """Gamma variables of shape 0.3, in logarithms: far from any Gaussian."""
    return jnp.sum(0.3 * x - jnp.exp(x))


def test_a_surrogate_is_taken_up_where_it_pays():
    result = rcadjax.sample(
        0, spikes, np.zeros(20), num_draws=5, surrogate=lambda x: 1.02 * spikes(x)
    )
    assert_moments(result, -3.5025, 12.2454**0.5)


def test_differences_are_taken_up_where_moves_without_them_are_dear(monkeypatch):
    """With fits switched off, pCN crawls on this target, and trajectories are measured cheaper."""
    monkeypatch.setattr(
        "rcadjax.inference.growth.refit",
        lambda _, run: run.with_learning(level=3, exhausted=True, residual=0.0),
    )
    monkeypatch.setattr("rcadjax.inference.growth._WITHOUT_NETWORK", np.inf)

    def narrow_ring(x):
        return -0.5 * ((jnp.linalg.norm(x) - 1) / 0.02) ** 2

    result = rcadjax.sample(0, narrow_ring, np.ones(2), 256)
    assert_moments(result, 0, 0.5**0.5)
