"""`load`: the result in a checkpoint, with no model."""

import dataclasses
import os
from typing import Any

import jax
import numpy as np

from rcadjax.density.positions import Layout
from rcadjax.posterior.resume.lasting import Lasting
from rcadjax.results.result import Result, make_result
from rcadjax.storage.checkpoint import Store
from rcadjax.storage.structure import rebuild


def _listed(description: dict[str, Any], dtype: str) -> Layout:
    """A layout whose structure is only a list of the leaves."""
    shapes = tuple(map(tuple, description["shapes"]))
    return Layout(jax.tree.structure([0] * len(shapes)), shapes, np.dtype(dtype))


def load(path: str | os.PathLike[str]) -> Result:
    """The result that `sample(..., checkpoint=path)` returned. The model is not needed.

    While that run goes on, or if it was killed, this is the run so far, marked as not converged.
    Named tuples and other classes in the position come back as dicts, and `sampler` is None.
    """
    saved = Store(path, reading=True).latest()
    if saved is None:
        raise FileNotFoundError(f"There is no checkpoint in {path}.")
    settings, stored = saved.settings, Lasting.read(saved.lasting)
    if stored.outcome is None:
        raise ValueError(
            f"The run in {path} stopped while {stored.stage}. Call `sample` again with the same "
            "arguments to finish it."
        )
    layout = _listed(settings, settings["dtype"]).holding(tuple(map(tuple, settings["held"])))
    aux: Any = settings.get("aux")
    aux_layout = aux and _listed(aux, settings["dtype"])
    result = make_result(stored.outcome, layout, aux_layout, None)
    structures = dict.fromkeys(("draws", "bias", "invalid_position", "best"), settings)
    rebuilt = {
        name: rebuild(described["structure"], getattr(result, name))
        for name, described in (structures | {"aux": aux}).items()
        if getattr(result, name) is not None
    }
    # A dict's keys are sorted, so the coordinates of a class may have changed places.
    order = rebuild(
        settings["structure"], layout.holding(()).unflatten(np.arange(len(layout.is_free)))
    )
    order = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(order)])
    assert result._coordinates is not None
    return dataclasses.replace(result, **rebuilt, _coordinates=result._coordinates.reordered(order))
