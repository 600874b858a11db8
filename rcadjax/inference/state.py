"""All that `sample` knows between two pieces of work. This is what a checkpoint holds."""

import dataclasses
import enum
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]


class Stage(enum.StrEnum):
    MODE = "finding the mode"
    WARM_UP = "warming up"
    MEASURE = "checking"
    DRAW = "drawing"
    DONE = "done"


def _arrays() -> Any:
    return dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Tuning:
    """Fields are JSON values or dicts of arrays. Changing them changes the checkpoint format."""

    stage: str = Stage.MODE
    tick: int = 0  # pieces of work done; seeds the random choices of the next
    rounds: int = 0  # of the present stage
    steps: int = 0
    num_evaluations: int = 0
    num_warmup_evaluations: int = 0

    # The sampler: `frame` holds a centre and axes; `coordinates` is the number a step.
    frame: Arrays = _arrays()
    step_size: float = 0.5
    coordinates: int = 0
    roughness: float = 0.0

    search: Arrays = _arrays()  # the climb towards the mode
    particles: Arrays = _arrays()  # whitened
    window: Arrays = _arrays()  # what the present round or window has gathered
    elapsed: float = 0.0  # Langevin time in it
    next_check: float = 0.0
    report: Arrays = _arrays()  # the latest diagnostics of each parameter
    draws: Arrays = _arrays()

    witness: Arrays = _arrays()  # points and log-densities by which to recognise the model
    invalid: Arrays = _arrays()  # a point at which the log-density is not finite
    num_invalid: int = 0
    num_divergences: int = 0
    obstacle: str = "the ensemble had not finished warming up"  # why it has not converged, if so
    remark: str = ""  # what the user should know even if it has

    def replace(self, **changes: Any) -> "Tuning":
        return dataclasses.replace(self, **changes)

    def give_up(self, obstacle: str) -> "Tuning":
        return self.replace(stage=Stage.DONE, obstacle=obstacle)
