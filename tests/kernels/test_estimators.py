import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rcadjax
from tests.helpers import evolve, normals, quadratic, z_score

D = 5
TARGET = rcadjax.targets.skewed(D)
X, STALE = normals(2, D) / 2
GRADIENT = -np.asarray(jax.grad(TARGET.logdensity)(X))


def wrong_surrogate(x):
    return -jnp.sum((x - 1) ** 2) - jnp.sum(jnp.sin(x))


def fluxes(sampler):
    """Many draws of one step's flux, from a state whose memory is out of date."""
    state = sampler.init(X)._replace(step=jnp.int32(1))
    if state.memory is not None:
        state = state._replace(memory=jnp.asarray(STALE))
    keys = jax.random.split(jax.random.key(0), 40_000)
    return np.asarray(jax.vmap(sampler.step, (0, None))(keys, state)[1].flux, np.float64)


def test_appendix_d_identities():
    """E F = grad f and E |F - grad f|^2 = (d - 1) |grad f - g|^2, over the d outcomes."""
    outcomes = np.unique(fluxes(rcadjax.rcad_o(TARGET.logdensity, 0.1)), axis=0)
    assert len(outcomes) == D
    np.testing.assert_allclose(outcomes.mean(0), GRADIENT, atol=1e-3)
    variance = np.sum((outcomes - GRADIENT) ** 2, axis=1).mean()
    np.testing.assert_allclose(variance, (D - 1) * np.sum((GRADIENT - STALE) ** 2), rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("rcd_o", {}),
        ("svrg_o", {}),
        ("spsa_o", {}),
        ("rcd_o", {"coordinates": [1, 2, 3, 4, 30]}),
        ("rcad_u", {"coordinates": [30, 2, 3, 4, 1]}),
        ("rcad_o", {"coordinates_per_step": 3}),
        ("rcd_u", {"coordinates_per_step": 2, "one_sided": True}),
        ("lmc_o", {"one_sided": True, "fd_step": 0.02}),
        ("rcad_o", {"surrogate": wrong_surrogate}),
        ("rcd_o", {"surrogate": wrong_surrogate}),
    ],
)
def test_the_flux_is_unbiased(name, options):
    found = fluxes(getattr(rcadjax, name)(TARGET.logdensity, 0.01, **options))
    error = found.std(0) / np.sqrt(len(found))
    np.testing.assert_array_less(np.abs(found.mean(0) - GRADIENT), 4 * error + 1e-3)


def test_weights_follow_the_lipschitz_constants():
    constants = np.array([1, 2, 3, 4, 30])
    chosen = fluxes(rcadjax.rcd_o(TARGET.logdensity, 0.01, coordinates=constants)) != 0
    assert np.all(z_score(chosen, constants / constants.sum()) < 4)


@pytest.mark.parametrize("count", [1, 2])
def test_in_turn_a_sweep_averages_to_the_gradient(count):
    sampler = rcadjax.rcd_o(
        TARGET.logdensity, 0.01, coordinates="cyclic", coordinates_per_step=count
    )
    state = sampler.init(X)
    sweep = [sampler.step(0, state._replace(step=jnp.int32(m)))[1].flux for m in range(D)]
    np.testing.assert_allclose(np.mean(sweep, axis=0), GRADIENT, atol=1e-3)


def test_in_turn_rcad_cancels_the_lag_of_its_memory():
    """Along a steady drift, the flux summed over a sweep is the gradient summed over it."""
    sampler = rcadjax.rcad_o(quadratic, 0.01, coordinates="cyclic")
    state, errors = sampler.init(np.zeros(D)), []
    for m in range(3 * D):
        state, info = sampler.step(0, state._replace(position=jnp.full(D, 0.1 * m)))
        errors.append(info.flux - 0.1 * m)
    assert np.abs(errors[-D:]).max() > 0.3
    np.testing.assert_allclose(np.sum(errors[-D:], axis=0), 0, atol=5e-3)


@pytest.mark.parametrize(
    ("name", "exact_as"),
    [("svrg_o", "svrg_o"), ("svrg_u", "svrg_u"), ("spsa_o", "rcd_o"), ("spsa_u", "rcd_u")],
)
@pytest.mark.optimised
def test_exact_gaussian_moments(name, exact_as):
    h, steps = 0.08, 103
    x = evolve(getattr(rcadjax, name)(quadratic, h), 0.5 + normals(30_000, 10), steps).position
    squares = np.mean(np.square(x), axis=1)
    exact, full = (
        rcadjax.theory.gaussian_moments(other, 10, h, steps, initial_mean=0.5).second_moment
        for other in (exact_as, "lmc" + name[-2:])
    )
    assert z_score(squares, exact) < 4 < z_score(squares, full)


def test_an_exact_surrogate_leaves_only_the_bias_of_lmc():
    x = evolve(rcadjax.rcd_o(quadratic, 0.1, surrogate=quadratic), normals(20_000, 10), 60).position
    assert z_score(np.mean(np.square(x), axis=1), 1 / (1 - 0.05)) < 4


@pytest.mark.slow
def test_a_wrong_surrogate_gives_the_right_moments():
    sampler = rcadjax.rcad_u(TARGET.logdensity, 0.01, surrogate=wrong_surrogate)
    x = evolve(sampler, np.zeros((10_000, D)), 2000).position
    assert np.all(z_score(x, TARGET.mean) < 4)
    assert np.all(z_score(x**2, TARGET.second_moment) < 4)


@pytest.mark.parametrize(
    ("name", "options", "first", "each"),
    [
        ("rcad_o", {}, 2 * D + 1, 2),
        ("rcad_u", {}, 2 * D + 1, 2),
        ("rcd_o", {}, 1, 2),
        ("rcd_u", {}, 1, 2),
        ("lmc_u", {}, 1, 2 * D),
        ("rcd_u", {"coordinates_per_step": 3, "one_sided": True}, 1, 4),
    ],
)
@pytest.mark.study
def test_evaluations_of_a_traced_model(name, options, first, each):
    seen = []

    @jax.custom_jvp
    def opaque(x):
        jax.debug.callback(lambda _: seen.append(1), x)
        return quadratic(x)

    opaque.defjvp(lambda *_: pytest.fail("the log-density was differentiated"))
    sampler = getattr(rcadjax, name)(opaque, 0.01, **options)
    ensemble = rcadjax.init(0, sampler, normals(3, D))
    jax.effects_barrier()
    assert len(seen) == 3 * first
    rcadjax.run(sampler, ensemble, 7)
    jax.effects_barrier()
    assert len(seen) == 3 * (first + 7 * each)
