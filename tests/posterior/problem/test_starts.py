"""Fixed parameters, and starts with names of their own."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import rcadjax
from tests.helpers import assert_moments, evolve, quadratic


def chained(x):
    """With x1 at 2, the others are N(2, 1) and N(-2, 1)."""
    return -((x[..., 0] - x[..., 1]) ** 2 + (x[..., 2] + x[..., 1]) ** 2) / 2


PAIRS = [None, (2, 2), (-20, 20)]


@pytest.mark.slow
@pytest.mark.parametrize("logdensity", [chained, rcadjax.host(chained, vectorized=True)])
def test_equal_bounds_hold_a_parameter(logdensity, tmp_path):
    result = rcadjax.sample(0, logdensity, [0, 2, 0], bounds=PAIRS, checkpoint=tmp_path)
    assert (result.draws[..., 1] == 2).all()
    assert_moments(dataclasses.replace(result, draws=result.draws[..., ::2]), [2, -2], 1)
    np.testing.assert_allclose(result.best, [2, 2, -2], atol=1e-2)
    assert result.log_evidence == pytest.approx(
        np.log(2 * np.pi), abs=4 * result.log_evidence_error
    )
    row = str(result.summary()).splitlines()[2]
    assert row.split() == [
        "x[1]",
        "2",
        "0",
        "2",
        "2",
        "2",
        "0",
        "0.0%",
    ]
    assert str(rcadjax.load(tmp_path).summary()) == str(result.summary())
    moved = evolve(result.sampler, result.positions, 3).position
    assert (moved[:, 1] == 2).all() and (moved[:, 0] != result.positions[:, 0]).any()
    assert abs(moved[:, 2].mean() + 2) < 0.15


def test_a_fixed_parameter_among_angles_and_away_from_its_start():
    def logdensity(p):
        return p["a"] * np.cos(p["b"] - p["c"])

    start, bounds = dict.fromkeys("abc", 1.0), {"a": (30, 30), "b": (0, 2 * np.pi), "c": (0, 0)}
    with pytest.warns(UserWarning, match="is held at") as caught:
        result = rcadjax.sample(
            0, rcadjax.host(logdensity, True), start, bounds=bounds, periodic=["b", "c"]
        )
    assert "a is held at 30 by its `bounds`, and not at its start, 1" in str(caught[0].message)
    np.testing.assert_allclose(result.summary()["sd"], [0, 30**-0.5, 0], rtol=0.1)


@pytest.mark.study
def test_a_fixed_parameter_with_a_named_method_and_with_fit():
    options = {"bounds": PAIRS, "method": "rcad_u", "surrogate": chained, "tolerance": 0.05}
    named = rcadjax.sample(0, chained, [0, 2, 0], **options)
    fit = rcadjax.fit(0, chained, [0, 2, 0], 1000, PAIRS, num_rounds=4)
    assert named.converged and fit.converged
    for x in (named.positions, evolve(named.sampler, named.positions, 50).position, fit.positions):
        np.testing.assert_allclose(x.mean(0), [2, 2, -2], atol=0.15)
        np.testing.assert_allclose(x.std(0), [1, 0, 1], rtol=0.12)


@pytest.mark.parametrize(
    ("bounds", "start", "message"),
    [
        ((1, 1), [1, 1], "nothing to sample"),
        ([(np.inf, np.inf), (0, 2)], [1, 1], "put the lower bound first"),
        ([(0, 5), (0, 10)], [0, 6], "not strictly inside"),  # and not x0 fixed, x1 in (5, 10)
    ],
)
def test_bounds_that_only_look_fixed(bounds, start, message):
    with pytest.raises(ValueError, match=message):
        rcadjax.sample(0, quadratic, start, bounds=bounds)


@dataclasses.dataclass(frozen=True, slots=True)
class Line:
    slope: float
    intercept: float

    def __post_init__(self):
        assert self.slope > 0

    def misfit(self):
        return ((self.slope - 30) ** 2 + (self.intercept + 1) ** 2) / 2


SERIES = pd.Series({"slope": 1.0, "intercept": 0.0})


@pytest.mark.parametrize(
    ("start", "logdensity"),
    [
        (Line(1, 0), lambda p: -p.misfit()),
        (SERIES, lambda p: -((p["slope"] - 30) ** 2 + (p.intercept + 1) ** 2) / 2),
        (SERIES, lambda p: -((np.array([30, -1]) - p) ** 2).sum() / 2),
    ],
)
@pytest.mark.parametrize("workers", [0, 1, pytest.param(2, marks=pytest.mark.study)])
def test_a_start_with_names(start, logdensity, workers, tmp_path):
    wrapped = rcadjax.host(logdensity, workers=workers) if workers else logdensity
    result = rcadjax.sample(0, wrapped, start, 256, bounds={"slope": (0, 99)}, checkpoint=tmp_path)
    assert_moments(result, [30, -1], 1)
    assert result.summary().names == ["slope", "intercept"]
    assert result.draws.slope.shape == (256, 1)
    assert result.best.intercept == pytest.approx(-1, abs=0.01)
    assert set(result.to_arviz().posterior.data_vars) == {"slope", "intercept"}
    np.testing.assert_array_equal(rcadjax.load(tmp_path).draws["slope"], result.draws.slope)
    assert pickle.loads(pickle.dumps(result.best)).slope == result.best.slope


def test_a_dataclass_is_left_as_it_was_to_jax_and_works_with_run():
    sampler = rcadjax.rcad_o(lambda p: -p.misfit(), 0.1)
    assert isinstance(sampler.init(Line(1, 0)).position, Line)
    start = Line(np.ones(1), np.zeros(1))
    assert evolve(sampler, start, 20).position.slope > 20
    assert jax.tree.leaves(start)[0] is start


def test_a_series_is_still_a_vector():
    def logdensity(x):
        slope, intercept = x
        return -jnp.sum(x**2) / 2 + slope - x[0] + intercept - x.values[1]

    rows = pd.DataFrame({"intercept": [0.0, 1.0], "slope": [0.1, 0.2]})
    for ensemble in (rows, rows[SERIES.index].to_numpy()):
        result = rcadjax.sample(0, logdensity, SERIES, 256, initial_ensemble=ensemble)
        assert_moments(result, 0, 1)
    np.testing.assert_array_equal(np.asarray(result.draws)[..., 1], result.draws["intercept"])
    assert result.positions.shape == (256, 2)
    assert rcadjax.sample(0, quadratic, pd.Series([1.0, 2.0]), 256).draws.shape == (256, 1, 2)


@pytest.mark.slow
def test_load_describes_the_right_coordinates_of_a_class(tmp_path):
    wrapped = rcadjax.host(lambda p: 9 * np.cos(p.slope) - p.intercept**2, True)
    options = {"bounds": {"slope": (0, 2 * np.pi)}, "periodic": ["slope"], "checkpoint": tmp_path}
    result = rcadjax.sample(0, wrapped, Line(1, 0), 256, **options)
    np.testing.assert_allclose(rcadjax.load(tmp_path).summary()["sd"][::-1], result.summary()["sd"])


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (pd.Series([1.0, 2.0], ["a", "a"]), "'a' stands twice"),
        (Line(1, "zero"), r"`initial_position.intercept` is <U4"),
        (
            dataclasses.make_dataclass(
                "P", [("b", float, dataclasses.field(init=False, default=1))]
            )(),
            "Make it a property",
        ),
    ],
)
def test_names_that_cannot_be_sampled(start, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rcadjax.sample(0, quadratic, start)


def in_place(x):
    x[0] = 0
    return x.sum()


@pytest.mark.parametrize(
    ("logdensity", "message"),
    [
        (lambda x: x, r"shape \(2,\)"),
        (lambda x: x[None, :1], r"shape \(1, 1\)"),
        (lambda x: (x[0], x), r"tuple.*\(2,\)"),
        (lambda x: None, "NoneType"),
        (lambda x: np.exp(x).sum(), "rcadjax.host"),
        (lambda x: scipy.stats.norm.logpdf(x).sum(), "rcadjax.host"),
        (lambda x: x[0] if x[0] > 0 else -x[0], "rcadjax.host"),
        (lambda x: float(x[0]), "rcadjax.host"),
        (in_place, "rcadjax.host"),
    ],
)
def test_bad_logdensities_fail_at_every_entry_point(logdensity, message):
    sampler = rcadjax.rcd_o(logdensity, 0.1)
    for call in (
        lambda: sampler.init([0, 0]),
        lambda: rcadjax.init(0, sampler, np.zeros((3, 2))),
        lambda: rcadjax.estimate(0, sampler, lambda _: jnp.zeros(2), jnp.sum, 3, 1),
        lambda: rcadjax.sample(0, logdensity, [0, 0]),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()
