"""The steps of a search, each on a mixture that is made by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rcadjax.density.bounds import Bounds
from rcadjax.posterior.arrays import Random
from rcadjax.posterior.proposal.memory import Points
from rcadjax.posterior.proposal.mixture import Component
from rcadjax.posterior.proposal.transport import Basis
from rcadjax.posterior.search import multistart, probes, rule, valleys
from rcadjax.posterior.search.state import Leads, Target

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as `sample` does


def begun(logdensity, sds, side=np.inf):
    """With one Gaussian at the origin, where the start is too."""
    d = len(sds)
    bounds, prior = Bounds((-side,) * d, (side,) * d), np.full((2, d), np.nan)
    target = Target(logdensity, logdensity, bounds, np.zeros((1, d)), prior, 1e-16, 0.02)
    search = rule.begin(target, Basis(d, 1), 0)
    own = Component.gaussian(search.mixture.basis, np.zeros(d), np.diag(sds))
    mixture = search.mixture.adding(own.replace(log_mass=own.log_volume))
    return target, search.replace(mixture=mixture)


@pytest.mark.parametrize(("depth", "expected"), [(15, True), (1, False)])
def test_ends_on_the_known_peak_do_not_hide_the_valleys_to_the_rest(depth, expected):
    def comb(u):
        return depth * (np.cos(2 * np.pi * u[:, 0]) - 1) - abs(u[:, 0]) / 100

    target, search = begun(comb, [0.04])
    u = np.r_[np.arange(6) / 1000, np.arange(1, 61)][:, None]
    yes = np.ones(len(u), bool)
    leads = Leads.blank(u).replace(values=comb(u), widths=0 * u + 1e-4, is_end=yes, is_apart=yes)
    assert valleys.is_still_finding(target, search.replace(leads=leads, num_groups=66)) == expected


def test_a_scan_follows_a_tail_that_is_far_too_faint_to_stand_out():
    """In three flat coordinates, where few scans would land within the peak itself."""

    def peak(x):
        return 15 - (((x[:, 1:] - [1, -1.2, 0.8]) / 0.05) ** 2).sum(1) / 2

    def logdensity(u):
        x, log_jacobian = target.bounds.constrain(u, np)
        return np.logaddexp(0, peak(x)) - x[:, 0] ** 2 / 2 + log_jacobian

    target, search = begun(logdensity, [0.15, 1.5, 1.5, 1.5], side=12.0)
    scans = [
        probes.scanned(target, search, Random(np.random.default_rng(i)), 1024) for i in range(100)
    ]
    seen = np.array([peak(target.bounds.constrain(scan.u, np)[0]) > 1.5 for scan in scans])
    missed_at_first, missed = (np.mean(~seen[:, :count].any(1)) for count in (896, 1024))
    assert missed < missed_at_first / 3
    assert not any(scan.u[:, 0].any() for scan in scans)


def test_nothing_is_scanned_without_a_plateau():
    target, search = begun(None, [0.01, 0.3], side=10.0)
    assert not len(probes.scanned(target, search, Random(np.random.default_rng(0)), 1024).u)


def test_under_a_trace_those_rows_are_draws_from_the_prior():
    target, search = begun(lambda u: u[:, 0], [0.01, 0.3], side=10.0)

    @jax.jit
    def scan(search, root):
        return probes.scanned(target, search, Random(root, np.float32), 4096).u

    u = scan(search, jnp.arange(2, dtype=np.uint32))
    np.testing.assert_allclose(u.std(0), np.diag(search.mixture.axes[0]), rtol=0.05)


def test_the_lowest_climb_goes_on_while_it_gains_quickly():
    """The others rise along ridges that have no top, and would take every place."""

    def logdensity(u):
        x, y = u.T
        return np.where(y > 50, -(x**4) - (y - 100) ** 2, -1 / np.log(2 + x**2) - y**2)

    target, search = begun(logdensity, [1.0, 1.0])
    u = np.array([[5.0, 0], [6, 0], [7, 0], [1000, 100]])
    leads = multistart.run(target, search, Points(u, logdensity(u)), 30).leads
    assert leads.is_end[3]
    np.testing.assert_allclose(leads.u[3], [0, 100], atol=2)
