"""What the search knows. The later stages carry it, since a new mode sends them back here."""

import dataclasses
import enum

import numpy as np

from rcadjax.base import Replaceable
from rcadjax.posterior.proposal.cover import Cover
from rcadjax.posterior.proposal.labels import Labels
from rcadjax.posterior.search.climb import Climb
from rcadjax.posterior.search.inward import LEADING, Pool


class Way(enum.StrEnum):
    """How the particles are to move, even if a new mode makes them begin again."""

    FIRST = "whichever looks quicker"
    FITS = "by fitted frames, since walks were slow"
    FALLBACK = "by walks, since no frame fitted"


@dataclasses.dataclass(frozen=True)
class Ascent(Replaceable):
    """A whole climb, and what its schedule depends on."""

    climb: Climb
    first_value: float  # from which a rise without limit is measured
    rounds: int = 0
    since_turn: int = 0  # rounds since the axes were turned by a whole Hessian
    turn_change: float = np.inf  # the largest log-change of an axis at that turn
    resting: int = 0  # rounds in a row that gained nothing


@dataclasses.dataclass(frozen=True, eq=False)
class Peak(Replaceable):
    """A local maximum, and the Gaussian over the most mass on the way to it. Points are u."""

    centre: np.ndarray
    axes: np.ndarray
    level: float  # the log-density at the centre
    top: np.ndarray
    height: float  # the log-density at the top
    log_mass: float  # up to a constant that all peaks share
    margin: float  # by which that may be too low
    tip: np.ndarray | None = None  # the axes at the top, if that stands far above the Gaussian


@dataclasses.dataclass(frozen=True)
class End:
    """Where a scout stopped, away from every known peak."""

    u: np.ndarray
    value: float
    at_rest: bool  # at a maximum, rather than stalled or out of steps


@dataclasses.dataclass(frozen=True)
class Wave(Replaceable):
    """The last set of scouts."""

    waiting: tuple[End, ...] = ()  # for a whole climb
    repeats: int = 0  # whole climbs that found no new maximum


@dataclasses.dataclass(frozen=True)
class Second(Replaceable):
    """The search from the box or the prior."""

    begun: bool = False
    pool: Pool | None = None  # none if it could not be afforded
    log_evidence: float = np.nan  # its own, before it was told of any peak
    error: float = np.nan
    peaks: int = 0  # how many it has been told of
    steps_left: int = 0  # before the cover is ready
    share: float = 0.0  # the cover's, of the independent proposals. With none, it sleeps
    cover: Cover | None = None
    planned_for: int = 0  # the budget, if that cut it down

    @property
    def leads(self) -> bool:
        """Whether the cover makes most of those proposals."""
        return self.share > LEADING


@dataclasses.dataclass(frozen=True)
class Search(Replaceable):
    peaks: tuple[Peak, ...] = ()
    noise: float = 0.0  # the sd of any noise in the log-density
    origins: np.ndarray | None = None  # unconstrained points to go on from, in place of the start
    ascent: Ascent | None = None  # the first climb, while it is under way
    second: Second = Second()
    labels: Labels | None = None  # the peaks and the particles keep their parts in order
    tested: float = -np.inf  # the log-mass of the last peak at which those were sought
    wave: Wave = Wave()
    starts: int = 0  # of scouts
    quiet: int = 0  # starts since the last new mode
    last_new: int = 0  # starts until the last new maximum, of any mass
    finished: bool = False
    seam_moves: int = 0
    wasted: int = 0  # evaluations spent following up particles that led to no new mode
    walked: int = 0  # evaluations in walks, which are far quicker than a climb's
    steps: int = 0  # taken by earlier ensembles, whose random numbers are not used again
    way: str = Way.FIRST
    tries: int = 0  # times that fits have begun afresh
    planned_for: int = 0  # the budget, if it was so small that the search was cut down
    objection: str = ""  # an obstacle that no later check can lift
    remark: str = ""  # what the user should know even if the run converges

    @property
    def search(self) -> "Search":
        return self

    @property
    def limit(self) -> int:
        """The budget, if it has changed the course of either search."""
        return self.second.planned_for or self.planned_for

    @property
    def obstacle(self) -> str:
        if not self.peaks:
            return "the climb had not reached a mode"
        return "the search for modes had not finished"
