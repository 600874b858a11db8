"""Scripts that were written for a release run unchanged, and what it pickled still loads."""

import pickle

import jax
import numpy as np
import pytest

import rcadjax
from tests.helpers import DATA, evolve


@pytest.mark.parametrize("release", ["138e98f", "9a137d3"])
@pytest.mark.slow
def test_a_released_pickle_loads_whole(release):
    """Each holds a result and what that release made of it: a table, and three steps in float64."""
    result, summary, onward, estimate = pickle.loads((DATA / f"pickle-{release}.pkl").read_bytes())
    assert isinstance(result, rcadjax.Result) and result.converged
    assert summary.names == result.summary().names
    np.testing.assert_allclose(result.summary()["mean"], summary["mean"], atol=1e-6)
    with jax.enable_x64(True):
        x = result.positions.astype(np.float64)
        found = jax.jit(evolve, static_argnums=2)(result.sampler, x, 3).position
    np.testing.assert_allclose(found, onward, atol=1e-5)
    assert estimate.mean == 1 and estimate.num_diverged == 0
