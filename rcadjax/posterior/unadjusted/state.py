"""What `sample` knows while it tunes one of the paper's samplers, and while it draws with it."""

import dataclasses

import numpy as np

from rcadjax.base import Replaceable
from rcadjax.density.affine import Affine
from rcadjax.posterior.search.state import Search
from rcadjax.posterior.unadjusted.chains import Chains, Sums
from rcadjax.results.outcome import Evidence, Point


@dataclasses.dataclass(frozen=True)
class Stretch(Replaceable):
    """The window of Langevin time that judges one step size."""

    recent: Sums  # since the window was last judged
    unstable: np.ndarray  # kicks over the limit, in each coordinate
    elapsed: float  # negative during the burn-in. While drawing, since the last draw
    next_check: float
    recent_time: float = 0.0
    earlier: Sums | None = None
    earlier_time: float = 0.0
    invalid_time: float = 0.0  # for which a particle met invalid values, on average
    time: float = 2.0  # the longest autocorrelation time


@dataclasses.dataclass(frozen=True)
class Measuring(Replaceable):
    search: Search
    frame: Affine
    step_size: float
    chains: Chains
    window: Stretch
    exact: Point  # the exact kernel's particles, since these chains keep no values
    floor: float  # a log-density below which a particle is beyond a wall
    evidence: Evidence  # from the exact kernel too
    steps: int  # so far, which also count the random numbers
    warm_up: int  # the evaluations before the first of them
    bias: np.ndarray | None = None  # of each sd, once it has been measured
    obstacle: str = "the checks had not finished"

    def with_window(self, **changes: object) -> "Measuring":
        return self.replace(window=self.window.replace(**changes))

    @property
    def u(self) -> np.ndarray:
        return self.frame.centre + self.frame.stretch(np.asarray(self.chains.y, np.float64))
