"""The store of compiled programs is bounded."""

import gc
import pathlib

import pytest

import rcadjax
from tests.helpers import normals, quadratic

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
