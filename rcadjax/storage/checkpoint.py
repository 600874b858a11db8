"""Checkpoints of `sample` and `estimate`. docs/long-runs.md describes the format."""

import contextlib
import hashlib
import json
import os
import pathlib
import re
import shutil
from typing import Any, NamedTuple, Self

import filelock
import jax.numpy as jnp
import numpy as np

from rcadjax.base import local_path, warn
from rcadjax.storage import migrations, records
from rcadjax.storage.records import Record

FORMAT_VERSION = 4
# The tag of a working part: a hash of the source as it was imported, so no change goes unmarked.
RELEASE = hashlib.sha256(
    b"".join(map(pathlib.Path.read_bytes, sorted(pathlib.Path(__file__).parents[1].rglob("*.py"))))
).hexdigest()[:16]
_ARRAYS = "arrays.npz"
_NAME = re.compile(r"checkpoint-(\d+)")


class Saved(NamedTuple):
    settings: Record
    lasting: Record  # which every later release reads
    working: Record | None = None  # an engine's state; None if another release wrote it


def another_run(differences: list[str]) -> ValueError:
    return ValueError(
        f"The checkpoint belongs to another run, which differs in {', '.join(differences)}. It has "
        "been left as it is. Use the same arguments, or another `checkpoint` path."
    )


class _Damaged(Exception):
    pass


def _read_arrays(entry: pathlib.Path) -> dict[str, np.ndarray]:
    if migrations.is_version_1(entry):
        return migrations.read_version_1(entry)
    with (entry / _ARRAYS).open("rb") as file, np.load(file) as stored:
        arrays = dict(stored)
    # Before the header named these types, a bfloat16 was written as bare bytes all the same.
    dtypes = {name: "bfloat16" for name, array in arrays.items() if array.dtype == "V2"}
    dtypes |= json.loads(arrays["header"].tobytes()).get("dtypes", {})
    return arrays | {name: arrays[name].view(jnp.dtype(dtypes[name])) for name in dtypes}


def digest(arrays: dict[str, np.ndarray]) -> str:
    hasher = hashlib.sha256()
    for name in sorted(arrays):
        array = np.asarray(arrays[name])
        hasher.update(f"{name} {array.dtype.name} {array.shape}".encode())
        hasher.update(array.tobytes())
    return hasher.hexdigest()


def _text(value: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def _encode(saved: Saved) -> dict[str, np.ndarray]:
    plain, arrays = records.split({"lasting": saved.lasting, "working": saved.working})
    # NumPy's format has no name for the types that JAX adds, such as bfloat16.
    dtypes = {name: a.dtype.name for name, a in arrays.items() if a.dtype.isbuiltin == 2}
    header = {"version": FORMAT_VERSION, "release": RELEASE, "settings": saved.settings}
    arrays["header"] = _text(header | {"dtypes": dtypes} | plain)
    raw = {name: arrays[name].view(f"V{arrays[name].itemsize}") for name in dtypes}
    return {**arrays, **raw, "sha256": _text(digest(arrays))}


def _decode(arrays: dict[str, np.ndarray], header: Record) -> Saved:
    if header["version"] < 4:
        return Saved(*migrations.migrate(header, arrays))
    working = header["working"] if header["release"] == RELEASE else None
    return Saved(header["settings"], *records.join([header["lasting"], working], arrays))


class Store:
    """A folder of numbered checkpoints. It removes only ones that it has itself read or written."""

    def __init__(
        self, path: str | os.PathLike[str], function: str = "sample", reading: bool = False
    ) -> None:
        self._function = function
        self.path = local_path("checkpoint", path, reading)
        self._sound: list[pathlib.Path] = []
        self._known = self._entries().keys()  # when the folder was last read
        self._lock = filelock.FileLock(self.path / ".lock", timeout=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def claim(self) -> None:
        """Become the folder's one writer, until this store is left or dropped."""
        if self._lock.is_locked:
            return
        self.path.mkdir(parents=True, exist_ok=True)
        with contextlib.suppress(filelock.Timeout):
            self._lock.acquire()
        if not self._lock.is_locked or self._entries().keys() != self._known:
            raise RuntimeError(
                f"Another run is writing to {self.path}. Wait for it or stop it, or use another "
                "`checkpoint` path. rcadjax.load can read the folder meanwhile."
            )

    def _entries(self) -> dict[int, pathlib.Path]:
        found = ((_NAME.fullmatch(entry.name), entry) for entry in self.path.glob("checkpoint-*"))
        return dict(sorted((int(match[1]), entry) for match, entry in found if match))

    def _read(self, entry: pathlib.Path) -> Saved:
        try:
            arrays = _read_arrays(entry)
            expected = json.loads(arrays.pop("sha256").tobytes())
            header = json.loads(arrays["header"].tobytes())
        except (ImportError, MemoryError):
            raise
        except Exception as error:
            raise _Damaged(f"{entry.name} cannot be read ({type(error).__name__})") from error
        if digest(arrays) != expected:
            raise _Damaged(f"{entry.name} does not match its checksum")
        if header["version"] > FORMAT_VERSION:
            raise ValueError(
                f"{entry} has format version {header['version']}, and this rcadjax reads up to "
                f"{FORMAT_VERSION}. Upgrade rcadjax."
            )
        if (function := header["settings"].get("function", "sample")) != self._function:
            raise ValueError(
                f"{self.path} is a checkpoint of `{function}`, not of `{self._function}`, and has "
                f"been left as it is. Call `{function}` with it, or use another folder."
            )
        return _decode(arrays, header)

    def _is_sound(self, entry: pathlib.Path) -> bool:
        try:
            self._read(entry)
        except (_Damaged, ImportError, ValueError):
            return False
        return True

    def latest(self) -> Saved | None:
        """The newest checkpoint that is whole, or None if the folder has none at all."""
        faults: list[str] = []
        self._known = (entries := self._entries()).keys()
        for entry in reversed(entries.values()):
            try:
                saved = self._read(entry)
            except _Damaged as fault:
                if self._entries().keys() - entries.keys():  # a run that goes on has replaced it
                    return self.latest()
                faults.append(str(fault))
                continue
            if faults:
                warn(f"In {self.path}, {'; '.join(faults)}. Using {entry.name}.")
            self._sound = [entry]
            return saved
        if faults:
            raise ValueError(
                f"Every checkpoint in {self.path} is damaged: {'; '.join(faults)}. "
                "Restore the folder, or pass another `checkpoint` path to start again."
            )
        return None

    def save(self, saved: Saved) -> None:
        """Write under a temporary name and rename, so a kill leaves the last one whole."""
        self.claim()
        self.path.mkdir(parents=True, exist_ok=True)
        entry = self.path / f"checkpoint-{max(self._entries(), default=0) + 1:06d}"
        unfinished = entry.with_suffix(".partial")
        unfinished.mkdir(exist_ok=True)
        with (unfinished / _ARRAYS).open("wb") as file:
            np.savez(file, **_encode(saved))  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        unfinished.rename(entry)
        if len(self._sound) == 1:  # the first save of a resumed run
            older = [other for other in self._entries().values() if other < self._sound[0]]
            self._sound[:0] = filter(self._is_sound, older)
        self._sound.append(entry)
        while len(self._sound) > 2:
            shutil.rmtree(self._sound.pop(0), ignore_errors=True)
