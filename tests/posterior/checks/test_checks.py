"""With the mixture held wrong on purpose, the checks must not pass until the ensemble is right."""

import jax.numpy as jnp
import numpy as np
import pytest

import rcadjax
from rcadjax.density.bounds import Bounds
from rcadjax.posterior import round as rounds
from rcadjax.posterior.arrays import Random
from rcadjax.posterior.checks import mixing, tails
from rcadjax.posterior.proposal.memory import Points
from rcadjax.posterior.proposal.mixture import Component, Mixture
from rcadjax.posterior.proposal.transport import Basis
from rcadjax.posterior.search.state import Search, Target
from tests.helpers import normals

START = normals(1000, 3, dtype=float)


@np.errstate(all="ignore")
def history(scale, tail, start):
    """Sweeps from N(0, I), on N(0, scale^2) with a share `tail` of N(7, 0.5^2) in x0."""

    def logdensity(u):
        far = np.log(2 * tail) - ((u[:, 0] - 7) / 0.5) ** 2 / 2
        return np.logaddexp(-((u[:, 0] / scale) ** 2) / 2, far) - (u[:, 1:] ** 2).sum(1) / 2

    normal = Component.gaussian(Basis(3, 1), np.zeros(3), np.eye(3))
    mixture = Mixture.of(normal.replace(log_mass=np.zeros(()), log_odds=np.zeros(())))
    target = Target(logdensity, None, Bounds((-np.inf,) * 3, (np.inf,) * 3), None, None, 0, 0.02)
    particles, random = Points(start, logdensity(start)), Random(np.random.default_rng(0))
    state, found = (
        rounds.begin(Search(mixture, None, None, 0, 0, 0, 0), particles, 1000),
        [],
    )
    for _ in range(40):
        proposal = rounds.propose(state, random)
        state, _ = rounds.settle(target, state, proposal, logdensity(proposal.u), 1000)
        passed = mixing.renewal(state.window, state.odds[0], 0.02).sweeps_left == 0
        found.append(
            (passed, state.particles.u[:, 0].std(), tails.shortfall(state.window)[0], state.window)
        )
    return map(np.array, zip(*found, strict=True))


def forgetting(windows):
    last, earlier = windows[[39, 19]]
    return mixing.forgetting(last.replace(earlier_sums=earlier.sums, earlier_sweeps=earlier.sweeps))


def test_a_mixture_that_fits_passes_soon():
    passed, _, doubt, windows = history(1.0, 0.0, 0 * START)
    assert passed.argmax() in range(2, 6)
    assert doubt[-1] == 0
    found = forgetting(windows)
    assert found.memory[1:].max() < mixing.MOST_MEMORY
    assert found.drift.max() < 0.02
    assert not found.strays.any()


@pytest.mark.parametrize(("scale", "tail", "sd"), [(3.0, 0.0, 3.0), (1.0, 0.02, 1.39)])
def test_a_narrow_fit_or_a_missing_tail_does_not_pass_while_the_sd_is_short(scale, tail, sd):
    passed, spread, _, _ = history(scale, tail, START)
    short = spread < 0.93 * sd
    assert short[:3].all()
    assert not passed[short].any()


def test_a_tail_that_the_mixture_has_and_the_target_lacks_raises_doubt():
    _, _, doubt, _ = history(0.5, 0.0, START / 2)
    assert doubt[-1] > 0.1


def test_a_few_stuck_particles_are_seen():
    start = START.copy()
    start[:3, 0] = 30
    passed, _, _, windows = history(12.0, 0.0, start)
    assert not passed.any()
    assert forgetting(windows).strays.any()


def test_weights_cannot_pass_an_ensemble_that_is_plainly_drifting(monkeypatch):
    """The first Gaussian is far narrower than this box, and its weights show nothing amiss."""
    monkeypatch.setattr("rcadjax.posterior.learning._is_worth_waiting", lambda *_: True)

    def box(x):
        return jnp.where(jnp.all((x > 0) & (x < np.r_[1, 50])), 0, -jnp.inf)

    with pytest.warns(UserWarning, match="not converged"):
        rcadjax.sample(0, box, np.array([0.2, 0.5]), max_evaluations=80_000, num_starts=1)
