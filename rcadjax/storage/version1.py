"""Read a version 1 checkpoint as version 2 records.

Version 1 held the state of a sampler with no Metropolis test, as an Orbax pytree. What it reported
is kept as it was. A run that it had not finished goes on from its particles, in its frame.
"""

import pathlib

import jax
import numpy as np

from rcadjax.frames.axes import stretch
from rcadjax.storage.records import Record


def is_version_1(entry: pathlib.Path) -> bool:
    return (entry / "_METADATA").exists()


def read_arrays(entry: pathlib.Path) -> dict[str, np.ndarray]:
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


def migrate(header: Record, arrays: dict[str, np.ndarray]) -> tuple[Record, Record | None]:
    """The run, and the outcome if a call had returned one."""

    def fields(part: str) -> Record:
        return {
            name: {key: arrays[f"{part}-{name}-{key}"] for key in value}
            if isinstance(value, list)
            else value
            for name, value in header[part].items()
        }

    state = fields("state")
    final = state | fields("final") if "final" in header else None
    return _run(state, final, header["settings"]["method"]), final and _outcome(final)


def _kept(old: Record, names: str) -> Record:
    return {name: old[name] for name in names.split()}


def _outcome(final: Record) -> Record:
    return {
        "kind": "outcome",
        "draws": [final["draws"][str(i)] for i in range(len(final["draws"]))],
        "bias": final["report"].get("bias"),
        "invalid_position": final["invalid"].get("x"),
        **_kept(final, "obstacle remark num_evaluations num_warmup_evaluations"),
        **_kept(final, "num_invalid num_divergences"),
    }


def _run(state: Record, final: Record | None, method: str) -> Record:
    run = {
        "kind": "run",
        "stage": "finding the mode",
        **_kept(state, "tick steps num_evaluations roughness"),
    }
    if state["witness"]:
        run["fingerprint"] = {"kind": "fingerprint", **state["witness"]}
    if not state["particles"]:
        return run
    frame, offset = state["frame"], np.nan_to_num(state["witness"]["values"].max(), neginf=0)
    run["frame"] = {"kind": "affine", **frame, "offset": offset}
    if state["stage"] == "done" and final is not None:
        tuned = bool(state["report"]) and method != "auto"
        return run | {"stage": "done", "step_size": state["step_size"] * tuned}
    origins = frame["centre"] + stretch(state["particles"]["z"], frame["axes"])
    return run | {"stage": "placing the particles", "origins": origins}
