"""Read the run of a version 2 checkpoint as version 3 records.

Version 2 had one flat record for every stage. Fields that a kind no longer has are ignored, and
those that it has gained take their defaults.
"""

import numpy as np

from rcadjax.frames.axes import log_volume
from rcadjax.storage.records import Record

_FAMILIES = ("", "gaussian", "marginals", "product", "ordered")  # for each `level` of a frame


def migrate(old: Record) -> Record:
    search = _search(old)
    shared = {"search": search, "warm_up": old.get("num_warmup_evaluations")}
    if old.get("measuring"):
        window = old["measuring"] | {"kind": "stretch"}
        state = old | old["measuring"] | shared | {"window": window, "exact": old["fingerprint"]}
        state.setdefault("evidence", {"kind": "evidence"})
    elif old.get("learning"):
        state = old | old["learning"] | shared | _learning(old)
    elif old["stage"] == "done" and "obstacle" not in old:  # it came from version 1
        state = old | shared | {"kind": "tuned"}
    else:
        state = search
    return old | {
        "state": state,
        "stage": old["stage"].replace("placing the particles", "learning the frame"),
        "seen": old | {"kind": "seen"},
        "seams": old.get("seams") or [],
        "failure": old.get("obstacle", "") * (old["stage"] == "done"),
    }


def _search(old: Record) -> Record:
    peaks, frame, scouting = old.get("peaks"), old.get("frame"), old.get("scouting", {})
    if frame and not peaks:
        centre, axes = frame["centre"].astype(np.float64), frame["axes"].astype(np.float64)
        level = float(frame["offset"])
        peak = {"centre": centre, "axes": axes, "level": level, "top": centre, "height": level}
        peaks = [
            peak | {"kind": "peak", "log_mass": level + float(log_volume(axes)), "margin": 0.0}
        ]
    ends = zip(*(scouting.get(name, []) for name in ("u", "values", "at_rest")), strict=True)
    waiting = [{"kind": "end", "u": u, "value": float(v), "at_rest": bool(r)} for u, v, r in ends]
    counts = {"found": scouting.get("novel", 0), "repeats": scouting.get("fruitless", 0)}
    return (
        old
        | scouting
        | {
            "kind": "search",
            "peaks": peaks or [],
            "noise": old["roughness"],
            "ascent": old.get("search") and old["search"] | {"kind": "ascent"},
            "wave": {"kind": "wave", "waiting": waiting, **counts},
            "finished": bool(frame)
            and old["stage"] not in ("finding the mode", "looking for other modes"),
            "wasted": old.get("fruitless", 0),
            "objection": old.get("doubt", ""),
            "remark": old.get("caution", ""),
        }
    )


def _learning(old: Record) -> Record:
    learning, window = old["learning"], old["learning"]["window"]
    affine = {name: old["frame"][name].astype(np.float64) for name in ("centre", "axes")}
    modes = [
        mode | {"kind": "mode", "family": _FAMILIES[mode["level"]], "next_trial": 0}
        for mode in old.get("modes") or [learning | affine]
    ]
    zero, y = np.zeros((), window["sums"].dtype), old["particles"]["y"]
    logs = dict.fromkeys(("log_sum", "log_sum_of_squares", "largest"), np.full_like(zero, -np.inf))
    earlier = learning["earlier_sums"]
    window = window | {
        "weights": window.get("weights")
        or {"kind": "weights", "count": zero, "unreached": zero, **logs},
        "surprises": window.get("surprises")
        or {"kind": "surprises", "y": 0 * y[:2], "excess": 0 * y[:2, 0]},
        "earlier_sums": 0 * window["sums"] if earlier is None else earlier,
        "earlier_sweeps": np.asarray(learning["earlier_sweeps"], np.int32),
    }
    unknown = {"kind": "outputs", "values": np.full(len(y), np.nan, y.dtype)}
    return {"modes": modes, "window": window, "outputs": old.get("outputs") or unknown}
