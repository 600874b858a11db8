"""The ways in which users name periodic parameters."""

from typing import Any

import numpy as np

from rcadjax.density.bounds import Bounds
from rcadjax.density.named import is_pandas
from rcadjax.density.positions import Layout, select


def read_periodic(periodic: Any, layout: Layout, bounds: Bounds) -> tuple[int, ...]:
    """The coordinates meant by some names, some indices, or a mask."""
    names, found = layout.names(), set()
    if is_pandas(periodic, "Series") and periodic.dtype == bool and periodic.index[0] in names:
        periodic = list(periodic.index[periodic])
    entries = [] if periodic is None else np.atleast_1d(np.asarray(periodic, object)).tolist()
    if len(entries) == layout.size and all(isinstance(e, bool | np.bool_) for e in entries):
        entries = np.flatnonzero(entries).tolist()
    for entry in entries:
        if isinstance(entry, str):
            meant = select(names, entry)
        elif isinstance(entry, bool) or not isinstance(entry, int | np.integer):
            raise TypeError(f"`periodic` must be a list of names or indices, not {periodic!r}.")
        elif len(layout.shapes) > 1:
            raise ValueError(
                f"`periodic` has the index {entry}, but the position is not one array. Use names, "
                f"from {layout.leaf_names()}."
            )
        else:
            meant = [int(entry) % layout.size] if -layout.size <= entry < layout.size else []
        if not meant:
            raise ValueError(
                f"`periodic` has {entry!r}, which is not in the position. That has "
                f"{layout.size} coordinates, named {layout.leaf_names()}."
            )
        found.update(meant)
    for i in sorted(found):
        if not np.isfinite(bounds.upper[i] - bounds.lower[i]):
            raise ValueError(
                f"{names[i]} is `periodic`, so give one period as its `bounds`, such as (0, 2 pi)."
            )
    return tuple(sorted(found))
