import dataclasses
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest

import rcadjax
from tests.helpers import normals


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def made_of(draws, **fields):
    return rcadjax.Result(draws, True, "", 0, 0, None, 0, 0, None, None, **fields)


def labels(figure):
    return [axes.get_xlabel() for axes in figure.axes if axes.get_xlabel()]


@pytest.mark.parametrize("d", [1, 3, pytest.param(15, marks=pytest.mark.study)])
def test_no_text_overlaps_or_leaves_the_figure(d):
    x = normals(500, 1, d, dtype=float) * np.resize([1, 1e-4, 1e29], d) + np.resize(
        [0, 2459e3, 2e30], d
    )
    figure = made_of({"weight": x}).plot()
    assert len(figure.axes) == d * (d + 1) // 2
    figure.draw_without_rendering()
    texts = [
        t for a in figure.axes for t in (a.title, a.xaxis.label, a.yaxis.label) if t.get_text()
    ]
    boxes = [item.get_window_extent() for item in (*texts, *figure.legends)]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_the_panels_show_the_draws_and_the_best_fit():
    def logdensity(p):
        return 20 * np.cos(p["angle"]) - p["x"] ** 2 / 2, {"twice": 2 * p["x"]}

    start, bounds = {"angle": 1.0, "held": 2.0, "x": 1.0}, {"angle": (0, 2 * np.pi), "held": (2, 2)}
    wrapped = rcadjax.host(logdensity, vectorized=True)
    result = rcadjax.sample(0, wrapped, start, bounds=bounds, periodic=["angle"], has_aux=True)
    figure = result.plot()
    assert labels(figure) == ["angle", "x"]
    *bands, best = (line.get_xydata() for line in figure.axes[1].lines)
    assert [len(band) for band in bands] == [49, 270, 681]
    np.testing.assert_array_equal(
        np.sort(np.concatenate(bands)[:, 1]), np.sort(result.positions["x"])
    )
    assert np.ptp(np.concatenate([*bands, best])[:, 0]) < 2  # the circle is cut away from the peak
    assert bands[2][:, 1].std() < bands[1][:, 1].std() < bands[0][:, 1].std()
    assert best[0, 1] == result.best["x"]
    assert labels(result.plot(["twice", "held", 0])) == ["twice", "held", "angle"]
    doubted = dataclasses.replace(result, converged=False, message="Why.")
    assert doubted.plot("x").get_suptitle() == "NOT converged. Why."


def test_many_parameters_need_a_choice():
    result = made_of({"a": normals(50, 1, 20), "b": normals(50, 1, 2)})
    with pytest.raises(ValueError, match=r"not 22. Choose some, as in plot\(names="):
        result.plot()
    with pytest.raises(ValueError, match=r"'c', which is not in the result. That has \['a', 'b'\]"):
        result.plot(["c"])
    assert labels(result.plot(["b", "a[17]"])) == ["b[0]", "b[1]", "a[17]"]


def test_a_heavy_tail_does_not_squeeze_the_rest():
    x = np.random.default_rng(0).standard_cauchy((10_000, 1))
    assert np.ptp(made_of(x).plot().axes[0].get_xlim()) < np.ptp(x) / 10
