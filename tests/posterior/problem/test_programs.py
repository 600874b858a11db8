"""Models that run another program, under `sample`."""

import os
import time
import warnings

import jax
import pytest

import rcadjax
from tests.density.test_programs import simulator
from tests.helpers import assert_moments, z_score


@pytest.mark.study
def test_sample_through_a_real_program(tmp_path):
    options = {"workers": 2, "timeout": 1, "workdir": True}
    with rcadjax.host(simulator(tmp_path / "sleepers"), **options) as model:
        assert_moments(
            rcadjax.sample(0, model, 3.0, 256, bounds=(-99, 80), tolerance=0.1), 0, 1, 0.1
        )


@pytest.mark.study
def test_sample_counts_the_points_that_hang():
    def logdensity(x):
        if 2 < x < 2.02:
            time.sleep(1000)
        return -(x**2) / 2

    with (
        rcadjax.host(logdensity, workers=2, timeout=1) as model,
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        result = rcadjax.sample(0, model, 0.0, 256, num_draws=4)
    assert result.converged and result.num_invalid > 0 and 2 < result.invalid_position < 2.02
    assert sum("`timeout`" in str(warning.message) for warning in caught) == 1
    assert z_score((result.draws**2).mean(1), 1) < 4


@pytest.mark.study
def test_a_crash_in_the_search_for_modes_does_not_end_the_run(tmp_path):
    def logdensity(x):
        if abs(x) > 30 and not (tmp_path / "crashed").exists():
            (tmp_path / "crashed").touch()
            os._exit(3)
        return -(x**2) / 2

    with rcadjax.host(logdensity, workers=2) as model:
        assert_moments(rcadjax.sample(0, model, 0.0), 0, 1)
    assert (tmp_path / "crashed").exists()


def test_beside_a_tpu_sample_keeps_its_float64_on_the_cpu(monkeypatch):
    theirs, ours = set(), set()
    model = rcadjax.host(lambda x: theirs.add(jax.config.jax_default_device) or -x * x, True)
    monkeypatch.setattr("rcadjax.ensemble.devices.platform", lambda _: "tpu")
    monkeypatch.setattr(
        "rcadjax.posterior.forecast.show", lambda *_: ours.add(jax.config.jax_default_device)
    )
    assert rcadjax.sample(0, model, 1.0).converged
    assert (ours, theirs) == ({jax.devices("cpu")[0]}, {None})
