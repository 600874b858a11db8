"""A JAX model at NumPy rows."""

import jax
import numpy as np
import pytest

from rcadjax.density.host.calls import Request
from rcadjax.density.oracle import as_density
from rcadjax.density.positions import Layout
from rcadjax.ensemble import devices
from rcadjax.posterior.problem import answers
from rcadjax.posterior.problem.answers import answer_on_device

LAYOUT = Layout.of(np.zeros(2, np.float32), np.dtype(np.float32))


def rows(count):
    return np.arange(2 * count, dtype=np.float32).reshape(count, 2)


@pytest.mark.parametrize("count", [1, 17, 256, 1100])
def test_each_row_is_evaluated_once_with_its_aux(count):
    seen = []

    def model(x):
        jax.debug.callback(seen.append, x[0])
        return x.sum(), {"twice": 2 * x}

    density = as_density(model).taking((), True).bound(LAYOUT)
    answer = answer_on_device(density, Request(LAYOUT, rows(count), False, True))
    jax.effects_barrier()
    np.testing.assert_array_equal(answer.values, rows(count).sum(1))
    np.testing.assert_array_equal(answer.aux["twice"], 2 * rows(count))
    np.testing.assert_array_equal(np.sort(seen), rows(count)[:, 0])


@pytest.mark.parametrize(("count", "size"), [(1, 16), (17, 256), (300, 4096), (4096, 4096)])
def test_an_accelerator_answers_in_one_launch(count, size, monkeypatch):
    launches, whole = [], answers._whole
    monkeypatch.setattr(devices, "platform", lambda _: "gpu")
    monkeypatch.setattr(answers, "_first", None)
    monkeypatch.setattr(answers, "_whole", lambda *a: launches.append(len(a[1])) or whole(*a))
    answer = answer_on_device(
        as_density(lambda x: x.sum()).bound(LAYOUT), Request(LAYOUT, rows(count))
    )
    np.testing.assert_array_equal(answer.values, rows(count).sum(1))
    assert launches == [size]


def test_one_program_serves_any_small_number(compilations):
    density = as_density(lambda x: x[0] - x[1] ** 3).bound(LAYOUT)
    compilations.clear()
    for count in (1, 15, 16, 300, 1024):
        answer_on_device(density, Request(LAYOUT, rows(count)))
    assert len(compilations) == 1
