"""The named samplers' checks, on other inputs than those that they were built on."""

import jax.numpy as jnp
import numpy as np
import pytest

import rcadjax
from tests.helpers import evolve, normals, quadratic

pytestmark = pytest.mark.slow
ONE_STIFF = np.r_[30.0, np.ones(49)].astype(np.float32)


@pytest.mark.parametrize(
    ("sampler", "d", "steps"),
    [
        (rcadjax.rcad_u(lambda x: quadratic(x * ONE_STIFF**0.5), 0.01), 50, 2000),
        (rcadjax.svrg_o(lambda x: -jnp.sum(jnp.cosh(x)), 0.25), 6, 100),
    ],
    ids=["one stiff coordinate of 50, underdamped", "steep tails"],
)
def test_an_unstable_step(sampler, d, steps):
    with pytest.warns(RuntimeWarning, match="diverged"):
        ensemble = evolve(sampler, normals(500, d) / 6, steps)
    assert (abs(ensemble.position[~ensemble.diverged]) < 30).all()


@pytest.mark.parametrize("name", ["rcad_u", "svrg_o"])
def test_a_stale_memory(name):
    """One coordinate of 200 has moved. SVRG is in the middle of an epoch."""
    shift = 40.0 * (np.arange(200) == 3)
    old, new = (getattr(rcadjax, name)(lambda x, s=s: quadratic(x - s), 1e-3) for s in (0, shift))
    ensemble = evolve(old, normals(1000, 200), 20)
    kept = rcadjax.run(new, ensemble, 150)[0].position[:, 3]
    fresh = evolve(new, ensemble.position, 150, key=1).position[:, 3]
    assert abs(kept.mean() - fresh.mean()) < 0.25 and abs(kept.std() / fresh.std() - 1) < 0.15


def test_rounding_of_a_position_under_binary_noise():
    sampler = rcadjax.rcad_o(lambda x: quadratic(x - 2e4), 1e-4, noise="binary")
    with pytest.raises(ValueError, match="float64"):
        evolve(sampler, 2e4 + normals(100, 1000), 10)
