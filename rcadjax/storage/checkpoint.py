"""Checkpoints of `sample`. docs/long-runs.md describes the format."""

import dataclasses
import hashlib
import json
import os
import pathlib
import re
import shutil
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from rcadjax.density.positions import Layout
from rcadjax.inference.result import Result, make_result
from rcadjax.inference.state import Tuning

FORMAT_VERSION = 2
_ARRAYS = "arrays.npz"
_NAME = re.compile(r"checkpoint-(\d+)")


class Saved(NamedTuple):
    settings: dict[str, Any]
    state: Tuning
    final: Tuning | None  # `state` as it was reported, if the call that saved it returned


class _Damaged(Exception):
    pass


def _read_arrays(entry: pathlib.Path) -> dict[str, np.ndarray]:
    if not (entry / "_METADATA").exists():
        with (entry / _ARRAYS).open("rb") as file, np.load(file) as stored:
            return dict(stored)
    try:
        import orbax.checkpoint as ocp
    except ImportError as error:
        raise ImportError("A version 1 checkpoint needs rcadjax's `checkpoint` extra.") from error
    # By default Orbax would wait for every other process to open the same folder.
    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    stored = ocp.Checkpointer(handler, multiprocessing_options=alone).restore(entry)
    return {name: np.asarray(array) for name, array in stored.items()}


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
    """Flatten to arrays named part-field-key. `final` holds only what differs from `state`."""
    header: dict[str, Any] = {"version": FORMAT_VERSION, "settings": saved.settings}
    arrays = {}
    for part, state in (("state", saved.state), ("final", saved.final)):
        if state is None:
            continue
        header[part] = {}
        for field in dataclasses.fields(state):
            value = getattr(state, field.name)
            if part == "final" and value is getattr(saved.state, field.name):
                continue
            if isinstance(value, dict):
                arrays.update({f"{part}-{field.name}-{k}": np.asarray(v) for k, v in value.items()})
            header[part][field.name] = list(value) if isinstance(value, dict) else value
    arrays["header"] = _text(header)
    return {**arrays, "sha256": _text(digest(arrays))}


def _decode(arrays: dict[str, np.ndarray], header: dict[str, Any]) -> Saved:
    def fields(part: str) -> dict[str, Any]:
        return {
            name: {key: arrays[f"{part}-{name}-{key}"] for key in value}
            if isinstance(value, list)
            else value
            for name, value in header[part].items()
        }

    state = Tuning(**fields("state"))
    final = state.replace(**fields("final")) if "final" in header else None
    return Saved(header["settings"], state, final)


class Store:
    """A folder of numbered checkpoints. It removes only ones that it has itself read or written."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = pathlib.Path(path).expanduser().absolute()
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"`checkpoint` must be a folder, but {self.path} is a file.")
        self._sound: list[pathlib.Path] = []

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
        return _decode(arrays, header)

    def latest(self) -> Saved | None:
        """The newest checkpoint that is whole, or None if the folder has none at all."""
        faults: list[str] = []
        for entry in reversed(self._entries().values()):
            try:
                saved = self._read(entry)
            except _Damaged as fault:
                faults.append(str(fault))
                continue
            if faults:
                message = f"In {self.path}, {'; '.join(faults)}. Using {entry.name}."
                warnings.warn(message, stacklevel=3)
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
        self.path.mkdir(parents=True, exist_ok=True)
        entry = self.path / f"checkpoint-{max(self._entries(), default=0) + 1:06d}"
        unfinished = entry.with_suffix(".partial")
        unfinished.mkdir(exist_ok=True)
        with (unfinished / _ARRAYS).open("wb") as file:
            np.savez(file, **_encode(saved))  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        unfinished.rename(entry)
        self._sound.append(entry)
        while len(self._sound) > 2:
            shutil.rmtree(self._sound.pop(0), ignore_errors=True)


def describe_layout(layout: Layout) -> Any:
    """The position's structure as JSON. Classes cannot be stored, so their fields become dicts."""

    def describe(tree: Any) -> Any:
        if isinstance(tree, int):
            return {"leaf": tree}
        if tree is None:
            return None
        children = jax.tree.leaves_with_path(tree, is_leaf=lambda child: child is not tree)
        if type(tree) in (list, tuple):
            return {type(tree).__name__: [describe(child) for _, child in children]}
        keys = [
            getattr(key, "key", jax.tree_util.keystr((key,), simple=True)) for (key,), _ in children
        ]
        plain = [key if isinstance(key, str | int) else str(key) for key in keys]
        return {
            "dict": [
                [key, describe(child)] for key, (_, child) in zip(plain, children, strict=True)
            ]
        }

    return describe(layout.structure.unflatten(range(len(layout.shapes))))


def _rebuild(description: Any, leaves: list[Any]) -> Any:
    if description is None:
        return None
    if "leaf" in description:
        return leaves[description["leaf"]]
    ((kind, children),) = description.items()
    if kind == "dict":
        return {key: _rebuild(child, leaves) for key, child in children}
    return (list if kind == "list" else tuple)(_rebuild(child, leaves) for child in children)


def load(path: str | os.PathLike[str]) -> Result:
    """The result that `sample(..., checkpoint=path)` returned. The model is not needed.

    Named tuples and other classes in the position come back as dicts, and `sampler` is None.
    """
    saved = Store(path).latest()
    if saved is None:
        raise FileNotFoundError(f"There is no checkpoint in {path}.")
    if saved.final is None:
        raise ValueError(
            f"The run in {path} stopped while {saved.state.stage}. Call `sample` again with the "
            "same arguments to finish it."
        )
    shapes = [tuple(shape) for shape in saved.settings["shapes"]]
    layout = Layout(
        jax.tree.structure([0] * len(shapes)), tuple(shapes), np.dtype(saved.settings["dtype"])
    )
    result = make_result(saved.final, layout, None)
    return dataclasses.replace(
        result,
        **{
            name: _rebuild(saved.settings["structure"], getattr(result, name))
            for name in ("draws", "bias", "invalid_position")
            if getattr(result, name) is not None
        },
    )
