import shutil
import signal
import textwrap

import chex
import numpy as np
import pytest

import rcadjax
from rcadjax.inference.unadjusted import monitor
from rcadjax.storage import checkpoint
from tests.helpers import DATA, finish_all, free_address, quadratic, start_python

START = {"a": np.ones(2), "pair": (1.0, 2.0)}


def go(path, logdensity=quadratic, **options):
    settings = {"initial_position": START, "num_particles": 50, "num_draws": 3, **options}
    return rcadjax.sample(settings.pop("rng_key", 0), logdensity, checkpoint=path, **settings)


def assert_same(first, second):
    chex.assert_trees_all_equal(first.draws, second.draws)
    assert (first.converged, first.num_evaluations) == (second.converged, second.num_evaluations)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def truncate(folder):
    for path in folder.rglob("*.npz"):
        path.write_bytes(path.read_bytes()[:100])


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished")
    return path, go(path)


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "copy")


def test_a_finished_run_loads_and_repeats_without_writing(finished, folder):
    before = contents(folder)
    for other in (go(None), go(folder), rcadjax.load(folder)):
        assert_same(other, finished[1])
    assert str(rcadjax.load(folder).summary()) == str(finished[1].summary())
    assert contents(folder) == before


def test_a_real_process_killed_while_tuning_and_in_mid_write(finished, tmp_path):
    """The process kills itself just before the rename that would commit its n-th checkpoint."""
    code = textwrap.dedent("""
        import os, re, signal, sys
        from rcadjax.inference import resume
        from tests.test_checkpoint import go

        resume._SHORTEST_INTERVAL = resume._WORK_PER_SAVE = 0
        left = int(sys.argv[2])

        def watch(event, arguments):
            global left
            if event == "os.rename" and re.search(r"checkpoint-\\d+$", str(arguments[1])):
                left -= 1
                if not left:
                    os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(watch)
        go(sys.argv[1])
    """)
    stages = []
    for saves in (3, 4, 9):
        process = start_python("-c", code, tmp_path, saves)
        errors = process.communicate(timeout=200)[1]
        assert process.returncode == -signal.SIGKILL, errors
        stages.append(checkpoint.Store(tmp_path).latest().state.stage)
    assert stages == ["finding the mode", "warming up", "checking"]
    with pytest.raises(ValueError, match="stopped while checking"):
        rcadjax.load(tmp_path)
    assert_same(go(tmp_path), finished[1])


def test_ctrl_c_keeps_the_work(finished, tmp_path, monkeypatch):
    real, chunks = monitor.map_blocks, []

    def interrupted(*arguments):
        chunks.append(1)
        if len(chunks) == 9:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(monitor, "map_blocks", interrupted)
    with pytest.raises(KeyboardInterrupt):
        go(tmp_path)
    assert checkpoint.Store(tmp_path).latest().state.steps == 16
    assert_same(go(tmp_path), finished[1])


def test_a_larger_budget_goes_on(finished, tmp_path):
    for budget in (3000, 4000):
        with pytest.warns(UserWarning, match="max_evaluations"):
            stopped = go(tmp_path, max_evaluations=budget)
        assert_same(rcadjax.load(tmp_path), stopped)
    assert_same(go(tmp_path), finished[1])


def test_a_truncated_checkpoint_falls_back_and_is_kept(finished, folder):
    newest = max(folder.iterdir())
    truncate(newest)
    damaged = contents(newest)
    with pytest.warns(UserWarning, match=newest.name):
        assert_same(go(folder), finished[1])
    assert contents(newest) == damaged


def test_nothing_whole_is_an_error(folder):
    for entry in folder.iterdir():
        truncate(entry)
    before = contents(folder)
    with pytest.raises(ValueError, match="damaged"):
        go(folder)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"rng_key": 1}, "rng_key"),
        ({"num_particles": 60}, r"num_particles \(was 50, now 60\)"),
        ({"tolerance": 0.1}, "tolerance"),
        ({"bounds": {"a": (0, 9)}}, "bounds"),
        ({"initial_position": {**START, "a": np.zeros(2)}}, "initial_position"),
        ({"initial_position": np.ones(4)}, "structure"),
        ({"logdensity": lambda p: 1.01 * quadratic(p)}, "logdensity"),
    ],
)
def test_another_run_is_refused_and_nothing_overwritten(folder, change, named):
    before = contents(folder)
    with pytest.raises(ValueError, match=named):
        go(folder, **change)
    assert contents(folder) == before


def test_a_newer_format_is_refused(folder, monkeypatch):
    monkeypatch.setattr(checkpoint, "FORMAT_VERSION", 1)
    with pytest.raises(ValueError, match="format version 2"):
        rcadjax.load(folder)


def test_version_1_still_opens_and_resumes(tmp_path):
    """The fixture's older checkpoint is from mid-run, and its newer one is finished."""
    folder = shutil.copytree(DATA / "checkpoint-v1", tmp_path / "copy")
    saved = rcadjax.load(folder)
    assert saved.converged
    expected = np.loadtxt(DATA / "checkpoint-v1-draws.txt", np.float32)
    np.testing.assert_array_equal(saved.draws["pair"][1], expected)
    shutil.rmtree(max(folder.iterdir()))
    resumed = go(folder)
    assert resumed.converged
    assert resumed.num_warmup_evaluations == saved.num_warmup_evaluations


def test_each_of_two_distributed_processes_keeps_its_own(finished, tmp_path):
    """Process 1 does more than process 0, so waiting for each other would hang them."""
    code = textwrap.dedent("""
        import shutil, sys, warnings
        import jax
        import rcadjax

        address, index, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
        jax.distributed.initialize(
            address, 2, index, coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
        from tests.helpers import DATA
        from tests.test_checkpoint import go

        with warnings.catch_warnings(action="ignore"):
            assert not go(folder, max_evaluations=300 + 500 * index).converged
        assert rcadjax.load(folder).num_evaluations > 0
        go(folder)
        if index:
            assert rcadjax.load(DATA / "checkpoint-v1").converged
    """)
    address = free_address()
    finish_all([start_python("-c", code, address, i, tmp_path / str(i)) for i in range(2)])
    for i in range(2):
        assert_same(rcadjax.load(tmp_path / str(i)), finished[1])
