"""The parameters: their layout, bounds, prior and start, as both drivers read them."""

import dataclasses
from typing import Any

import jax
import numpy as np

from rcadjax.base import AnyArray, PyTree, is_traced
from rcadjax.density.bounds import Bounds
from rcadjax.density.named import labelled_like
from rcadjax.density.positions import Layout, as_arrays, check_finite
from rcadjax.density.read_bounds import read_bounds
from rcadjax.ensemble.run import count_particles
from rcadjax.posterior.problem import priors, seams
from rcadjax.posterior.problem.prior import Prior
from rcadjax.posterior.problem.read_periodic import read_periodic


@dataclasses.dataclass(frozen=True)
class Space:
    """The free coordinates."""

    layout: Layout
    given: Layout  # the same, in the dtype that JAX would give the start
    bounds: Bounds
    start: AnyArray  # flat rows: the one position, or the ensemble
    prior: Prior
    quantiles: AnyArray  # of the prior
    log_prior_mass: AnyArray  # inside the bounds: NaN if not known, and infinite if not trusted


def read_space(
    written: PyTree,
    bounds: Any,
    prior: Any,
    ensemble: Any = None,
    periodic: Any = None,
    in_float64: bool = False,
) -> Space:
    """The start, and the prior's parameters, may be traced."""
    if guessing := written is None:
        written = priors.blank_position(prior, bounds)
    position, dtype = as_arrays(written, "initial_position", single=True)
    whole = Layout.of(position, np.dtype(np.float64) if in_float64 else dtype)
    check_finite(position, "initial_position", whole.dtype)
    known = whole.flatten(jax.tree.map(_if_known, position), np) + (np.nan if guessing else 0)
    terms = priors.read_prior(prior, whole)
    limits, log_mass = priors.within_support(
        terms, read_bounds(bounds, whole, known, written), whole
    )
    levels = priors.quantiles(terms, limits, whole.dtype)
    if guessing:
        known = _if_known(start := priors.guessed_start(terms, limits, levels, whole))
    else:
        start = whole.flatten(position) if any(map(is_traced, jax.tree.leaves(position))) else known
    angles = {*limits.periodic, *read_periodic(periodic, whole, limits)}
    limits = dataclasses.replace(limits, periodic=tuple(sorted(angles)))
    limits = limits.without_fixed()
    layout = whole.holding(limits.held)

    def inside(rows: np.ndarray, name: str) -> np.ndarray:
        limits.check_inside(rows := limits.wrapped(rows[:, layout.is_free]), layout, name)
        return rows

    rows = inside(known[None], "initial_position")
    if ensemble is not None:
        ensemble = labelled_like(position, ensemble)
        ensemble, _ = as_arrays(ensemble, "initial_ensemble")
        rows = inside(_flat(ensemble, whole), "initial_ensemble")
    limits = dataclasses.replace(limits, seams=seams.away_from(limits, rows, np.ones(len(rows))))
    limits = limits.through_zero(np.abs(rows).max(0))
    rows = start[None, layout.is_free] if is_traced(start) else rows
    given = dataclasses.replace(layout, dtype=np.dtype(dtype))
    return Space(layout, given, limits, rows, terms, levels[:, layout.is_free], log_mass)


def _if_known(leaf: Any) -> np.ndarray:
    return np.full(leaf.shape, np.nan) if is_traced(leaf) else np.asarray(leaf, np.float64)


def _flat(positions: PyTree, layout: Layout) -> np.ndarray:
    count_particles(positions, "initial_ensemble")
    if (found := Layout.of(positions, layout.dtype, batched=1)) != layout:
        raise ValueError(
            f"`initial_ensemble` must be shaped like `initial_position`, {layout.structure} and "
            f"{layout.shapes}, behind one leading axis, but has {found.structure} and "
            f"{found.shapes}."
        )
    check_finite(positions, "initial_ensemble", layout.dtype)
    return layout.flatten(jax.tree.map(_if_known, positions), np)
