"""Calls of `sample` in a loop: fresh data, no new programs, and steady memory."""

import gc
import pathlib

import numpy as np
import pytest

import rcadjax
from tests.density.test_tracing import BANDS
from tests.helpers import assert_moments, evolve, finish, normals, quadratic, start_python


@pytest.mark.slow
def test_sample_after_the_band_changes_and_the_first_result_keeps_its_own(compilations):
    def logdensity(x):
        return quadratic(x - BANDS[band])

    results = {}
    for band in ("band 2", "band 9"):
        compilations.clear()
        results[band] = rcadjax.sample(0, logdensity, np.zeros(3))
        assert_moments(results[band], BANDS[band], 1)
    assert not compilations
    first = results["band 2"]
    assert abs(evolve(first.sampler, first.positions, 30).position.mean() - 2) < 0.1


@pytest.mark.study
def test_fifty_fits_over_20_mb_each_compile_once_in_steady_memory():
    code = """
import resource, jax, jax.numpy as jnp, numpy as np, rcadjax
events, peaks = [], []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))

def make(y, rows):
    return lambda x: -0.5 * jnp.sum((x - y[rows + (x[0] > 1e9)]) ** 2)

for i in range(50):
    y = jnp.asarray(np.full(5_000_000, i, np.float32))
    result = rcadjax.sample(i, make(y, np.arange(2)), np.zeros(2), 200)
    assert result.converged and abs(result.positions.mean() - i) < 0.25
    assert not (i and any(event.endswith("backend_compile_duration") for event in events)), i
    events.clear()
    peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
print(peaks[4], peaks[49])
"""
    fifth, fiftieth = map(int, finish(start_python("-c", code)).split())
    assert fiftieth < 1.1 * fifth


MAPS = pathlib.Path("/proc/self/maps")


@pytest.mark.slow
@pytest.mark.skipif(not MAPS.exists(), reason="only Linux lists a process's memory maps")
def test_memory_maps_level_off_over_data_sets_of_different_lengths():
    def after(lengths):
        for length in lengths:
            y = normals(length)
            rcadjax.sample(0, lambda mean, y=y: quadratic(y - mean), 0.0, 256, tolerance=0.1)
        gc.collect()
        return len(MAPS.read_text().splitlines())

    full = after(range(20, 60))
    assert after(range(60, 70)) - full < 300  # each call would leak over a hundred
