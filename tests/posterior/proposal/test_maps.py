import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rcadjax.density import axes
from rcadjax.density.affine import Affine
from rcadjax.density.bounds import Bounds
from rcadjax.posterior.proposal.triangular import FULL, LEAN, Triangular
from tests.helpers import normals, shaken


@pytest.mark.parametrize(
    ("limits", "d"), [(LEAN, 1), (LEAN, 3), (LEAN, 20), (FULL, 4), (FULL, 130)]
)
def test_a_warp_starts_as_the_identity_and_has_its_inverse_and_jacobian(x64, strict, limits, d):
    @jax.jit
    def facts(warp, z):
        y, forward = warp.forward(z)
        jacobian = jax.jacfwd(lambda z: warp.forward(z)[0])(z)
        return y, forward, *warp.inverse(y), jnp.linalg.slogdet(jacobian)[1]

    warp, z = Triangular.identity(limits, d, np.dtype(float), 0.5), 1.5 * normals(d, dtype=float)
    np.testing.assert_allclose(facts(warp, z)[0], z, atol=1e-12)
    y, forward, back, inverse, expected = facts(shaken(warp), z)
    assert np.abs(y - z).mean() > 0.01
    np.testing.assert_allclose(back, z, atol=1e-7)
    np.testing.assert_allclose([forward, -inverse], expected, atol=1e-7)


@pytest.mark.parametrize("shape", [(4,), (4, 4)])
def test_the_affine_part_has_its_inverse_and_jacobian(x64, shape):
    bounds = Bounds((-np.inf, 0, -np.inf, 1), (np.inf, np.inf, 2, 3))
    frame = Affine(np.arange(4.0) / 4, normals(*shape, dtype=float) * [1e-3, 1, 1, 1], 0.0, bounds)
    for y in normals(3, 4, dtype=float):
        x, log_jacobian = frame.place(frame.stretch(y))
        np.testing.assert_allclose(frame.whiten(x), y, atol=1e-9)
        expected = np.linalg.slogdet(jax.jacfwd(frame.position)(y))[1]
        assert log_jacobian + axes.log_volume(frame.axes) == pytest.approx(expected)
