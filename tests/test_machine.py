"""Limits are read from a made-up /proc and /sys, laid out as Docker and Slurm lay them out."""

import os

import pytest

from rcadjax import machine

UNIFIED = "30 23 0:26 {} /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw"
SPLIT = (
    "31 23 0:27 {0} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
    "32 23 0:28 {0} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct"
)
CASES = {
    "container, version 2": (
        "0::/",
        UNIFIED.format("/"),
        {"memory.max": "1000000", "cpu.max": "250000 100000"},
    ),
    "nested job, version 2": (
        "0::/slurm/job_1/step_0",
        UNIFIED.format("/"),
        {
            "slurm/memory.max": "9000000",
            "slurm/job_1/memory.max": "1000000",
            "slurm/job_1/cpu.max": "300000 100000",
            "slurm/job_1/step_0/memory.max": "max",
            "slurm/job_1/step_0/cpu.max": "max 100000",
            "slurm/job_2/memory.max": "5",
        },
    ),
    "container, version 1": (
        "4:memory:/docker/a\n3:cpu,cpuacct:/docker/a",
        SPLIT.format("/docker/a"),
        {
            "memory/memory.limit_in_bytes": "1000000",
            "cpu,cpuacct/cpu.cfs_quota_us": "300000",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
        },
    ),
    "nested job, version 1": (
        "4:memory:/slurm/job_1/step_0\n3:cpu,cpuacct:/slurm/job_1",
        SPLIT.format("/"),
        {
            "memory/memory.limit_in_bytes": "9223372036854771712",
            "memory/slurm/job_1/memory.limit_in_bytes": "1000000",
            "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/slurm/job_1/cpu.cfs_quota_us": "150000",
            "cpu,cpuacct/slurm/job_1/cpu.cfs_period_us": "50000",
        },
    ),
}


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in ("host_memory", "_cpu_quota"):
        monkeypatch.setattr(machine, name, getattr(machine, name).__wrapped__)
    return tmp_path


@pytest.mark.parametrize("case", CASES)
def test_the_tightest_limit_is_honoured(root, case):
    groups, mounts, limits = CASES[case]
    files = {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    for name, text in {**files, "proc/self/cgroup": groups, "proc/self/mountinfo": mounts}.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text + "\n")
    assert (machine.num_cores(), machine.host_memory()) == (3, 1e6)


def test_no_control_groups(root):
    assert machine.num_cores() == 64
    assert machine.host_memory() == os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
