"""Read the lasting part of a checkpoint of format 1, 2 or 3. The rest of such a file is ignored.

Version 1 was an Orbax pytree, version 2 one flat record, and version 3 a record for each stage.
"""

import pathlib

import jax
import numpy as np

from rcadjax.density.axes import stretch
from rcadjax.storage import records
from rcadjax.storage.records import Record

# What a run of `sample` had, if its file predates these settings.
_LATER_SETTINGS: Record = {"periodic": [], "num_starts": None, "held": [], "has_aux": False}


def is_version_1(entry: pathlib.Path) -> bool:
    return (entry / "_METADATA").exists()


def read_version_1(entry: pathlib.Path) -> dict[str, np.ndarray]:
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


def migrate(header: Record, arrays: dict[str, np.ndarray]) -> tuple[Record, Record]:
    """The settings and the lasting part, as version 4 has them."""
    settings = header["settings"]
    if header["version"] == 1:
        return _LATER_SETTINGS | settings, _of_version_1(header, arrays)
    run, final, interim = records.join(list(map(header.get, ("run", "outcome", "interim"))), arrays)
    if settings.get("function") == "estimate":
        return settings | {"tuned": bool(run["marks"]["tuning"]["numbers"])}, _of_estimate(run)
    return _LATER_SETTINGS | settings, _of_sample(settings, run, final, interim)


def _of_estimate(run: Record) -> Record:
    """The model's values were stored as a sketch, which for so few can be undone."""
    if not run["values"]:
        return run | {"logdensity": None}
    sums, _, odd = run["values"]["logdensity"]["numbers"][0]
    values = sums * 4 * len(sums) / np.linspace(1, 2, len(sums))
    return run | {"logdensity": np.where(odd > 0, np.nan, values)}


def _of_sample(
    settings: Record, run: Record, final: Record | None, interim: Record | None
) -> Record:
    state, seen, outcome = run.get("state", run), run.get("seen", run), final or interim
    finished, exact = run["stage"] == "done" and final is not None, state.get("exact")
    particles = outcome["draws"][-1] if outcome else (state.get("particles") or {}).get("x")
    search = (state.get("search") or state) if "state" in run else {}
    # Otherwise its unconstrained points depend on curves and seams that were working state.
    is_plain = not (settings.get("through_zero") or settings.get("periodic"))
    return {
        "stage": run["stage"],
        "finished": finished,
        "num_evaluations": run["num_evaluations"],
        "planned_for": search.get("second", {}).get("planned_for") or search.get("planned_for", 0),
        "outcome": outcome,
        "num_passed": len((outcome if finished else run)["draws"]) if outcome else 0,
        "particles": None if run["stage"] == "finding the mode" else particles,
        "trace": run.get("mark"),
        "noise": run.get("roughness", search.get("noise")),
        "near": [],
        "far": list(filter(None, map(seen.get, ("invalid", "walls", "far")))),
        "unconstrained": (exact or run.get("fingerprint")) if is_plain else None,
    }


def _of_version_1(header: Record, arrays: dict[str, np.ndarray]) -> Record:
    def fields(part: str) -> Record:
        return {
            name: {key: arrays[f"{part}-{name}-{key}"] for key in value}
            if isinstance(value, list)
            else value
            for name, value in header[part].items()
        }

    state, outcome = fields("state"), None
    if "final" in header:
        final = state | fields("final")
        names = "obstacle remark num_evaluations num_warmup_evaluations num_invalid num_divergences"
        outcome = {name: final[name] for name in names.split()} | {
            "kind": "outcome",
            "draws": [final["draws"][str(i)] for i in range(len(final["draws"]))],
            "bias": final["report"].get("bias"),
            "invalid_position": final["invalid"].get("x"),
        }
    known = state["witness"] or None
    if known and state["particles"]:
        frame = state["frame"]
        known["particles"] = frame["centre"] + stretch(state["particles"]["z"], frame["axes"])
    run = {name: state[name] for name in ("stage", "num_evaluations", "roughness")}
    return _of_sample({}, run | {"draws": [], "fingerprint": known}, outcome, None)
