import math

import mpmath
import numpy as np
import pytest

import rcadjax
from experiments.paper import published
from rcadjax import theory
from tests.helpers import SIX, evolve, normals, reference_rows, z_score

CONSTANTS = {"convexity": 0.5, "lipschitz": 2.0, "initial_distance": 3.0}


def test_reference_variances():
    for name, d, h, precision, gamma, variance in reference_rows():
        found = theory.stationary_variance(name, d, h, precision=precision, gamma=gamma)
        assert found == pytest.approx(variance, abs=1e-6)


def test_the_thirty_published_points():
    scores = []
    for name in ("rcd_o", "rcd_u", "rcad_o", "rcad_u"):
        for inverse, error in published.FIGURE_1[name].items():
            variance = theory.stationary_variance(name, 1000, 1 / inverse)
            scores.append(
                (error - (variance - 1)) / (variance * math.sqrt(2 / published.PARTICLES))
            )
    assert len(scores) == 30
    assert np.abs(scores).max() < 3


@pytest.mark.parametrize("name", SIX)
@pytest.mark.slow
def test_transient_moments_match_simulation(name):
    precision, options = np.array([0.5, 1, 3]), {"gamma": 0.7} if name.endswith("u") else {}
    sampler = getattr(rcadjax, name)(
        rcadjax.targets.gaussian(3, precision).logdensity, 0.08, **options
    )
    ensemble = evolve(sampler, 2 + 0.5 * normals(50_000, 3), 9)
    exact = theory.gaussian_moments(
        name, 3, 0.08, 9, precision=precision, initial_mean=2, initial_variance=0.25, **options
    )
    x, v = ensemble.position, ensemble.velocity
    for found, expected in zip(
        (x, x**2) + (() if v is None else (v, v**2, x * v)), exact, strict=False
    ):
        assert np.all(z_score(found, expected) < 4)


@pytest.mark.parametrize(
    ("name", "hd"), [("rcd_o", 2), ("rcad_o", 0.62), ("rcd_u", 4), ("rcad_u", 1.5)]
)
def test_the_critical_step(name, hd):
    h = theory.critical_step_size(name, 1000)
    assert 1000 * h == pytest.approx(hd, rel=0.011)
    assert theory.stationary_variance(name, 1000, 0.999 * h) < math.inf
    assert theory.stationary_variance(name, 1000, 1.001 * h) == math.inf
    assert theory.gaussian_moments(name, 1000, 2 * h, 10**9).second_moment == math.inf


def test_billions_of_tiny_steps_keep_their_precision():
    d, h, steps = 2000, 1e-10, 5 * 10**10
    with mpmath.workdps(60):
        factor = 1 - 2 * mpmath.mpf(h) + d * mpmath.mpf(h) ** 2
        limit = 2 * h / (1 - factor)
        excess = float(limit + (1 - limit) * factor**steps - 1)
    found = theory.gaussian_moments("rcd_o", d, h, steps).second_moment - 1
    assert found == pytest.approx(excess, rel=1e-6)


def test_bounds_are_the_papers_formulas():
    lower = theory.rcd_u_lower_bound(2500, 1e-10, 10**10)
    assert lower.value == pytest.approx(math.exp(-2) * 50 / 1024 + 125_000e-10 / 2304)
    over = theory.rcad_o_bound(4, 1e-4, 80_000, hessian_lipschitz=1.0, **CONSTANTS)
    assert over.transient == pytest.approx(3 * math.sqrt(17 / 16) / math.e)
    assert over.floor == pytest.approx(2e-4 * math.sqrt(64 * 616 + 16 * (4 + 320 + 8)))
    under = theory.rcad_u_bound(4, 1e-6, 32 * 10**6, **CONSTANTS)
    assert under.transient == pytest.approx(12 * math.sqrt(2) / math.e)
    assert under.floor == pytest.approx(600e-9 * 512**0.5 + 200e-6 * 32**0.5 + 350e-15 * 8)
    assert (lower.applies, over.applies, under.applies) == (True, True, True)


@pytest.mark.parametrize(
    ("call", "condition"),
    [
        (lambda: theory.rcd_u_lower_bound(1000, 1e-12, 1), "d > 1872"),
        (lambda: theory.rcd_u_lower_bound(2000, 1e-4, 1), "1440"),
        (lambda: theory.rcad_o_bound(4, 0.1, 1, hessian_lipschitz=0, **CONSTANTS), "9d"),
        (lambda: theory.rcad_u_bound(4, 1e-6, 1, fd_step=1e-3, **CONSTANTS), "eta"),
        (lambda: theory.rcad_u_bound(4, 1e-6, 1, gamma=1.0, **CONSTANTS), "gamma"),
    ],
)
def test_outside_its_conditions_a_bound_says_so(call, condition):
    with pytest.warns(UserWarning, match=condition):
        assert not call().applies


@pytest.mark.parametrize("accuracy", [1e-3, 0.1, 30])
@pytest.mark.parametrize("d", [1, 1000])
def test_recipes_meet_their_theorems(accuracy, d):
    for recipe, bound, extra in (
        (theory.rcad_o_recipe, theory.rcad_o_bound, {"hessian_lipschitz": 1.0}),
        (theory.rcad_u_recipe, theory.rcad_u_bound, {"constant": 50.0}),
    ):
        h, steps, eta = recipe(accuracy, d, **CONSTANTS, **extra)
        found = bound(d, h, steps, fd_step=eta, **CONSTANTS, **extra)
        assert found.applies
        assert found.value <= accuracy * (1 + 1e-12)
