"""What users pass as positions and log-densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import rcadjax
from tests.helpers import evolve, quadratic, z_score


@pytest.mark.parametrize(
    ("position", "shapes"),
    [
        ([0, 0], (2,)),
        (0.0, ()),
        (np.zeros((2, 3)), (2, 3)),
        ({"loc": 1, "scale": 2.0}, {"loc": (), "scale": ()}),
    ],
)
def test_positions(position, shapes):
    sampler = rcadjax.rcad_u(quadratic, 0.1)
    state, _ = sampler.step(0, sampler.init(position, 1))
    assert jax.tree.map(jnp.shape, state.position) == shapes
    assert all(leaf.dtype == np.float32 for leaf in jax.tree.leaves(state.position))


def test_leaves_get_independent_noise():
    x = evolve(rcadjax.rcad_o(quadratic, 0.1), {"a": [0] * 9999, "b": [0] * 9999}, 1).position
    assert z_score(x["a"] * x["b"], 0) < 4 < z_score(x["a"] * x["a"], 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_dtype_is_kept_with_x64_on(x64, dtype):
    sampler = rcadjax.rcad_u(lambda x: quadratic(x - np.ones(3)), np.float64(0.1))
    assert evolve(sampler, np.zeros((4, 3), dtype), 3).position.dtype == dtype


def test_shape_one_is_a_number():
    plain, boxed = (
        rcadjax.rcad_o(f, 0.1).init([1, 2]).memory
        for f in (quadratic, lambda x: quadratic(x)[None])
    )
    np.testing.assert_allclose(plain, boxed, atol=1e-5)


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        (np.zeros((0, 2)), "`positions` holds no particles"),
        ({"a": np.array([[0, np.nan]])}, r"positions\['a'\]` holds NaN"),
        (jnp.array([0, np.inf]), "`positions` holds NaN"),
        ({"a": np.zeros(2), "b": np.zeros(3)}, "same leading axis"),
        (0.0, "leading axis"),
        (np.zeros((2, 0)), "empty"),
        (np.zeros(2, complex), "real numbers"),
    ],
)
def test_bad_positions(positions, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rcadjax.init(0, rcadjax.rcad_o(quadratic, 0.1), positions)


def test_nan_in_a_large_jax_array_is_found():
    positions = jnp.zeros((3000, 100)).at[1234, 56].set(jnp.nan)
    with pytest.raises(ValueError, match="NaN"):
        rcadjax.init(0, rcadjax.rcd_o(quadratic, 0.1), positions)


def shifted(data, x):
    return quadratic(x - data)


def test_fifty_runs_compile_once_and_use_their_own_data(compilations):
    for i in range(50):
        sampler = rcadjax.rcad_o(Partial(shifted, np.full(2, i, np.float32)), 0.1 + i / 1000)
        x = np.asarray(evolve(sampler, np.zeros((64, 2), np.float32), 100).position)
        assert abs(x.mean() - i) < 0.45
        if i == 0:
            assert compilations
            compilations.clear()
    assert not compilations
