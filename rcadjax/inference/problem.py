"""What `sample` was asked, and the one door through which tuning evaluates the model."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh

from rcadjax.base import Array
from rcadjax.density.device import DeviceDensity
from rcadjax.density.host.model import HostDensity
from rcadjax.density.oracle import Density
from rcadjax.density.positions import Layout
from rcadjax.frames.affine import Frame
from rcadjax.frames.bounds import Bounds
from rcadjax.inference.state import Arrays, Tuning

_BATCH = 64


class OutOfBudget(Exception):
    """The next evaluations would exceed `max_evaluations`."""


@functools.partial(jax.jit, static_argnames="layout")
def _values(density: DeviceDensity, frame: Frame, points: Array, layout: Layout) -> Array:
    return jax.vmap(lambda u: density.value(layout, frame, u))(points)


@dataclasses.dataclass
class Problem:
    """Points called u are flat and unconstrained; points called z are whitened too."""

    density: Density
    surrogate: DeviceDensity | None
    layout: Layout
    bounds: Bounds
    start: np.ndarray  # rows of u: the user's one position, or their ensemble
    root: np.ndarray
    num_particles: int
    num_draws: int
    tolerance: float
    method: str
    mesh: Mesh | None
    in_float64: Callable[[np.ndarray], np.ndarray] | None  # of x, for a model in float32
    suspects: list[np.ndarray] = dataclasses.field(default_factory=list)  # recent invalid u
    budget: float = math.inf
    spent: int = 0

    @property
    def dimension(self) -> int:
        return self.layout.size

    @property
    def on_host(self) -> bool:
        return isinstance(self.density, HostDensity)

    @property
    def precision(self) -> float:
        """The relative rounding error of a log-density value."""
        return float(np.finfo(np.float64 if self.on_host else self.layout.dtype).eps)

    def name(self, index: int | np.integer) -> str:
        return self.layout.names()[index]

    def rng(self, state: Tuning) -> np.random.Generator:
        return np.random.default_rng([*self.root.tolist(), state.tick])

    def frame(self, arrays: Arrays) -> Frame:
        centre, axes = (arrays[name].astype(self.layout.dtype) for name in ("centre", "axes"))
        return Frame(centre, axes, self.bounds)

    def positions(self, u: np.ndarray) -> np.ndarray:
        """Flat positions in the user's units and dtype, strictly inside the bounds."""
        with np.errstate(all="ignore"):
            x = self.bounds.constrain(u, np)[0].astype(self.layout.dtype)
        return np.clip(x, *self.bounds.interior(self.layout.dtype))

    def require(self, evaluations: int) -> None:
        if self.spent + evaluations > self.budget:
            raise OutOfBudget

    def evaluate(self, u: np.ndarray) -> np.ndarray:
        """The log-density of each row, with the bounds' Jacobian. Counts against the budget."""
        self.require(len(u))
        identity = {"centre": np.zeros(self.dimension), "axes": np.ones(self.dimension)}
        frame = self.frame(identity)
        if isinstance(self.density, HostDensity):
            before = self.density.num_evaluations
            values = self.density.evaluate(self.layout, frame, u)
            self.spent += self.density.num_evaluations - before
            return values
        self.spent += len(u)
        # Two batch sizes mean two compilations, and no evaluation spent on padding.
        whole = len(u) - len(u) % _BATCH
        edges = [*range(0, whole, _BATCH), *range(whole, len(u) + 1)]
        with np.errstate(over="ignore"):
            batches = np.split(u.astype(self.layout.dtype), edges[1:-1])
        parts = [_values(self.density, frame, batch, self.layout) for batch in batches]
        values = np.concatenate(parts, dtype=np.float64)
        self.suspects = [*self.suspects, *u[~np.isfinite(values)][:8]][-8:]
        return values
