import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rcadjax.posterior.adapt.frames import ordered
from rcadjax.posterior.adapt.frames.base import CURVED
from rcadjax.posterior.proposal import fitting, newton
from rcadjax.posterior.proposal.maps import log_density
from rcadjax.posterior.proposal.memory import Memory
from rcadjax.posterior.proposal.regression import Data
from rcadjax.posterior.proposal.triangular import FULL, LEAN, Term, Triangular, terms
from tests.helpers import normals, shaken

F32 = np.dtype(np.float32)
density = jax.jit(log_density)
draw = jax.jit(jax.vmap(Triangular.forward, (None, 0)))


@pytest.mark.parametrize(("limits", "d"), [(LEAN, 3), (FULL, 10)])
@pytest.mark.slow
def test_the_jacobian_is_that_of_autodiff(limits, d):
    warp, columns = shaken(Triangular.identity(limits, d, F32, pull=0.5), 0.05), normals(d, 7)

    def factored(warp):
        jacobian = newton._Jacobian(warp.slopes(columns)[2], warp.places(d))
        return jacobian.rows(np.arange(len(warp.theta))), jacobian.dot(jnp.ones(7))

    rows, sums = jax.jit(factored)(warp)
    expected = jax.jit(jax.jacrev(log_density))(warp, columns).theta.T
    np.testing.assert_allclose(rows, expected, atol=1e-4, rtol=1e-4)
    np.testing.assert_allclose(sums, expected.sum(1), atol=1e-3, rtol=1e-4)


@jax.jit
def eight_steps(memory, y, values):
    def step(warp, _):
        return newton.improve(warp, Data.of(memory, y, values))[:2]

    return jax.lax.scan(step, Triangular.identity(LEAN, 2, F32), length=8)[1]


@pytest.mark.slow
def test_a_few_steps_recover_a_warp_from_its_values():
    points = normals(768, 2)
    values = density(shaken(Triangular.identity(LEAN, 2, F32), 0.2), points.T) + 17
    memory = Memory(points[:512], values[:512], jnp.int32(200), jnp.int32(200))
    residuals = eight_steps(memory, points[512:], values[512:])
    assert residuals[0] > 0.1 and residuals[-1] < 0.01


def test_a_frame_beside_a_wall_does_not_stall():
    """The target is half a normal, centred one standard deviation from the frame each way."""
    points = normals(512, 2)
    values = np.where(points[:, 0] > -1, -((points + 1) ** 2).sum(1) / 2, -np.inf)
    memory = Memory(points, values, jnp.int32(256), jnp.int32(256))
    particles = np.where(np.isfinite(values[:256, None]), points[:256], 0)
    assert eight_steps(memory, particles, values[:256])[-1] < 0.1


def neck(slope):
    """y2 lies within exp(2 y1) of slope y0."""
    warp = Triangular.identity(FULL, 3, F32)
    # Of each kind there are three terms: 0 to 1, 0 to 2, and 1 to 2.
    warp.theta[terms(FULL, 3) == Term.LINEAR] = 0, 2 * slope, 0
    warp.theta[terms(FULL, 3) == Term.STRETCH] = 0, 0, 4
    return warp


@pytest.mark.slow
def test_a_sparse_fit_puts_a_ridge_right_far_beyond_its_data():
    true, rough, z = neck(1.0), neck(0.98), normals(4096, 3)
    points, particles = draw(rough, z)[0], draw(true, z)[0][:256]
    memory = Memory.empty(256, 3, F32).add(points, density(true, points.T) + 7)
    fitted, values = rough, density(true, particles.T) + 7
    for free in (ordered.FRAME.first.terms, CURVED):  # as `sample` fits a curved frame
        scope = fitting.Scope(int(free), 16)
        fitted, _ = jax.jit(fitting.fit)(fitted, memory, particles, values, 1.0, scope)
    deep = draw(true, np.where([False, True, False], -4, z))[0].T
    before, after = (
        np.median(np.abs(density(warp, deep) - density(true, deep))) for warp in (rough, fitted)
    )
    assert before > 100
    assert after < 1
    assert not fitted.theta[terms(FULL, 3) & free == 0].any()


@pytest.mark.parametrize("d", [4, 200])
def test_the_gaussian_of_a_linear_warp(x64, d):
    warp, z = shaken(Triangular.identity(FULL, d, np.dtype(float))), normals(5, d, dtype=float)
    linear = terms(FULL, d) & (Term.SCALE | Term.LINEAR) > 0
    warp = dataclasses.replace(warp, theta=warp.theta * linear, pull=np.zeros(()))
    centre, axes = warp.affine(d)
    np.testing.assert_allclose(draw(warp, z)[0], centre + (z @ axes if d == 4 else z * axes))
