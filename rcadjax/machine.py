"""The cores and memory that this process may use, inside any container or batch job."""

import contextlib
import functools
import math
import os
import pathlib
from collections.abc import Iterator

_ROOT = pathlib.Path("/")


def _words(path: pathlib.Path) -> list[list[str]]:
    try:
        return [line.split() for line in path.read_text().splitlines()]
    except OSError:
        return []


def _control_groups(controller: str) -> Iterator[pathlib.Path]:
    """This process's Linux control group and those around it, whose limits all apply."""
    groups = {}
    for line in _words(_ROOT / "proc/self/cgroup"):
        _, controllers, path = " ".join(line).split(":", 2)
        groups.update(dict.fromkeys(controllers.split(","), pathlib.PurePath(path)))
    for mount in _words(_ROOT / "proc/self/mountinfo"):
        shown, folder, kind, options = mount[3], _ROOT / mount[4].lstrip("/"), mount[-3], mount[-1]
        if kind == "cgroup2" or (kind == "cgroup" and controller in options.split(",")):
            yield folder
            group = groups.get("" if kind == "cgroup2" else controller)
            # A container may mount only its own part of the hierarchy.
            if group is not None and group.is_relative_to(shown):
                for name in group.relative_to(shown).parts:
                    yield (folder := folder / name)


def _limit(*paths: pathlib.Path) -> float:
    """The number in these files, or the ratio of their two. "max" and -1 mean no limit."""
    words = [word for path in paths for line in _words(path) for word in line]
    if not words or not all(word.isdigit() for word in words):
        return math.inf
    return int(words[0]) / (int(words[1]) if len(words) > 1 else 1)


@functools.cache
def _cpu_quota() -> float:
    quotas = [math.inf]
    for group in _control_groups("cpu"):
        quotas.append(_limit(group / "cpu.max"))
        quotas.append(_limit(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"))
    return min(quotas)


def num_cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(allowed or 1, _cpu_quota())))


@functools.cache
def host_memory() -> float:
    """Physical memory in bytes, or the tightest limit on this process where that is less."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for group in _control_groups("memory"):
        limits += [_limit(group / name) for name in ("memory.max", "memory.limit_in_bytes")]
    return min(limits)
