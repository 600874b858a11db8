import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rcadjax
from experiments.efficiency import shapes
from rcadjax.posterior.adapt import learn, refit
from rcadjax.posterior.adapt.frames import hierarchy, product
from rcadjax.posterior.adapt.frames.base import Cloud, Gaussian
from tests.helpers import normals, quadratic


def test_three_hessians_give_the_axes_of_a_product():
    rng = np.random.default_rng(0)
    mixing = rng.standard_normal((40, 40))
    hessians = mixing * rng.gamma(2, size=(3, 1, 40)) @ mixing.T
    overlap = (product.shared_axes(hessians) @ mixing) ** 2
    assert (overlap.max(1) / overlap.sum(1)).min() > 0.98


def test_a_gaussian_needs_few_evaluations_and_no_fit():
    result = rcadjax.sample(0, quadratic, np.full(3, 100.0))
    assert result.converged
    assert result.num_evaluations < 7000
    assert not any(np.any(leaf) for leaf in jax.tree.leaves(result.sampler.warp))


def test_a_hierarchy_puts_its_governing_parameters_first():
    """The centre is parameter 2 and the log-width parameter 5, in any units."""
    u = normals(1000, 8, dtype=float)
    effects = [0, 1, 3, 4, 6, 7]
    u[:, effects] = u[:, 2:3] + np.exp(u[:, 5:6] / 2) * u[:, effects]
    units = np.logspace(-4, 4, 8)
    (start,) = hierarchy.FRAME.starts(Cloud(Gaussian(0 * units, np.diag(units)), u * units))
    assert set(np.abs(start.axes / units)[:2].argmax(1)) == {2, 5}


@pytest.mark.parametrize("curved", [False, True], ids=["skewed", "funnel"])
@pytest.mark.slow
def test_a_curved_frame_gives_way_if_it_was_not_needed(curved, monkeypatch):
    def adapted(problem, now, adapt=learn.adapt):
        return kept.append((problem, now := adapt(problem, now))) or now

    kept, funnel = [], shapes.funnel()
    monkeypatch.setattr(learn, "adapt", adapted)
    logdensity = funnel.logdensity if curved else lambda x: jnp.sum(x - jnp.exp(x))
    rcadjax.sample(0, logdensity, funnel.start, evaluation_time=1)
    problem, now = kept[-1]
    mode = now.modes[0].replace(family="hierarchy", stalled=True, next_trial=0)
    assert refit.is_curved(refit.refit(problem, now, mode, refit.of(now))) == curved
