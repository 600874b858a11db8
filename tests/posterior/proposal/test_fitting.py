import numpy as np
import pytest

from rcadjax.posterior import arrays
from rcadjax.posterior.proposal import fitting, newton, regression, transport
from rcadjax.posterior.proposal.memory import Memory, Points
from rcadjax.posterior.proposal.mixture import UNCURVED, Component, Mixture
from rcadjax.posterior.proposal.transport import Basis, Term
from tests.helpers import normals
from tests.posterior.proposal.test_maps import shaken

WORK = fitting.Work(rows=3072, moving=256, steps=16, trial_steps=8, trials=5)


@pytest.fixture(autouse=True)
def _as_in_sample():
    with np.errstate(all="ignore"):
        yield


def density(basis, theta, y):
    return transport.inverse(basis, theta, y).log_density


def descended(basis, y, values, drawn, free=~Term.MIXING, theta=0, steps=16):
    data = regression.Data(y, values, np.ones(len(values), bool), drawn, 1.0)
    last = newton.descend(basis, theta + np.zeros(len(basis.terms)), data, int(free), steps, 256)
    return last.theta, regression.misfit(data, last.fitted)[1]


def test_a_few_steps_recover_a_map_from_its_values():
    basis, y, drawn = Basis(2, 1), normals(2, 768, dtype=float), np.arange(768) < 256
    values = density(basis, shaken(basis, 0.2), y) + 17
    assert descended(basis, y, values, drawn, Term.SCALE)[1] > 0.1
    assert descended(basis, y, values, drawn)[1] < 0.02


def test_a_fit_beside_a_wall_does_not_stall():
    """The target is half a normal, centred one standard deviation from the map's each way."""
    y = normals(2, 512, dtype=float)
    values = np.where(y[0] > -1, -((y + 1) ** 2).sum(0) / 2, -np.inf)
    assert descended(Basis(2, 1), y, values, np.isfinite(values) & (np.arange(512) < 256))[1] < 0.1


def neck(basis, slope):
    """y2 lies within exp(2 y1) of slope y0."""
    theta = np.zeros(len(basis.terms))
    # Of each kind there are three terms: 0 to 1, 0 to 2, and 1 to 2.
    theta[basis.terms == Term.LINEAR] = 0, 2 * slope, 0
    theta[basis.terms == Term.WIDENING] = 0, 0, 4
    theta[basis.terms == Term.PULL] = 0, 0, 0, 0, 0, -15
    return theta


def test_a_sparse_fit_puts_a_ridge_right_far_beyond_its_data():
    basis, z = Basis(3, 13), normals(3, 3072, dtype=float)
    true, rough = neck(basis, 1.0), neck(basis, 0.98)
    y = np.hstack([transport.forward(basis, true, z[:, :256]), transport.forward(basis, rough, z)])
    values, drawn, fitted = density(basis, true, y) + 7, np.arange(y.shape[1]) < 256, rough
    for free in (fitting._QUADRATIC, fitting._CURVED):
        fitted, _ = descended(basis, y, values, drawn, free, fitted)
    deep = transport.forward(basis, true, np.where([[False], [True], [False]], -4, z))
    before, after = (
        np.median(np.abs(density(basis, one, deep) - density(basis, true, deep)))
        for one in (rough, fitted)
    )
    assert before > 100
    assert after < 1
    assert not fitted[basis.terms & free == 0].any()


def gaussians(*parts):
    """From a centre, an sd and a mass for each, after the wide one."""
    wide = Component.gaussian(Basis(2, 1), np.zeros(2), 10 * np.eye(2))
    mixture = Mixture.of(wide.replace(log_odds=np.zeros(())))
    for centre, sd, mass in parts:
        new = Component.gaussian(wide.basis, np.array(centre, float), sd * np.eye(2))
        mixture = mixture.adding(new.replace(log_mass=np.log(mass), residual=np.ones(())))
    return mixture


def drawn(true, source, rng):
    labels = rng.choice(len(source), 1000, p=source.shares)
    u = source.place(rng.standard_normal((2, 1000)), labels)
    values, own = (arrays.log_sum(one.survey(u).predicted) for one in (true, source))
    return Memory(Points(u, values), own - source.log_total)


def refitted(true, mixture, rounds):
    rng = np.random.default_rng(0)
    for _ in range(rounds):
        particles, memory = drawn(true, true, rng).points, drawn(true, mixture, rng)
        mixture = fitting.refit(mixture, particles, memory, WORK, np.False_)
    return mixture


def test_old_proposals_are_weighed_by_the_mixture_that_drew_them():
    """Today's is so narrow that its own weights would put the mass at over e^100."""
    true, old = gaussians(([0, 0], 1, 3)), gaussians(([0, 0], 1.5, 1))
    memory, today = drawn(true, old, np.random.default_rng(0)), gaussians(([0, 0], 0.1, 1))
    survey = today.survey(memory.points.u)
    assert (memory.points.values - arrays.log_sum(survey.proposed[1:])).max() > 100
    assert np.exp(fitting._sampled_masses(memory, survey.predicted)[1]) == pytest.approx(3, 0.1)


def test_overlapping_components_come_to_predict_the_target_together():
    true = gaussians(([0, 0], 0.3, 0.7), ([1, 0], 3.0, 0.3))
    first = gaussians(([0.1, 0], 0.4, 0.5), ([0, 1], 2.0, 0.5))
    found, u = refitted(true, first, 6), true.place(normals(2, 1000), 1 + np.arange(1000) % 2)
    exact, before, after = (arrays.log_sum(one.survey(u).predicted) for one in (true, first, found))
    assert abs(before - exact).mean() > 0.4
    assert abs(after - exact).mean() < 0.05
    assert (found.terms == UNCURVED).all()


def test_a_component_with_no_points_keeps_its_map():
    true, mixture = gaussians(([0, 0], 1, 1)), gaussians(([0, 0], 1, 1), ([50, 0], 1, 1e-9))
    found = refitted(true, mixture, 1)
    assert found.log_mass[2] == mixture.log_mass[2] and not found.theta[2].any()
