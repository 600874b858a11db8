import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

from rcadjax.density.bounds import Bounds
from rcadjax.density.positions import Layout, as_arrays
from rcadjax.density.read_bounds import read_bounds

INF = np.inf


def intervals(bounds, start):
    position, _ = as_arrays(start, "start")
    layout = Layout.of(position)
    found = read_bounds(bounds, layout, layout.flatten(position, np), start)
    return list(zip(found.lower, found.upper, strict=True))


@pytest.mark.parametrize(
    ("bounds", "start", "expected"),
    [
        ([(0, 5)], [1], [(0, 5)]),
        ([(0, 5)], 1.0, [(0, 5)]),
        ([0, 5], [1, 1], [(0, 5), (0, 5)]),
        ([(0, None), (None, 3), None], [1, 1, 1], [(0, INF), (-INF, 3), (-INF, INF)]),
        (((0, 2), (0, 3), (0, 4)), [1, 1, 1], [(0, 2), (0, 3), (0, 4)]),
        (np.array([[0, 2], [0, 3], [0, 4]]), [1, 1, 1], [(0, 2), (0, 3), (0, 4)]),
        ([[0, 0, 0], [2, 3, 4]], [1, 1, 1], [(0, 2), (0, 3), (0, 4)]),
        (([0, None], [None, 5]), [1, 1], [(0, INF), (-INF, 5)]),
        (([0, 5], [2, 10]), [1, 6], [(0, 2), (5, 10)]),
        (((0, None), (0, None)), [1, 6], [(0, INF), (0, INF)]),
        ([(0, 5), (2, 10)], [3, 3], [(0, 5), (2, 10)]),
        ([(0, 5), (2, 10)], [1, 6], [(0, 5), (2, 10)]),
        ([(0, 1), (2, 10)], [1, 3], [(0, 1), (2, 10)]),
        ([(0, 0), (5, 10)], [0, 6], [(0, 0), (5, 10)]),
        ([[0, 1], [-5, 5]], [0.5, 3], [(0, 1), (-5, 5)]),
        ([(0, 1), (1, 2)], [0.5, 1.5], [(0, 1), (1, 2)]),
        (scipy.optimize.Bounds([0, 2], [5, INF]), [1, 6], [(0, 5), (2, INF)]),
        (scipy.optimize.Bounds(0), {"b": 1, "a": 1}, [(0, INF), (0, INF)]),
        ([(0, 2), (0, 3)], {"a": 1, "b": 1}, [(0, 2), (0, 3)]),
        ({"b": [(0, 2), (0, 3)]}, {"b": [1, 1], "a": 1}, [(-INF, INF), (0, 2), (0, 3)]),
        ({"a": scipy.optimize.Bounds(0, 2)}, {"a": 1}, [(0, 2)]),
    ],
)
def test_forms_with_one_meaning(bounds, start, expected):
    with warnings.catch_warnings(action="error"):
        assert intervals(bounds, start) == expected


@pytest.mark.parametrize("start", [[1, 6], [3, 3], {"a": 1, "b": 6}])
@pytest.mark.parametrize(
    "bounds", [((0, 5), (2, 10)), [[0, 5], [2, 10]], np.array([[0, 5], [2, 10]])]
)
def test_a_form_with_two_meanings_is_refused_whatever_the_start(bounds, start):
    with pytest.raises(ValueError, match="two ways") as caught:
        intervals(bounds, start)
    assert "[(0.0, 5.0), (2.0, 10.0)]" in str(caught.value)
    assert "([0.0, 5.0], [2.0, 10.0])" in str(caught.value)


@pytest.mark.parametrize(
    ("bounds", "start", "message"),
    [
        ([(0, 2), (0, 3)], {"b": 1, "a": 1}, "by name"),
        (scipy.optimize.Bounds([0, 0], [2, 3]), {"b": 1, "a": 1}, "by name"),
        ([(0, 2), (0, 3), (0, 4)], [1, 1, 1, 1], r"list of 4 \(low, high\) pairs"),
        ([(0, 2), (0, 3), (4, 0)], [1, 1, 1], r"x\[2\].*lower bound first"),
    ],
)
def test_refusals(bounds, start, message):
    with pytest.raises(ValueError, match=message):
        intervals(bounds, start)


def test_there_is_no_false_mass_where_a_bounded_parameter_would_overflow():
    x, log_slope = Bounds((0.0,), (np.inf,)).constrain(np.float32([[0], [100], [1e4], [1e30]]), np)
    log_normal = -(np.log(x[:, 0]) ** 2) / 2 - np.log(x[:, 0]) + log_slope
    assert (log_normal[1:] < log_normal[0] - 1000).all()


@pytest.mark.parametrize(
    "bounds",
    [
        (pd.Series({"b": 10, "a": 0}), pd.Series({"a": 1, "b": 100})),
        ({"b": 10, "a": 0}, {"a": 1, "b": 100}),
        pd.Series({"b": (10, 100), "a": (0, 1)}),
        pd.DataFrame({"b": [10, 100], "a": [0, 1]}),
        pd.DataFrame({"low": [10, 0], "high": [100, 1]}, ["b", "a"]),
    ],
)
def test_bounds_with_labels_go_by_name(bounds):
    assert intervals(bounds, {"b": 20, "a": 0.5}) == [(0, 1), (10, 100)]


@pytest.mark.slow
def test_a_curve_through_zero_has_its_inverse_and_its_slope(x64):
    lower, upper = np.array([(-1, 3), (-1e9, 1e7), (-2, INF), (-INF, 1e5), (0, 1), (-INF, INF)]).T
    bounds = Bounds(tuple(lower), tuple(upper)).through_zero(np.full(6, 1e-3))
    assert all(bounds.stretch[:4])
    u = np.outer([-9, -1, -1e-3, -1e-7, 0, 1e-12, 2e-5, 0.7, 9], bounds.unit)
    x, log_slope = bounds.constrain(u, np)
    assert ((lower < x) & (x < upper)).all()
    np.testing.assert_allclose(bounds.unconstrain(x, np)[:, :4], u[:, :4], rtol=1e-10)
    slopes = jax.jit(jax.vmap(jax.jacobian(lambda u: bounds.constrain(u, jnp)[0])))(u)
    expected = np.log(np.abs(np.diagonal(slopes, axis1=1, axis2=2))).sum(1)
    np.testing.assert_allclose(log_slope[u[:, 0] != 0], expected[u[:, 0] != 0], atol=1e-8)
