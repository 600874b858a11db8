import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rcadjax.frames import axes
from rcadjax.frames.affine import Affine
from rcadjax.frames.bounds import Bounds
from rcadjax.frames.flow import Autoregressive
from rcadjax.frames.maps import Identity, Linear, Marginals
from rcadjax.frames.warp import Warp
from tests.helpers import normals, shaken

F64 = np.dtype(float)
FLOW = Autoregressive.identity(np.array([2, 0, 3, 1]), F64, np.random.default_rng(0))
MAPS = {
    "identity": Identity(),
    "diagonal": Linear.identity(4, F64, dense=False),
    "dense": Linear.identity(4, F64, dense=True),
    "marginals": Marginals.identity(4, F64),
    "flow": FLOW,
    "all": Warp(Marginals.identity(4, F64), Linear.identity(4, F64, dense=True), FLOW),
}


@pytest.mark.parametrize("name", MAPS)
def test_each_map_starts_as_the_identity_and_has_its_inverse_and_jacobian(x64, strict, name):
    @jax.jit
    def facts(one, z):
        with jax.numpy_rank_promotion("allow"):
            y, forward = one.forward(z)
            jacobian = jax.vmap(jax.jacfwd(lambda z: one.forward(z)[0]))(z)
            return y, forward, *one.inverse(y), jnp.linalg.slogdet(jacobian)[1]

    z = 1.5 * normals(50, 4, dtype=float)
    np.testing.assert_allclose(facts(MAPS[name], z)[0], z, atol=1e-12)
    y, forward, back, inverse, expected = facts(shaken(MAPS[name]), z)
    assert name == "identity" or np.abs(y - z).mean() > 0.05
    np.testing.assert_allclose(back, z, atol=1e-7)
    np.testing.assert_allclose(forward, expected, atol=1e-7)
    np.testing.assert_allclose(inverse, -expected, atol=1e-7)


@pytest.mark.parametrize("shape", [(4,), (4, 4)])
def test_the_affine_part_has_its_inverse_and_jacobian(x64, shape):
    bounds = Bounds((-np.inf, 0, -np.inf, 1), (np.inf, np.inf, 2, 3))
    frame = Affine(np.arange(4.0) / 4, normals(*shape, dtype=float) * [1e-3, 1, 1, 1], 0.0, bounds)
    for y in normals(3, 4, dtype=float):
        x, log_jacobian = frame.place(frame.stretch(y))
        np.testing.assert_allclose(frame.whiten(x), y, atol=1e-9)
        expected = np.linalg.slogdet(jax.jacfwd(frame.position)(y))[1]
        assert log_jacobian + axes.log_volume(frame.axes) == pytest.approx(expected)
