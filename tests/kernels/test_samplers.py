import blackjax
import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rcadjax
from rcadjax import targets
from tests.helpers import SIX, evolve, normals, quadratic, reference_rows, z_score

ROWS = [row for row in reference_rows() if row[1] <= 10]


@pytest.mark.parametrize("noise", ["gaussian", "binary"])
@pytest.mark.parametrize("name", SIX)
@pytest.mark.study
def test_stationary_variance(name, noise):
    count = 1024 if name.startswith("lmc") else 4096  # its steps cost d times as much
    for _, d, h, precision, gamma, variance in (row for row in ROWS if row[0] == name):
        options = {"gamma": gamma} if name.endswith("u") else {}
        logdensity = targets.gaussian(d, precision).logdensity
        sampler = getattr(rcadjax, name)(logdensity, h, noise=noise, **options)
        ensemble, squares = rcadjax.init(0, sampler, normals(count, d) / precision**0.5), []
        for _ in range(60):
            ensemble, _ = rcadjax.run(sampler, ensemble, 40)
            squares.append(np.mean(np.square(ensemble.position), axis=1))
        each = np.mean(squares[20:], axis=0)
        assert z_score(each, variance) < 4
        if name.startswith("rcad") and d > 1:  # the same test must reject RCD
            rcd = next(r[-1] for r in ROWS if r[:3] == (name.replace("rcad", "rcd"), d, h))
            assert z_score(each, rcd) > 4


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["gaussian", "binary"])
@pytest.mark.parametrize("name", SIX)
def test_skewed_correlated_target(name, noise):
    """The step is short enough for the bias to lie well under the standard error."""
    target = targets.skewed(3)
    h, time = (0.002, 7) if name.endswith("o") else (0.004, 14)
    sampler = getattr(rcadjax, name)(target.logdensity, h, noise=noise)
    x = evolve(sampler, np.zeros((4000, 3)), round(time / h)).position - target.mean
    assert np.all(z_score(x, 0) < 4)
    assert np.all(z_score(x**2, target.variance) < 4)
    assert z_score(x[:, 0] * x[:, 1], 0.5 * target.variance[0]) < 4
    third = -0.404114  # polygamma(2, 2)
    assert z_score(x[:, 0] ** 3, third) < 4 < z_score(x[:, 0] ** 3, 0)


@pytest.mark.parametrize("name", [*SIX, "svrg_u", "spsa_o"])
def test_blackjax_drives_it(x64, strict, name):
    sampler = getattr(rcadjax, name)(quadratic, 0.05)
    position = {"a": np.zeros(2, np.float32), "b": 1}
    final, (states, info) = blackjax.util.run_inference_algorithm(
        jax.random.key(0), sampler, 20_000, initial_position=position
    )
    chex.assert_trees_all_equal_shapes_and_dtypes(final, sampler.init(position))
    assert final.position["b"].dtype == np.float32
    assert not info.diverged.any()
    exact = rcadjax.theory.stationary_variance(name.replace("spsa", "rcd"), 3, 0.05)
    assert z_score(np.square(states.position["a"]).reshape(25, -1).mean(1), exact) < 4


def test_a_key_draws_the_velocity_and_none_rests():
    sampler = rcadjax.rcad_u(quadratic, 0.1, gamma=4.0)
    assert not sampler.init([1, 2]).velocity.any()
    assert z_score(rcadjax.init(0, sampler, np.zeros((9999, 1))).velocity ** 2, 4) < 4


def test_a_schedule_follows_the_step_count_across_calls():
    schedule = optax.piecewise_constant_schedule(0.1, {5: 0.5})
    scheduled = rcadjax.rcad_u(quadratic, schedule, fd_step=0.1)
    found, _ = rcadjax.run(scheduled, evolve(scheduled, normals(4, 3), 3), 7)
    expected = evolve(rcadjax.rcad_u(quadratic, 0.1, fd_step=0.1), normals(4, 3), 5)
    expected, _ = rcadjax.run(rcadjax.rcad_u(quadratic, 0.05, fd_step=0.1), expected, 5)
    np.testing.assert_allclose(found.position, expected.position, atol=1e-5)


def test_a_schedule_may_start_at_zero():
    sampler = rcadjax.rcad_u(quadratic, optax.linear_schedule(0.0, 0.1, 5))
    assert not evolve(sampler, np.zeros((4, 3)), 10).diverged.any()


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        *(("step_size", value) for value in (0, -0.1, np.nan, np.inf, "big", jnp.ones(2))),
        ("step_size", lambda _: -1.0),
        ("gamma", 0),
        ("fd_step", -1),
        ("noise", "pink"),
        ("friction", np.nan),
        ("integrator", "euler"),
        ("coordinates", "sorted"),
        ("coordinates", [1, -1]),
        ("coordinates", [1, 2, 3]),
        ("coordinates_per_step", 3),
        ("surrogate", 3),
        ("surrogate", np.linalg.norm),
        ("logdensity", None),
    ],
)
def test_bad_arguments_are_named(argument, value):
    with pytest.raises((TypeError, ValueError), match=argument):
        rcadjax.rcad_u(**{"logdensity": quadratic, "step_size": 0.1, argument: value}).init([0, 0])


def test_no_two_samplers_could_share_a_compiled_program():
    samplers = [getattr(rcadjax, name)(quadratic, 0.1) for name in [*SIX, "spsa_o", "spsa_u"]]
    trees = [jax.tree.structure((one.estimator, one.dynamics)) for one in samplers]
    assert all(sum(tree == other for other in trees) == 1 for tree in trees)
