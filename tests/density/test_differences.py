import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rcadjax
from rcadjax import targets
from rcadjax.density.bounds import Bounds
from tests.helpers import normals, quadratic


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 2e-3), (np.float64, 2e-9)])
def test_default_step_on_the_papers_gaussian(x64, dtype, error):
    x = normals(1000, dtype=dtype)
    memory = rcadjax.rcad_o(quadratic, 2e-4).init(x).memory
    assert np.sqrt(np.mean((memory - x) ** 2)) < error


@pytest.mark.parametrize(("scale", "centre"), [(1e-5, 0), (1, 0), (1e5, 0), (1, 1e4)])
def test_default_step_follows_the_scale_of_x(scale, centre):
    target, x = targets.skewed(4).logdensity, (centre + scale * normals(4)).astype(np.float32)

    def logdensity(x):
        return target((x - centre) / scale)

    memory = rcadjax.rcad_o(logdensity, 0.01 * scale**2).init(x).memory
    np.testing.assert_allclose(memory * scale, -jax.grad(logdensity)(x) * scale, atol=5e-3)


def test_the_divisor_is_the_rounded_distance():
    sampler = rcadjax.rcad_o(lambda x: 1000 - x[0], 1e-4, fd_step=1e-4)  # 1.64 ulps
    np.testing.assert_allclose(sampler.init([1000.0]).memory, 1, rtol=1e-6)


def test_differences_lost_to_rounding_are_refused():
    sampler = rcadjax.rcad_o(quadratic, 0.01, fd_step=1e-12)
    for call in (
        lambda: sampler.init([0, 0]),
        lambda: rcadjax.init(0, sampler, np.ones((3, 2))),
        lambda: jax.jit(lambda x: rcadjax.init(0, sampler, x))(np.ones((3, 2))),
        lambda: rcadjax.estimate(0, sampler, lambda _: jnp.zeros(2), jnp.sum, 3, 0),
    ):
        with pytest.raises(ValueError, match="lost to rounding.*fd_step"):
            call()


def test_bounds_invert_and_carry_their_jacobian(x64):
    bounds = Bounds((-np.inf, 2, -np.inf, -1), (np.inf, np.inf, 3, 4))
    u = jnp.asarray(normals(4, dtype=np.float64))
    x, log_jacobian = bounds.constrain(u, jnp)
    np.testing.assert_allclose(bounds.unconstrain(x, jnp), u, atol=1e-12)
    jacobian = jax.jacobian(lambda u: bounds.constrain(u, jnp)[0])(u)
    np.testing.assert_allclose(log_jacobian, np.linalg.slogdet(jacobian)[1], atol=1e-12)


@pytest.mark.parametrize("far", [-1e4, 1e4])
def test_rounding_never_reaches_a_bound(far):
    bounds = Bounds((0, 1, 0, -np.inf), (np.inf, np.inf, 1, 0))
    x = np.asarray(bounds.constrain(jnp.full(4, far), jnp)[0])
    assert np.all((x > bounds.lower) & (x < bounds.upper))


def test_the_mixture_is_stable_at_d_1000():
    logdensity = targets.mixture(1000).logdensity
    for centre in (-2, 0, 0.5, 2):
        x = (centre + normals(1000)).astype(np.float64)
        exact = np.logaddexp(-np.sum((x - 2) ** 2) / 2, -np.sum((x + 2) ** 2) / 2)
        np.testing.assert_allclose(logdensity(jnp.asarray(x)), exact, rtol=1e-6)


@pytest.mark.parametrize(
    "target", [targets.gaussian(2, [1, 4]), targets.mixture(2), targets.skewed(2)]
)
def test_targets_state_their_moments(target):
    grid = np.stack(np.meshgrid(*[np.linspace(-12, 12, 481)] * 2), axis=-1).reshape(-1, 2)
    weights = np.exp(np.asarray(jax.vmap(target.logdensity)(jnp.asarray(grid)), np.float64))
    found = np.average([grid, grid**2], axis=1, weights=weights)
    np.testing.assert_allclose(found, [target.mean, target.second_moment], atol=1e-4)
