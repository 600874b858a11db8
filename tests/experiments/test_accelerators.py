"""The parts of `make accelerators` that need no accelerator's compiler."""

import pytest

from experiments.accelerators import check, chips, hlo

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
    step, entries = module.steps(7)
    gather, scatter, copy = 320 + 40 + 40, 2 * 320 + 40 + 40, 4000
    expected = {"kernels": 3, "bytes": gather + scatter + copy, "cycles": 50, "indexed": 2}
    assert (dict(+step), entries) == (expected, 3)
    assert module.whole()["cycles"] == 3 * 7 * 50 and module.whole()["collectives"] == 1
    with pytest.raises(ValueError, match="found 0"):
        module.steps(8)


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


def test_the_check_of_a_real_device():
    rows = check.main(["--d", "10", "--steps", "30", "--particles", "4000"])
    assert [row["right"] for row in rows] == [True] * 4
