"""What each kernel executes, read from the machine code that a compiler writes to a folder."""

import functools
import math
import pathlib
import re
import tempfile
from typing import Any

import numpy as np

_LAUNCH = re.compile(
    r"kernel=(\w+), profile_annotation=([\w.-]+), launch dimensions="
    r"blocks: \{([\d, ]+)\}, threads/block: \{([\d, ]+)\}"
)
_PTX_INSTRUCTION = re.compile(r"^\s+[@a-z].*;$", re.MULTILINE)


@functools.cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory()


def libtpu_flags() -> str:
    """libtpu takes these only as it loads. Without the last, it writes a gigabyte a program."""
    return (
        f"--xla_jf_dump_to={_folder().name} --xla_jf_dump_llo_text=true "
        "--xla_jf_dump_llo_pass_label_regex=final_bundles"
    )


def compile_listed(lowered: Any, platform: str) -> tuple[Any, dict[str, float]]:
    """The compiled program, and each kernel's bundles on a TPU or instructions on a GPU."""
    folder, on_tpu = pathlib.Path(_folder().name), platform == "tpu"
    for path in folder.iterdir():
        path.unlink()
    dump = {"xla_dump_to": str(folder), "xla_gpu_dump_llvmir": True, "xla_dump_emitter_re": "ptx"}
    compiled = lowered.compile(None if on_tpu else dump)
    if not (listed := bundles(folder) if on_tpu else instructions(folder)):
        raise RuntimeError("The compiler wrote no listings. Turn off JAX's compilation cache.")
    return compiled, listed


def bundles(folder: pathlib.Path) -> dict[str, float]:
    """For each TPU kernel, the bundles that it issues for one window of its arrays."""
    found: dict[str, float] = {}
    for path in folder.glob("*-schedule-analysis_final_bundles.txt"):
        name = re.fullmatch(r"\d+-(.*)-\d+-schedule-analysis.*", path.name)
        total = re.search(r"total scheduled bundles: +(\d+)", path.read_text())
        if name and total:
            found[name[1]] = int(total[1])
    return found


def instructions(folder: pathlib.Path) -> dict[str, float]:
    """For each GPU kernel but matrix products, the PTX instructions that its threads execute."""
    code = {
        entry.partition("(")[0]: entry
        for path in folder.glob("*.ptx")
        for entry in path.read_text().split(".entry ")[1:]
    }
    return {
        name: _launched(kernel, code[kernel], list(map(int, f"{blocks},{threads}".split(","))))
        for path in folder.glob("*.thunk_sequence.txt")
        for kernel, name, blocks, threads in _LAUNCH.findall(path.read_text())
        if not kernel.startswith("gemm")
    }


def _launched(kernel: str, code: str, sizes: list[int]) -> float:
    """A sum's grid has a layer for each group of results, which branches to code of its own."""
    layers = sizes[2] if "reduce" in kernel else 1
    shared = executed(code.partition(" bra ")[0]) if layers > 1 else 0
    return (executed(code) + (layers - 1) * shared) * (math.prod(sizes) // layers)


def executed(code: str) -> float:
    """The instructions of a thread that skips no branch, or NaN if a loop's length is unclear."""
    places = np.array([match.start() for match in _PTX_INSTRUCTION.finditer(code)])
    repeats = np.ones(len(places))
    for branch in re.finditer(r"(?:@(%p\d+) )?bra\S*\s+(\S+);", code):
        if (top := code.index(f"{branch[2]}:")) < branch.start():
            trips = _trips(code[:top], code[top : branch.end()], branch[1])
            repeats[(top < places) & (places < branch.end())] *= trips
    return float(repeats.sum())


def _trips(before: str, body: str, predicate: str | None) -> float:
    """Follow the loop's test back to its counter, whose start, stride and limit are constants."""
    try:
        counter, limit = re.findall(rf"setp\S+\s+{predicate}, (%\w+), (-?\d+);", body)[-1]
        counter = [counter, *re.findall(rf"cvt\S+\s+{counter}, (%\w+);", body)][-1]
        counter, stride = re.findall(rf"add\S+\s+{counter}, (%\w+), (-?\d+);", body)[-1]
        start = re.findall(rf"mov\S+\s+{counter}, (-?\d+);", before)[-1]
    except IndexError:
        return math.nan
    return math.ceil((int(limit) - int(start)) / int(stride))
