"""What `sample` knows while it learns its frames, and while it draws with them."""

import dataclasses

import numpy as np

from rcadjax.base import Replaceable
from rcadjax.density.affine import Affine
from rcadjax.posterior.adapt.sweep import Particles
from rcadjax.posterior.checks.window import Window
from rcadjax.posterior.moves.walk import Walk
from rcadjax.posterior.proposal.maps import Map
from rcadjax.posterior.proposal.memory import Memory
from rcadjax.posterior.search.state import Search
from rcadjax.results.outputs import Outputs


@dataclasses.dataclass(frozen=True)
class Mode(Replaceable):
    """The frame of one mode: u = centre + stretch(warp(z), axes)."""

    centre: np.ndarray
    axes: np.ndarray
    warp: Map
    odds: float = 1.0  # its share of the independent proposals
    family: str = ""  # its name in `FRAMES`; none while it is the climb's Laplace approximation
    residual: float = np.inf  # the typical error of its last fit
    stalled: bool = False  # whether that fit gained little on the one before
    next_trial: int = 0  # the sweep from which other frames may be tried again
    has_had_hessians: bool = False

    def fitted_as(self, new: "Mode", progress: float) -> "Mode":
        frame = {
            name: getattr(new, name) for name in ("centre", "axes", "warp", "family", "residual")
        }
        return self.replace(**frame, stalled=new.residual > progress * self.residual)


@dataclasses.dataclass(frozen=True)
class Move(Replaceable):
    """The settings of the exact kernel."""

    odds: np.ndarray  # of each rung of the ladder
    kicks: int = 0  # of the surrogate's force in each move, if the moves are trajectories
    walk: Walk | None = None  # before each move


@dataclasses.dataclass(frozen=True)
class Learning(Replaceable):
    search: Search
    frame: Affine  # the coordinates y of the particles, memory and window: the heaviest mode's
    modes: tuple[Mode, ...]
    move: Move
    particles: Particles
    outputs: Outputs  # of the model at those particles
    memory: Memory
    window: Window
    steps: int  # sweeps so far, which also count the random numbers
    warm_up: int  # the evaluations before this window
    next_trial: int = 0  # the sweep from which trajectories may be tried again
    walk_jump: float = 0.0  # the mean squared jump of the last walk
    time: float = 1.0  # the autocorrelation time in sweeps, once a window has passed
    drawn: int = 0  # times that draws have been kept since the first
    obstacle: str = "the checks had not finished"

    @property
    def u(self) -> np.ndarray:
        return self.frame.centre + self.frame.stretch(np.asarray(self.particles.y, np.float64))

    @property
    def age(self) -> int:
        """Sweeps since this way of moving began."""
        return self.steps - self.search.steps

    @property
    def is_fitted(self) -> bool:
        return any(mode.family for mode in self.modes)

    @property
    def stalled(self) -> bool:
        return self.is_fitted and all(mode.stalled or not mode.family for mode in self.modes)
