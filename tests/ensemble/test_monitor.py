"""The named samplers are right, or say why not: unstable steps, jumps, rounding, stale memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rcadjax
from tests.helpers import evolve, normals, numpy_quadratic, quadratic, z_score

NAMED = [name for name in rcadjax.__all__ if name.endswith(("_o", "_u"))]


def second_moment(sampler, d, steps, count=4000):
    def draw(key):
        return 0.5 + jax.random.normal(key, (d,))

    return rcadjax.estimate(0, sampler, draw, lambda x: x[0] ** 2, count, steps)


def on_host(function):
    return rcadjax.host(lambda x: function(x.T), vectorized=True)


@pytest.mark.parametrize(
    ("sampler", "steps"),
    [
        (rcadjax.rcad_o(lambda x: quadratic(x / 0.5), 0.02), 50),
        (rcadjax.rcad_o(lambda x: quadratic(x / 1.0), 0.08), 200),
        (rcadjax.lmc_o(quadratic, 2.05), 200),
    ],
    ids=["the README's with an sd of 0.5", "rcad_o", "lmc_o"],
)
def test_an_unstable_step_is_flagged_while_it_is_finite(sampler, steps):
    with pytest.warns(RuntimeWarning, match="diverged.*lower `step_size`"):
        found = second_moment(sampler, 10, steps)
    assert found.num_diverged > 0 and np.isnan(found.mean)


def test_run_says_so_too_and_flags_under_jit():
    sampler = rcadjax.lmc_o(quadratic, 2.05)
    start = rcadjax.init(0, sampler, normals(20, 2))
    with pytest.warns(RuntimeWarning, match="20 of 20 particles diverged"):
        ensemble, _ = rcadjax.run(sampler, start, 200)
    assert np.isfinite(ensemble.position).all()
    ensemble, trace = jax.jit(lambda e: rcadjax.run(sampler, e, 200, jnp.sum, 50))(start)
    assert ensemble.diverged.all() and np.isnan(trace[-1])


def test_one_particle_learns_it_from_its_info():
    sampler = rcadjax.lmc_o(quadratic, 2.05)
    keys = jax.random.split(jax.random.key(0), 200)
    _, info = jax.lax.scan(lambda state, key: sampler.step(key, state), sampler.init([1, 1]), keys)
    assert info.diverged[-1] and not info.diverged[0]


def test_a_finite_wall_names_bounds():
    sampler = rcadjax.rcad_o(lambda x: jnp.where(x > 0, quadratic(x), -1e10), 0.01)
    with pytest.warns(RuntimeWarning, match="diverged.*`bounds`"):
        ensemble = evolve(sampler, abs(normals(4000)), 300)
    kept = ensemble.position[~ensemble.diverged]
    assert ensemble.diverged.any() and (kept > 0).all() and kept.max() < 6


@pytest.mark.optimised
def test_atoms_flung_across_a_flat_region():
    def lennard_jones(x):
        sixth = jnp.sum((x[0] - x[1]) ** 2) ** -3
        return -4 * (sixth**2 - sixth)

    start = np.random.default_rng(0).uniform(0, 4, (4000, 2, 2))
    with pytest.warns(RuntimeWarning, match="diverged"):
        ensemble = evolve(rcadjax.rcad_o(lennard_jones, 5e-5), start, 2000)
    assert abs(ensemble.position[~ensemble.diverged]).max() < 30
    apart = np.linalg.norm(start[:, 0] - start[:, 1], axis=1) > 0.8
    assert not ensemble.diverged[apart].any()


JUMPS = [lambda x: quadratic(x) + jnp.sum(x > 0), lambda x: quadratic(x) - 2.0 * (x[0] < 0)]


@pytest.mark.parametrize("logdensity", JUMPS)
@pytest.mark.optimised
def test_a_jump_names_sample(logdensity):
    with pytest.raises(ValueError, match="jumps.*rcadjax.sample"):
        second_moment(rcadjax.rcad_o(logdensity, 0.005), 4, 1000)


@pytest.mark.slow
def test_a_jump_under_jit_on_the_host_and_with_a_set_width():
    sampler, start = rcadjax.rcad_o(JUMPS[0], 0.005), normals(2000, 4)
    ensemble, trace = jax.jit(lambda e: rcadjax.run(sampler, e, 100, jnp.sum, 50))(
        rcadjax.init(0, sampler, start)
    )
    assert ensemble.diverged.all() and np.isnan(trace).all()
    model = on_host(lambda x: -0.5 * (x**2).sum(0) + (x > 0).sum(0))
    with pytest.raises(ValueError, match="jumps"):
        evolve(rcadjax.rcad_o(model, 0.005), start[:200], 100)
    x = evolve(rcadjax.rcad_o(JUMPS[0], 0.002, fd_step=0.1), start, 2000).position
    assert abs(np.mean(x > 0) - 0.731) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    "logdensity",
    [
        lambda x: -jnp.abs(x).sum(),
        lambda x: quadratic(x) - 5 * jax.nn.relu(x).sum(),
        lambda x: -jnp.log1p(x**2).sum(),
        lambda x: -5.5 * jnp.log1p(x @ x),
        lambda x: quadratic(x[0]) + quadratic(x[1:] * jnp.exp(-x[0] / 4)) - 9 * x[0] / 4,
    ],
    ids=["abs", "relu", "Cauchy", "multivariate Cauchy", "funnel"],
)
def test_kinks_and_heavy_tails_still_run(logdensity):
    assert not evolve(rcadjax.rcad_o(logdensity, 0.001), np.zeros((500, 10)), 10_000).diverged.any()


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMED)
@pytest.mark.parametrize("far", [10, 1])
def test_a_start_100_sds_away_still_runs_in_short_calls(name, far):
    sampler = getattr(rcadjax, name)(quadratic, 0.01)
    ensemble = rcadjax.init(0, sampler, np.tile(100.0 * (np.arange(10) < far), (1000, 1)))
    for steps in [1] * 40 + [2000]:
        ensemble, _ = rcadjax.run(sampler, ensemble, steps)
    assert abs(ensemble.position.mean()) < 0.05


@pytest.mark.optimised
def test_a_far_start_is_no_rounding_error():
    """Its value is as large as a constant that would be refused."""
    sampler = rcadjax.rcad_o(quadratic, 1e-4)
    sampler.init(np.full(1000, 100.0))
    assert not evolve(sampler, np.full((40, 1000), 100.0), 5).diverged.any()


@pytest.mark.parametrize(("centre", "sd", "h"), [(1000, 1e-3, 1e-10), (2459000, 0.1, 1e-3)])
def test_a_step_that_is_lost_to_rounding_names_float64(centre, sd, h):
    sampler = rcadjax.rcad_o(lambda x: quadratic((x - centre) / sd), h)
    start = np.full((50, 2), centre, np.float32)
    for call in (lambda: sampler.init(start[0]), lambda: evolve(sampler, start, 10)):
        with pytest.raises(ValueError, match="step is lost.*float64"):
            call()
    assert jax.jit(lambda x: evolve(sampler, x, 10))(start).diverged.all()


def test_a_constant_that_swamps_the_differences_names_float64():
    sampler = rcadjax.rcad_o(lambda x: quadratic(x) - 1e7, 0.01)
    for call in (lambda: sampler.init([0, 0]), lambda: evolve(sampler, normals(50, 2), 10)):
        with pytest.raises(ValueError, match="lost to rounding.*float64"):
            call()


@pytest.mark.slow
def test_noise_that_swamps_the_differences_names_fd_step():
    rng = np.random.default_rng(0)
    model = on_host(lambda x: 0.01 * rng.standard_normal(x.shape[1]) - 0.5 * (x**2).sum(0))
    with pytest.raises(ValueError, match="noise.*`fd_step`"):
        evolve(rcadjax.rcad_o(model, 0.05), normals(2000, 2), 100)
    x = evolve(rcadjax.rcad_o(model, 0.05, fd_step=0.2), normals(2000, 2), 100).position
    assert z_score(x**2, rcadjax.theory.stationary_variance("rcad_o", 2, 0.05)).max() < 4


def gaussian(mean, sd):
    return lambda x: quadratic((x - mean) / sd)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
@pytest.mark.parametrize(("mean", "sd"), [(0.0, 0.1), (-30.0, 1.0)])
def test_a_stale_memory_is_renewed(transform, mean, sd):
    old, new = (rcadjax.rcad_o(gaussian(*p), 0.002) for p in ((mean, sd), (0.0, 1.0)))
    ensemble = rcadjax.init(0, old, mean + sd * normals(500, 50))
    after = transform(lambda e: rcadjax.run(new, e, 50)[0])(ensemble)
    exact = 1 + (sd**2 - 1) * np.exp(-0.2)
    assert not after.diverged.any() and abs(after.position.var() / exact - 1) < 0.04


@pytest.mark.slow
def test_a_small_change_costs_two_evaluations_and_a_constant_is_none():
    ensemble = rcadjax.init(0, rcadjax.rcad_o(quadratic, 0.005), normals(200, 20))
    model = on_host(lambda x: 1e3 - 0.55 * (x**2).sum(0))
    rcadjax.run(rcadjax.rcad_o(model, 0.005), ensemble, 30)
    assert model.num_evaluations <= 200 * (2 * 30 + 2) + 1  # and one to audit the batch


@pytest.mark.slow
def test_under_vmap_a_memory_that_is_sound_costs_nothing():
    model = rcadjax.host(numpy_quadratic)
    ensemble = rcadjax.init(0, rcadjax.rcad_o(model, 0.005), normals(4, 20))
    before = model.num_evaluations
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf] * 3), ensemble)
    jax.block_until_ready(
        jax.vmap(lambda e: rcadjax.run(rcadjax.rcad_o(model, 0.005), e, 2))(batch)
    )
    assert model.num_evaluations - before == 3 * 4 * (2 * 2 + 2)


ROWS = normals(1000, 2)


def regression(truth):
    y = ROWS @ np.float32(truth)
    return lambda x: quadratic(y - ROWS.astype(jnp.bfloat16) @ x.astype(jnp.bfloat16))


@pytest.mark.slow
def test_the_difference_follows_the_narrowest_float():
    sampler = rcadjax.rcad_o(regression([0.4, -0.2]), 1e-5)
    x = evolve(sampler, np.tile([0.4, -0.2], (4000, 1)), 500).position
    assert z_score((x - x.mean(0)) ** 2, np.diag(np.linalg.inv(ROWS.T @ ROWS))).max() < 4
    with pytest.raises(ValueError, match="lost to rounding.*wider float"):
        evolve(rcadjax.rcad_o(regression([20, -10]), 1e-5), np.tile([20.0, -10], (100, 1)), 500)
