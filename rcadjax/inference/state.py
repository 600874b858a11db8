"""All that `sample` knows between two pieces of work. This is what a checkpoint holds."""

import dataclasses
import enum
from typing import Any

import numpy as np

from rcadjax.frames.affine import Affine
from rcadjax.frames.memory import Memory
from rcadjax.frames.warp import Warp
from rcadjax.inference.adapt.sweep import Particles
from rcadjax.inference.checks.window import Window
from rcadjax.inference.problem.seen import Seen
from rcadjax.inference.search.climb import Climb
from rcadjax.inference.unadjusted.chains import Chains, Sums
from rcadjax.results.outcome import Evidence, Point
from rcadjax.results.outputs import Outputs


class Stage(enum.StrEnum):
    """A checkpoint holds these values."""

    CLIMB = "finding the mode"
    SEARCH = "looking for other modes"
    PLACE = "placing the particles"
    LEARN = "learning the frame"  # and checking it, each time that it is held fixed
    MEASURE = "measuring the bias"  # of one of the paper's samplers
    BEST = "finding the best fit"  # after the first draw
    DRAW = "drawing"
    DONE = "done"


class Level(enum.IntEnum):
    """How much of a frame is fitted. Each level keeps those before it."""

    LAPLACE = 0  # nothing: it is the climb's Gaussian
    AFFINE = 1
    MARGINALS = 2
    TURNED = 3  # the marginals lie along axes found from the target's curvature
    FLOW = 4


@dataclasses.dataclass(frozen=True)
class Search:
    """The climb, and what its schedule depends on."""

    climb: Climb
    first_value: float
    rounds: int = 0
    since_turn: int = 0  # rounds since the axes were turned by a whole Hessian
    turn_change: float = np.inf  # the largest log-change of an axis at that turn
    resting: int = 0  # rounds in a row that gained nothing


@dataclasses.dataclass(frozen=True, eq=False)
class Peak:
    """A local maximum, and the Gaussian over the most mass on the way to it. Points are u."""

    centre: np.ndarray
    axes: np.ndarray
    level: float  # the log-density at the centre
    top: np.ndarray
    height: float  # the log-density at the top
    log_mass: float  # up to a constant that all peaks share
    margin: float  # by which that may be too low


@dataclasses.dataclass(frozen=True)
class Scouting:
    """The search for modes, with the ends of its last wave that still wait for a whole climb."""

    starts: int = 0
    quiet: int = 0  # starts since the last new mode
    u: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 0)))
    values: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    at_rest: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, bool))
    novel: int = 0  # maxima that this wave has found
    fruitless: int = 0  # whole climbs in it that found none


@dataclasses.dataclass(frozen=True)
class Mode:
    """One frame of a mixture. `Learning` describes the fields from `level` on."""

    centre: np.ndarray
    axes: np.ndarray
    warp: Warp
    odds: float  # its share of the independent proposals
    level: int = Level.LAPLACE
    residual: float = np.inf
    exhausted: bool = False
    retry: int = 0


@dataclasses.dataclass(frozen=True)
class Move:
    """The settings of the exact kernel."""

    odds: np.ndarray  # of each rung of the ladder
    kicks: int = 0  # of the force in each move; none for pCN
    coordinates: int = 0  # differenced at each kick; none if the force is the surrogate's


@dataclasses.dataclass(frozen=True)
class Learning:
    """The learned frame, the evaluations that it is fitted to, and the window that checks it."""

    warp: Warp
    memory: Memory
    window: Window
    move: Move
    level: int = Level.LAPLACE
    residual: float = np.inf  # the typical error of the last fit
    exhausted: bool = False  # whether another fit at this level is unlikely to gain much
    retry: int = 0  # the sweep from which a flow that did not pay may be tried again
    next_trial: int = 0  # the same, for other kinds of move
    earlier_sums: np.ndarray | None = None  # the window's, when it was last judged for forgetting
    earlier_sweeps: int = 0
    time: float = 1.0  # the latest autocorrelation time, in sweeps


@dataclasses.dataclass(frozen=True)
class Measuring:
    """One of the paper's samplers, and the window of Langevin time that judges it."""

    chains: Chains
    recent: Sums  # since the window was last judged
    unstable: np.ndarray  # kicks over the limit, in each coordinate
    floor: float  # a log-density below which a particle is beyond a wall
    elapsed: float  # in this window; negative during its burn-in
    next_check: float
    recent_time: float = 0.0
    earlier: Sums | None = None
    earlier_time: float = 0.0
    invalid_time: float = 0.0  # for which a particle met invalid values, on average
    time: float = 2.0  # the longest autocorrelation time


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """Unconstrained points and their log-densities, for a checkpoint that has no particles."""

    u: np.ndarray
    values: np.ndarray


@dataclasses.dataclass(frozen=True)
class Run:
    stage: str = Stage.CLIMB
    tick: int = 0  # pieces of work done; seeds the random choices of the next
    steps: int = 0  # taken by the ensemble; counts its random numbers
    num_evaluations: int = 0
    num_warmup_evaluations: int = 0

    search: Search | None = None
    seams: tuple[float, ...] | None = None  # of the periodic parameters, once they have been moved
    seam_moves: int = 0
    peaks: tuple[Peak, ...] = ()
    scouting: Scouting = dataclasses.field(default_factory=Scouting)
    fruitless: int = 0  # evaluations spent following up points that led to no new mode
    merged: bool = False  # whether one frame has to serve several modes
    modes: tuple[Mode, ...] = ()  # a frame for each, if there are several
    frame: Affine | None = None
    roughness: float = 0.0  # the sd of any noise in the log-density
    origins: np.ndarray | None = None  # unconstrained points for the particles; else the frame's
    particles: Particles | None = None
    outputs: Outputs | None = None  # of the model at those particles
    learning: Learning | None = None
    step_size: float = 0.0  # of one of the paper's samplers, once it has been chosen
    measuring: Measuring | None = None
    draws: tuple[np.ndarray, ...] = ()  # a few more than were asked for, if they came free
    kept: tuple[Outputs, ...] = ()  # of the model at each of those
    best: Point | None = None
    bias: np.ndarray | None = None  # of each sd, once it is known
    evidence: Evidence = Evidence()  # for a named method, from its exact warm-up

    unplanned: "Run | None" = None  # this run, before a small budget first changed its course
    planned_for: int = 0  # that budget

    fingerprint: Fingerprint | None = None
    seen: Seen = Seen()
    invalid: Point | None = None  # one point at which the log-density is not finite
    num_invalid: int = 0
    num_divergences: int = 0
    obstacle: str = "the climb had not reached a mode"  # why it has not converged, if so
    remark: str = ""  # what the user should know even if it has
    doubt: str = ""  # an obstacle that the search found, which no later check can lift
    caution: str = ""  # a remark from the search

    def replace(self, **changes: Any) -> "Run":
        return dataclasses.replace(self, **changes)

    def with_learning(self, **changes: Any) -> "Run":
        assert self.learning is not None
        return self.replace(learning=dataclasses.replace(self.learning, **changes))

    def with_measuring(self, **changes: Any) -> "Run":
        assert self.measuring is not None
        return self.replace(measuring=dataclasses.replace(self.measuring, **changes))

    def give_up(self, obstacle: str) -> "Run":
        return self.replace(stage=Stage.DONE, obstacle=obstacle)

    def keep(self, x: np.ndarray, outputs: Outputs) -> "Run":
        """Add a draw of every particle."""
        stage = Stage.BEST if self.best is None else Stage.DRAW
        return self.replace(draws=(*self.draws, x), kept=(*self.kept, outputs), stage=stage)
