"""Selections that must agree between NumPy and a trace."""

import jax
import numpy as np
import pytest

from rcadjax.posterior import arrays


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_ranks_of_floats_of_every_sign_and_size(dtype):
    values = np.array([3, -np.inf, 0, -2.5, np.inf, 1e-30, -1e30, -1e-30, 3, -2], dtype)
    ranks = np.arange(len(values))
    with jax.enable_x64(dtype == np.float64):
        traced = jax.jit(jax.vmap(arrays.ranked, (None, 0)))(values, ranks)
    np.testing.assert_array_equal(traced, np.sort(values), strict=True)
    np.testing.assert_array_equal([arrays.ranked(values, k) for k in ranks], np.sort(values))
