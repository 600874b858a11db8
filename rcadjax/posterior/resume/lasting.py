"""The lasting part of a checkpoint of `sample`. Its names are the format, so they never change.

To rename an attribute, write `stored:attribute` here. A new field needs a default, which older
files then take.
"""

import dataclasses

import numpy as np

from rcadjax.results.outcome import Evidence, Outcome, Point, Weighed
from rcadjax.results.outputs import Outputs
from rcadjax.storage.records import Kind, Record, from_record, to_record

_SCHEMA = {
    "outcome": Kind(
        Outcome,
        """draws obstacle remark bias invalid_position num_evaluations num_warmup_evaluations
        num_invalid num_divergences evidence modes periods kept best num_probes num_climbs""",
    ),
    "outputs": Kind(Outputs, "values aux"),
    "evidence": Kind(Evidence, "value error remark"),
    "weighed": Kind(Weighed, "weights x separation"),
    "point": Kind(Point, "x values"),
}


@dataclasses.dataclass(frozen=True)
class Lasting:
    """All that another release needs, to report a run, to know its model and to go on with it."""

    stage: str
    finished: bool  # whether the run ended by itself, converged or not
    num_evaluations: int
    planned_for: int  # the budget, if an earlier release cut its search short to fit it
    outcome: Outcome | None  # early versions stored none until a call had returned
    num_passed: int  # of the outcome's draws. Before any has, the particles stand in for one
    particles: np.ndarray | None  # flat rows in the user's units
    trace: Record | None  # the mark of a JAX model
    noise: float  # the sd of any noise in the log-density
    near: tuple[Point, ...]  # evaluations among the particles, beside those in the outcome
    far: tuple[Point, ...]  # and those that were invalid, or far below
    # Only in a migrated file: unconstrained points `u`, their `values` with the bounds' Jacobian,
    # and perhaps the `particles`.
    unconstrained: Record | None = None

    @classmethod
    def read(cls, record: Record) -> "Lasting":
        typed = {name: from_record(record[name], _SCHEMA) for name in ("outcome", "near", "far")}
        return cls(**record | typed)

    def record(self) -> Record:
        return {name: to_record(value, _SCHEMA) for name, value in vars(self).items()}
