"""What a round believes of each component's mass."""

import numpy as np
import pytest

from rcadjax.posterior import round as rounds
from rcadjax.posterior.arrays import Random
from rcadjax.posterior.proposal import fitting
from rcadjax.posterior.proposal.memory import Points
from tests.posterior.proposal.test_fitting import WORK, gaussians
from tests.posterior.search.test_rule import begun

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as `sample` does


def swept(logdensity, mixture, u):
    target, search = begun(logdensity, [1.0, 1.0])
    state = rounds.begin(search.replace(mixture=mixture), Points(u, logdensity(u)), len(u))
    proposal = rounds.propose(state, Random(np.random.default_rng(0)))
    return target, rounds.settle(target, state, proposal, logdensity(proposal.u), len(u))[0]


def test_steps_from_stuck_particles_are_not_weighed_as_draws():
    """Half of the mass lies where nothing is proposed, and all the particles are there."""

    def logdensity(u):
        return np.logaddexp(-(u**2).sum(1) / 2, -(((u - 70) / 5) ** 2).sum(1) / 2 - np.log(25))

    mixture = gaussians(([0, 0], 1, 1)).replace(log_odds=np.array([-np.inf, 0]))
    memory = swept(logdensity, mixture, np.full((4000, 2), 70.0))[1].memory
    found = fitting._sampled_masses(memory, mixture.survey(memory.points.u).predicted)
    assert np.exp(found[1]) == pytest.approx(1, 0.1)


def test_copies_of_one_start_do_not_make_a_fit_look_exact():
    def logdensity(u):
        return -abs(u).sum(1) + 3 * np.cos(5 * u).sum(1)

    target, state = swept(logdensity, gaussians(([0, 0], 1, 1)), np.zeros((1000, 2)))
    assert np.mean(~state.particles.u.any(1)) > 0.8
    assert rounds.refit(target, state, WORK, np.False_).search.mixture.residual[1] > 0.5


def test_the_worst_fit_gets_more_of_the_proposals():
    mixture = gaussians(([0, 0], 1, 1), ([9, 0], 1, 1e-6), ([0, 9], 1, 1e-6))
    mixture = mixture.replace(residual=np.array([0, 0, 0, 5.0]))
    _, _, fitted, unfitted = np.exp(mixture.with_odds(mixture.shares, 0.03).log_odds)
    assert 0.005 < fitted < unfitted / 10
