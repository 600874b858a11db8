"""A result as ArviZ's InferenceData, or from version 1 its DataTree."""

import warnings
from typing import Any

import numpy as np

from rcadjax.base import check_count

Arrays = dict[str, np.ndarray]


def _dealt(array: np.ndarray, chains: int) -> np.ndarray:
    """Each particle's draws stay together, so that ArviZ sees how they are correlated."""
    whole = array[: len(array) - len(array) % chains]
    return whole.reshape(chains, len(whole) // chains * array.shape[1], *array.shape[2:])


def convert(draws: Arrays, logdensity: np.ndarray, aux: Arrays, chains: int | None) -> Any:
    if taken := [name for name in (*draws, *aux) if name in ("chain", "draw")]:
        raise ValueError(
            f"ArviZ keeps the name {taken[0]!r} for an axis, and would drop the variable of that "
            "name. Rename it in the model, or give ArviZ `result.draws` under other names."
        )
    is_number = {name: leaf.dtype.kind in "iuf" for name, leaf in aux.items()}
    groups = {
        "posterior": draws | {name: aux[name] for name in aux if is_number[name]},
        "sample_stats": {name: aux[name] for name in aux if not is_number[name]},
    }
    if not np.isnan(logdensity).all():
        groups["sample_stats"]["lp"] = logdensity
    count = len(logdensity) if chains is None else check_count("chains", chains)
    if count > len(logdensity):
        raise ValueError(f"`chains` can be at most the {len(logdensity)} particles, not {count}.")
    groups = {
        group: {name: _dealt(array, count) for name, array in arrays.items()}
        for group, arrays in groups.items()
        if arrays
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing")
        # Many short chains are the point here, not a transposed array.
        warnings.filterwarnings("ignore", r"(?s).*(More chains|chain dimension|longer than draw)")
        try:
            import arviz
        except ImportError as error:
            raise ImportError("`to_arviz` needs rcadjax's `arviz` extra.") from error
        from_dict: Any = arviz.from_dict
        return from_dict(**groups) if arviz.__version__.startswith("0.") else from_dict(groups)
