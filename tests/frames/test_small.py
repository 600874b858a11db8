import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rcadjax.frames import newton, small
from rcadjax.frames.memory import Memory
from tests.helpers import normals


def shaken_warp(d, size=0.1):
    turn = np.linalg.qr(normals(d, d))[0] if d <= small.DENSE_LIMIT else None
    return small.SmallWarp(jnp.asarray(size * normals(small.num_parameters(d))), turn)


def log_q(warp, columns):
    z, log_slope = warp.inverse(columns)
    return log_slope - (z * z).sum(0) / 2


@pytest.mark.parametrize("d", [1, 3, 40])
def test_the_warp_inverts_and_reports_its_volume(d):
    @jax.jit
    def there_and_back(warp, z):
        y, forward = warp.forward(z)
        volume = jnp.linalg.slogdet(jax.jacfwd(lambda z: warp.forward(z)[0])(z))[1]
        return *warp.inverse(y), forward, volume

    z, backward, forward, volume = there_and_back(shaken_warp(d), normals(d))
    np.testing.assert_allclose(z, normals(d), atol=1e-4)
    np.testing.assert_allclose([forward, -backward], volume, atol=1e-3)


@pytest.mark.parametrize("d", [3, 10])
def test_the_jacobian_is_that_of_autodiff(d):
    warp, columns = shaken_warp(d), normals(d, 7)
    found = jax.jit(lambda w: small.jacobian(*w.slopes(columns)[2:]))(warp)
    slopes = jax.jit(jax.jacrev(lambda theta: log_q(small.SmallWarp(theta, warp.turn), columns)))
    np.testing.assert_allclose(found, slopes(warp.theta).T, atol=1e-4, rtol=1e-4)


def test_a_few_steps_recover_a_warp_from_its_values():
    truth, points = shaken_warp(2, 0.2), normals(300, 2)
    values = jax.jit(log_q)(truth, points.T) + 17
    memory = Memory(points[:200], values[:200], jnp.int32(200), jnp.int32(0))
    theta, residuals = 0 * truth.theta, []
    for _ in range(8):
        warp = small.SmallWarp(theta, truth.turn)
        theta, residual = jax.jit(newton.improve)(warp, memory, points[200:], values[200:])
        residuals.append(residual)
    assert residuals[0] > 0.1 and residuals[-1] < 0.01


def test_a_frame_beside_a_wall_does_not_stall():
    """The target is half a normal, centred one standard deviation from the frame each way."""
    points = normals(512, 2)
    values = np.where(points[:, 0] > -1, -((points + 1) ** 2).sum(1) / 2, -np.inf)
    memory = Memory(points, values, jnp.int32(256), jnp.int32(256))
    particles = np.where(np.isfinite(values[:256, None]), points[:256], 0)
    theta = jnp.zeros(small.num_parameters(2))
    for _ in range(8):
        warp = small.SmallWarp(theta, jnp.eye(2))
        theta, residual = jax.jit(newton.improve)(warp, memory, particles, values[:256])
    assert residual < 0.1
