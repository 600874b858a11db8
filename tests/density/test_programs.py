"""Host models that run another program: their folders, time limits and crashes."""

import concurrent.futures
import os
import pathlib
import signal
import subprocess
import time

import numpy as np
import psutil
import pytest

import rcadjax

# It reads and writes fixed names, and above 90 it hangs in a child of its own.
SIMULATOR = """
read x < input.txt
if awk -v x="$x" 'BEGIN {exit !(x > 90)}'; then sleep 1000 & echo $! >> "$1"; wait; fi
awk -v x="$x" 'BEGIN {printf "%.17g", -x * x / 2}' > output.txt
"""


def simulator(log):
    def logdensity(x):
        pathlib.Path("input.txt").write_text(f"{float(x)!r}\n")
        subprocess.run(["sh", "-c", SIMULATOR, "simulator", log], check=True)
        return float(pathlib.Path("output.txt").read_text())

    return logdensity


def levels(model, x):
    return rcadjax.init(0, rcadjax.rcd_o(model, 0.1), np.asarray(x, np.float32)).state.level


def is_gone(pid):
    try:
        process = psutil.Process(pid)
        return not psutil.wait_procs([process], 2)[1] or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
def test_each_worker_has_a_folder_and_a_hang_is_invalid(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, log = np.arange(60.0), tmp_path / "sleepers"
    x[17] = 95
    with rcadjax.host(simulator(log), workers=2, timeout=2, workdir="work") as model:
        with pytest.warns(UserWarning, match=r"longer than `timeout` \(2 s\) at array\(95"):
            found = levels(model, x)
        assert is_gone(int(log.read_text()))
    np.testing.assert_array_equal(found, np.where(x > 90, np.nan, -(x**2) / 2))
    assert len(list(tmp_path.glob("work/worker-*/output.txt"))) == 2
    assert not (tmp_path / "input.txt").exists()


def test_a_temporary_folder_goes_with_its_worker(tmp_path):
    def logdensity(x):
        (tmp_path / "where").write_text(os.getcwd())
        return -(x**2)

    with rcadjax.host(logdensity, workdir=True) as model:
        levels(model, [1])
        folder = pathlib.Path((tmp_path / "where").read_text())
        assert folder.is_dir() and folder != pathlib.Path.cwd()
    assert not folder.exists()


def crashing():
    def logdensity(x):
        if np.any(x == 13):
            os.kill(os.getpid(), signal.SIGKILL)
        return -(x**2)

    return logdensity


@pytest.mark.parametrize("vectorized", [False, pytest.param(True, marks=pytest.mark.study)])
@pytest.mark.slow
def test_a_crash_names_its_point(vectorized):
    message = r"died \(signal 9.*\) at array\(13\.\).*timeout"
    with (
        rcadjax.host(crashing(), vectorized, workers=2) as model,
        pytest.raises(RuntimeError, match=message),
    ):
        levels(model, np.arange(64))


@pytest.mark.study
@pytest.mark.parametrize("vectorized", [False, True])
def test_with_a_time_limit_a_crash_is_invalid(vectorized):
    x = np.arange(10.0, 18)
    with rcadjax.host(crashing(), vectorized, timeout=60) as model, pytest.warns(match="died"):
        np.testing.assert_array_equal(levels(model, x), np.where(x == 13, np.nan, -(x**2)))


@pytest.mark.slow
def test_the_limit_is_for_one_evaluation_and_not_for_loading():
    class Slow:
        def __getstate__(self):
            return True

        def __setstate__(self, _):
            time.sleep(1.5)

        def __call__(self, x):
            time.sleep(0.05)
            return -(x**2)

    with rcadjax.host(Slow(), timeout=1) as model:
        assert np.isfinite(levels(model, np.ones(30))).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timeout": 0}, "`timeout` must be positive"),
        ({"workdir": 3}, "`workdir` must be a folder's path"),
        ({"workdir": __file__}, "is a file"),
        ({"timeout": 1, "executor": concurrent.futures.ThreadPoolExecutor()}, "in place of"),
    ],
)
def test_misuse(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rcadjax.host(np.sum, **options)
