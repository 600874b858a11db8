"""Each accelerator's loop, run on the CPU beside the CPU's own."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rcadjax
from experiments.accelerators.programs import as_tuned
from rcadjax.density.affine import Affine
from rcadjax.density.bounds import Bounds
from rcadjax.density.positions import Layout
from rcadjax.ensemble import backends, devices, fused, plan
from rcadjax.ensemble.footprint import Footprint
from tests.helpers import normals, quadratic


def bent(x):
    return quadratic(x) - jnp.logaddexp(0, x.sum())


def on_each_backend(monkeypatch, work):
    """In blocks of a few particles, of which the last overlaps, and which do not fill a tile."""
    expected = jax.device_get(work())
    monkeypatch.setattr(plan, "_SCATTERED", 1)
    for platform, tile in (("gpu", None), ("tpu", (2, 6))):
        small = getattr(backends, platform.upper())
        small = dataclasses.replace(small, block_bytes=700, tile=tile)
        monkeypatch.setattr(backends, platform.upper(), small)
        monkeypatch.setattr(devices, "platform", lambda _, platform=platform: platform)
        yield from zip(jax.tree.leaves(work()), jax.tree.leaves(expected), strict=True)


CASES = [
    ("rcad_o", 7, {}),
    ("rcad_o", 1, {}),
    ("rcad_o", 40, {"noise": "binary", "coordinates": "cyclic"}),
    ("rcad_u", 6, {}),
    ("rcad_u", 5, {"integrator": "splitting", "coordinates": np.arange(1.0, 6)}),
    ("rcad_u", 5, {"noise": "binary", "coordinates_per_step": 2, "one_sided": True}),
    ("rcd_o", 4, {"step_size": lambda step: 0.01 / (1 + step)}),
    ("svrg_o", 4, {}),
    ("rcad_o", 5, {"surrogate": lambda x: 0.8 * quadratic(x), "coordinates_per_step": 3}),
    ("rcad_o", 11, {"coordinates_per_step": 10}),
    ("rcd_u", 3, {}),
    ("spsa_u", 3, {}),
    ("lmc_o", 3, {}),
]


@pytest.mark.study
@pytest.mark.parametrize(("name", "d", "options"), CASES)
def test_the_path_is_the_same_to_rounding(monkeypatch, x64, name, d, options):
    sampler = getattr(rcadjax, name)(bent, **{"step_size": 0.01} | options)
    start = rcadjax.init(0, sampler, normals(23, d, dtype=float))

    def work():
        ensemble, trace = rcadjax.run(sampler, start, 13, jnp.square, 6)
        return ensemble.state, ensemble.diverged, trace

    for found, expected in on_each_backend(monkeypatch, work):
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "d"), [("rcad_o", 7), ("rcad_o", 8), ("rcad_o", 9), ("rcad_u", 5)]
)
def test_float32_noise_is_the_same_in_every_loop(monkeypatch, name, d):
    monkeypatch.setattr(fused, "_QUARTERED", 4)
    sampler = getattr(rcadjax, name)(quadratic, 0.01, fd_step=1.0)
    start = rcadjax.init(0, sampler, normals(23, d))
    for found, expected in on_each_backend(
        monkeypatch, lambda: rcadjax.run(sampler, start, 5)[0].position
    ):
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_tpus_blocks_fill_its_lanes(monkeypatch):
    monkeypatch.setattr(devices, "platform", lambda _: "tpu")

    def block(count, d):
        layout = Layout.of(np.zeros(d, np.float32))
        return plan.make_plan(Footprint(d, d, 0, False), layout, None, count, 1).block_for(count)

    assert [block(10**6, 1000), block(300, 1000), block(1000, 10**5)] == [4096, 300, 40]


def framed(sampler, dense, held=()):
    """With a frame for five coordinates, of which one is bounded, as `sample` would give it."""
    axes = np.eye(5) + 0.1 * normals(5, 5, dtype=float) if dense else np.linspace(0.5, 1, 5)
    bounds = Bounds((-9.0, *[-np.inf] * 4), (np.inf,) * 5, held=held)
    frame = Affine(np.zeros(5, np.float32), axes.astype(np.float32), np.float32(0), bounds)
    return dataclasses.replace(sampler, frame=frame, slope_limit=3.0)


@pytest.mark.study
@pytest.mark.parametrize("dense", [False, True])
def test_the_path_in_a_frame_is_the_same(monkeypatch, x64, dense):
    sampler = framed(rcadjax.rcad_o(bent, 0.01), dense, held=((2, 0.5),))
    start = rcadjax.init(0, sampler, normals(23, 6, dtype=float))
    for found, expected in on_each_backend(monkeypatch, lambda: rcadjax.run(sampler, start, 13)):
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("d", "dense"), [(7, True), (40, False)])
def test_the_path_under_the_settings_of_tune_is_the_same(monkeypatch, x64, d, dense):
    sampler = as_tuned("rcad_u", bent, d, dense, np.float64)
    start = rcadjax.init(0, sampler, normals(3, d, dtype=float))
    for found, expected in on_each_backend(monkeypatch, lambda: rcadjax.run(sampler, start, 9)):
        np.testing.assert_allclose(found, expected, atol=1e-5)
    with jax.enable_x64(False):
        assert not indexed_on_a_tpu(as_tuned("rcad_u", bent, d, dense, np.float32), d)


@pytest.mark.slow
def test_tune_and_average_on_a_gpus_loop(monkeypatch):
    monkeypatch.setattr(devices, "platform", lambda _: "gpu")
    tuned = rcadjax.tune(0, quadratic, normals(256, 6), tolerance=0.03)
    found = rcadjax.average(1, tuned, lambda x: (x * x).mean())
    assert tuned.converged and found.converged and abs(found.mean - 1) < 4 * found.error


OPTIONS = {
    "plain": {},
    "binary, cyclic": {"noise": "binary", "coordinates": "cyclic"},
    "weighted": {"coordinates": np.arange(1.0, 13)},
    "one-sided": {"one_sided": True},
    "few": {"coordinates_per_step": 3, "surrogate": quadratic},
    "many": {"coordinates_per_step": 10, "one_sided": True},
}


def indexed_on_a_tpu(sampler, d):
    shape = jax.ShapeDtypeStruct((10**5, d), np.float32)
    ensemble = jax.eval_shape(lambda x: rcadjax.init(0, sampler, x), shape)
    program = jax.jit(lambda ensemble: rcadjax.run(sampler, ensemble, 7, jnp.sum, 3))
    text = program.trace(ensemble).lower(lowering_platforms=("tpu",)).as_text()
    assert "stablehlo.while" in text
    return set(re.findall(r"stablehlo\.\w*(gather|scatter|sort)", text))


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "options"),
    [(name, "plain") for name in rcadjax.__all__ if name.endswith(("_o", "_u"))]
    + [("rcad_o", options) for options in list(OPTIONS)[1:]],
)
def test_a_tpu_never_gathers_scatters_or_sorts(name, options):
    assert not indexed_on_a_tpu(getattr(rcadjax, name)(bent, 0.01, **OPTIONS[options]), 12)


@pytest.mark.slow
def test_nor_does_it_in_a_frame_unless_the_model_does():
    assert not indexed_on_a_tpu(framed(rcadjax.rcad_u(bent, 0.01), True, held=((2, 0.5),)), 6)
    assert indexed_on_a_tpu(rcadjax.rcd_o(lambda x: jnp.sort(x)[0], 0.01), 6) == {"sort"}


@pytest.mark.slow
def test_far_from_zero_in_float32_and_with_one_particle_lost(monkeypatch):
    """There eta is a few units in the last place, so the rounded distance must be divided by."""
    sampler = rcadjax.rcad_o(lambda x: jnp.where(x[0] < 0, jnp.nan, 3e4 - x[1]), 1e-3)
    start = np.full((5, 2), 3e4, np.float32)
    start[3, 0] = -1e3

    def work():
        with pytest.warns(RuntimeWarning, match="1 of 5 particles diverged"):
            ensemble, _ = rcadjax.run(sampler, rcadjax.init(0, sampler, start), 20)
        return ensemble.diverged, ensemble.state.memory[:3]

    pairs = list(on_each_backend(monkeypatch, work))
    assert pairs[0][1].tolist() == [False, False, False, True, False]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_an_export_carries_the_plan_of_its_platform():
    sampler = rcadjax.rcad_o(quadratic, 1e-4)
    ensemble = jax.eval_shape(
        lambda x: rcadjax.init(0, sampler, x), jax.ShapeDtypeStruct((10**6, 1000), np.float32)
    )
    program, blocks = jax.jit(lambda e: rcadjax.run(sampler, e, 10)), {}
    for platform in ("cpu", "cuda", "tpu"):
        text = jax.export.export(program, platforms=[platform])(ensemble).mlir_module()
        blocks[platform] = max({int(n) for n in re.findall(r"<(\d+)x1000xf32>", text)} - {10**6})
        assert ("stablehlo.scatter" in text) == (platform != "tpu")
    assert blocks["cpu"] < 1000 < blocks["tpu"] < blocks["cuda"]


@pytest.mark.slow
def test_the_derivative_through_a_run_is_the_same(monkeypatch, x64):
    def spread(precision):
        sampler = rcadjax.rcad_o(lambda x: precision * bent(x), 0.02)
        start = rcadjax.init(0, sampler, normals(4, 3, dtype=float), devices=jax.devices())
        return jnp.sum(rcadjax.run(sampler, start, 10)[0].position ** 2)

    for found, expected in on_each_backend(monkeypatch, lambda: jax.grad(spread)(2.0)):
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_stacking_both_sides_of_a_difference_changes_only_rounding(monkeypatch, x64):
    matrix = normals(3, 3, dtype=float)
    sampler = rcadjax.rcad_o(lambda x: bent(matrix @ x), 0.01)
    start = rcadjax.init(0, sampler, normals(9, 3, dtype=float))
    expected = rcadjax.run(sampler, start, 10)[0].position
    monkeypatch.setattr(plan, "_UNCACHED_MATRIX", 1)
    np.testing.assert_allclose(rcadjax.run(sampler, start, 10)[0].position, expected, atol=1e-8)
