"""The parts of `make accelerators` that need no accelerator's compiler."""

import math
import subprocess
import sys

import jax
import pytest

import rcadjax
from experiments.accelerators import check, chips, hlo, listings
from rcadjax.kernels.langevin import Kernel
from tests.helpers import ROOT, quadratic

TEXT = """
%gathering (a: f32[10,100], b: s32[10]) -> f32[10] {
  %a = f32[10,100]{1,0} parameter(0)
  %b = s32[10]{0} parameter(1)
  ROOT %picked = f32[10]{0} gather(%a, %b), slice_sizes={1,1}
}

%scattering (a: f32[10,100], b: s32[10], c: f32[10]) -> f32[10,100] {
  %a = f32[10,100]{1,0} parameter(0)
  %b = s32[10]{0} parameter(1)
  %c = f32[10]{0} parameter(2)
  ROOT %put = f32[10,100]{1,0} scatter(%a, %b, %c), to_apply=%second
}

%test (s: (s32[])) -> pred[] {
  %limit = s32[] constant(7)
}

%step (s: (f32[10,100], s32[10])) -> f32[10,100] {
  %x = f32[10,100]{1,0} get-tuple-element(%s), index=0
  %r = s32[10]{0} get-tuple-element(%s), index=1
  %old = f32[10]{0} fusion(%x, %r), kind=kLoop, calls=%gathering
  %new = f32[10,100]{1,0} fusion(%x, %r, %old), kind=kInput, calls=%scattering
  %near = f32[10,100]{1,0:T(8,128)S(1)} copy(%new), backend_config={"estimated_cycles":"50"}
}

%block (s: f32[10,100]) -> f32[10,100] {
  %inner = f32[10,100]{1,0} while(%s), condition=%test, body=%step
}

ENTRY %main (s: f32[10,100]) -> f32[40,100] {
  %outer = f32[10,100]{1,0} while(%s), body=%block, backend_config={"known_trip_count":{"n":"3"}}
  ROOT %all = f32[40,100]{1,0} all-gather(%outer), dimensions={0}
}
"""


def test_costs_are_read_from_a_program():
    module = hlo.Module(TEXT)
    step, entries, trips = module.steps(6, 7)
    gather, scatter, copy = 320 + 40 + 40, 2 * 320 + 40 + 40, 4000
    expected = {"kernels": 3, "bytes": gather + scatter + copy, "cycles": 50, "indexed": 2}
    assert (dict(+step), entries, trips) == (expected, 3, 7)
    assert module.whole()["cycles"] == 3 * 7 * 50 and module.whole()["collectives"] == 1
    with pytest.raises(ValueError, match="found 0"):
        module.steps(8)


def test_bundles_count_once_for_each_window_and_like_kernels_share_a_listing(tmp_path):
    kernel = 'f32[8]{0} fusion(%s), calls=%none, backend_config={"iteration_bounds":["2","3"]}'
    text = "%none (a: f32[8]) -> f32[8] {\n  %a = f32[8]{0} parameter(0)\n}\n"
    text += "ENTRY %main (s: f32[8]) -> f32[8] {\n  %s = f32[8]{0} parameter(0)\n"
    text += f"  %add.1 = {kernel}\n  %add.2 = {kernel}\n}}"
    listing = tmp_path / "1798-add.1-66-schedule-analysis_final_bundles.txt"
    listing.write_text("Schedule analysis:\n\ttotal scheduled bundles:    50\n")
    assert hlo.Module(text, listings.bundles(tmp_path)).whole()["issued"] == 2 * 6 * 50
    assert math.isnan(hlo.Module(text, {"other": 1}).whole()["issued"])


PTX = """.visible .entry add_1(
\t.reg .b32 %r<9>;
\tmov.b64 \t%rd1, 0;
\t@%p1 bra \t$L__BB0_2;
$L__BB0_1:
\tadd.s64 \t%rd1, %rd1, 256;
\tcvt.u32.u64 \t%r1, %rd1;
\tsetp.ne.b32 \t%p2, %r1, 1792;
\t@%p2 bra \t$L__BB0_1;
$L__BB0_2:
\tret;
"""


def test_instructions_count_for_each_thread_and_each_trip(tmp_path):
    (tmp_path / "m.1.ptx").write_text(PTX)
    (tmp_path / "m.thunk_sequence.txt").write_text(
        "kernel=add_1, profile_annotation=add.1, launch dimensions=blocks: {5, 2, 1}, "
        "threads/block: {32, 1, 1}"
    )
    assert listings.instructions(tmp_path) == {"add.1": 320 * (3 + 7 * 4)}
    assert math.isnan(listings.executed(PTX.replace("1792", "%r8")))


def test_each_layer_of_a_sum_runs_only_its_own_code(tmp_path):
    (tmp_path / "m.1.ptx").write_text(PTX.replace("add_1", "reduce_1"))
    (tmp_path / "m.thunk_sequence.txt").write_text(
        "kernel=reduce_1, profile_annotation=reduce.1, launch dimensions=blocks: {5, 1, 2}, "
        "threads/block: {32, 1, 1}"
    )
    assert listings.instructions(tmp_path) == {"reduce.1": 160 * (1 + 3 + 7 * 4)}


def test_the_slower_measure_is_the_estimate():
    assert chips.picoseconds("gpu", {"issued": 33.45, "bytes": 6.7}) == pytest.approx(2)
    assert chips.picoseconds("tpu", {"issued": 0.06, "cycles": 0.03}) == pytest.approx(40)


def test_libtpu_is_not_loaded_without_its_settings_or_with_a_network(monkeypatch):
    monkeypatch.setattr(chips.topologies, "get_topology_desc", lambda *_: pytest.fail("loaded"))
    monkeypatch.setattr(chips.socket, "if_nameindex", lambda: [(1, "lo"), (2, "eth0")])
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    monkeypatch.delenv("TPU_SKIP_MDS_QUERY", raising=False)
    with pytest.raises(SystemExit, match="TPU_SKIP_MDS_QUERY"):
        chips.describe("v5e")
    for name, value in chips._TPU_SETTINGS.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(SystemExit, match="no network"):
        chips.describe("v5e")


def test_the_check_of_a_real_device_passes_with_no_extras():
    extras = "blackjax", "matplotlib", "orbax", "arviz", "loky", "cloudpickle", "psutil", "pandas"
    script = (
        f"import runpy, sys; sys.modules.update(dict.fromkeys({extras})); "
        "runpy.run_module('experiments.accelerators.check', run_name='__main__')"
    )
    command = [sys.executable, "-c", script, "--particles", "10000"]
    table = subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True).stdout
    assert table.count("| yes |") == len(check.checks(0)) == 17
    assert table.count(", timed |") == 3


@pytest.mark.filterwarnings("ignore:.*particles diverged")
@pytest.mark.parametrize(("force", "noise"), [(-1, 1), (1, 1.05)])
@pytest.mark.parametrize("name", check.NAMED)
def test_the_check_fails_on_a_faulty_step(name, force, noise, monkeypatch, request):
    """By its moments if the CPU shares the fault, and by its paths if the CPU does not."""
    sampler = getattr(rcadjax, name)(quadratic, check.STEP_SIZE, fd_step=0.1)
    sound, move = check.path(sampler, check.STEPS, jax.devices()[0]), Kernel.move

    def faulty(self, state, flux, normals):
        flux = flux._replace(value=force * flux.value)
        return move(self, state, flux, tuple(noise * one for one in normals))

    monkeypatch.setattr(Kernel, "move", faulty)
    request.addfinalizer(jax.clear_caches)
    jax.clear_caches()
    assert not check.main(["--only", name])
    assert (
        not abs(check.path(sampler, check.STEPS, jax.devices()[0]) - sound).max() < check.MOST_APART
    )
