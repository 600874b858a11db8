"""What `sample` was asked, and the one door through which its stages evaluate the model."""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from rcadjax.base import AnyArray, PyTree
from rcadjax.density.affine import Affine
from rcadjax.density.bounds import Bounds
from rcadjax.density.device import IMPOSSIBLE, DeviceDensity, relative
from rcadjax.density.host.audits import Audit, is_valid
from rcadjax.density.host.calls import Answer, Request, Tick, check_alike, ignore, join
from rcadjax.density.host.model import HostDensity
from rcadjax.density.oracle import Density, on_callers_thread
from rcadjax.density.positions import Layout
from rcadjax.ensemble.blocks import Task, map_blocks, rows_computed
from rcadjax.ensemble.devices import AnyMesh, check_fits, distribute
from rcadjax.ensemble.footprint import footprint
from rcadjax.ensemble.plan import make_plan
from rcadjax.machine import host_memory
from rcadjax.posterior.problem.answers import answer_on_device
from rcadjax.posterior.problem.rows import Evaluate
from rcadjax.posterior.problem.seen import Seen
from rcadjax.results.outputs import Outputs

# The mixture is fitted with this many particles, however few or many are asked for.
FEWEST_LEARNERS, MOST_LEARNERS = 256, 1024
_MANY = 4096  # rows, above which a JAX model is evaluated in planned blocks
_SEARCHING = "The search for modes was trying far points. `num_starts=1` turns it off."


class OutOfBudget(Exception):
    """The next evaluations would exceed `max_evaluations`."""


class Unconverged(Exception):
    """More work would not help. The message says why."""


@dataclasses.dataclass
class Problem:
    """x is a flat position, and u is x unconstrained."""

    mesh: AnyMesh | None
    density: Density
    surrogate: DeviceDensity | None
    in_float64: Callable[[np.ndarray], np.ndarray] | None  # of x, for a model in float32
    rerounded: Callable[[np.ndarray], np.ndarray] | None  # with its float32 inputs moved
    layout: Layout
    bounds: Bounds
    given: np.ndarray  # rows of x: the user's one position, or their ensemble
    root: np.ndarray
    num_particles: int
    num_draws: int
    tolerance: float
    method: str
    num_starts: int | None
    evaluation_time: float  # in seconds, or what one is worth given `max_evaluations`
    quantiles: np.ndarray  # of the prior
    log_prior_mass: float = 0.0  # inside the bounds; NaN if it is not known
    guessed: bool = False  # whether the user gave no start
    args: Sequence[Any] = ()
    budget: float = math.inf
    spent: int = 0
    tick: int = 0  # pieces of work done
    seen: Seen = Seen()
    lenient: bool = False  # whether a point at which the model raises counts as invalid
    aux_example: PyTree = None  # the `aux` of one point, as a batch, once a point has given one

    @functools.cached_property
    def start(self) -> np.ndarray:
        """`given`, unconstrained."""
        return self.bounds.unconstrain(self.given, np)

    def rebound(self, **changes: Any) -> None:
        """Change the curves of the bounds, such as their seams, and so the meaning of u."""
        self.bounds = dataclasses.replace(self.bounds, **changes)
        vars(self).pop("start", None)

    @contextlib.contextmanager
    def exploring(self, note: str = _SEARCHING) -> Iterator[None]:
        """A model may raise or warn at far points, which its author never meant it for."""
        self.lenient = True
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except (Exception, KeyboardInterrupt) as error:
            error.add_note(note)
            raise
        finally:
            self.lenient = False

    @contextlib.contextmanager
    def ticking(self, tick: Tick | None) -> Iterator[None]:
        """Report a host model's evaluations as they end, since one batch may take hours."""
        if isinstance(self.density, HostDensity):
            self.density.channel.tick = tick or ignore
        try:
            yield
        finally:
            if isinstance(self.density, HostDensity):
                self.density.channel.tick = ignore

    @property
    def dimension(self) -> int:
        return self.layout.size

    @property
    def num_learners(self) -> int:
        return min(max(self.num_particles, FEWEST_LEARNERS), MOST_LEARNERS)

    @property
    def on_host(self) -> bool:
        return isinstance(self.density, HostDensity)

    @functools.cached_property
    def may_raise(self) -> bool:
        return self.on_host or footprint(self.density, None, self.layout).may_raise

    @property
    def precision(self) -> float:
        """The relative rounding error of a log-density value."""
        return float(np.finfo(np.float64 if self.on_host else self.layout.dtype).eps)

    def name(self, index: int | np.integer) -> str:
        return self.layout.names()[index]

    def rng(self, *part: int) -> np.random.Generator:
        """The random choices of this piece of work, or of a part of it."""
        return np.random.default_rng([*self.root.tolist(), self.tick, *part])

    def affine(self, centre: np.ndarray, axes: np.ndarray, offset: AnyArray) -> Affine:
        dtype = self.layout.dtype
        return Affine(
            centre.astype(dtype), axes.astype(dtype), np.asarray(offset, dtype), self.bounds
        )

    def _constrained(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            x, log_jacobian = self.bounds.constrain(u, np)
            x = x.astype(self.layout.dtype)
        return np.clip(x, *self.bounds.interior(self.layout.dtype)), log_jacobian

    def positions(self, u: np.ndarray) -> np.ndarray:
        """Flat positions in the user's units and dtype, strictly inside the bounds."""
        return self._constrained(u)[0]

    def require(self, evaluations: int) -> None:
        if evaluations > self.budget - self.spent:
            raise OutOfBudget

    def _outputs(self, values: AnyArray, aux: PyTree) -> Outputs:
        values, aux = jax.device_get((values, aux))
        if (leaves := jax.tree.leaves(aux)) and self.aux_example is None:
            self.aux_example = jax.tree.map(lambda leaf: leaf[:1].copy(), aux)
            rows = (
                max(self.num_particles, self.num_learners) * 3 + self.num_particles * self.num_draws
            )
            check_fits(
                f"`aux` at {self.num_particles:,} particles x {self.num_draws:,} draws",
                rows * sum(leaf[:1].nbytes for leaf in leaves),
                host_memory() / 3,
                "Return less in `aux`, or lower `num_draws` or `num_particles`.",
            )
        elif leaves:
            check_alike(self.aux_example, aux)
        return Outputs(values, tuple(leaves))

    @property
    def aux_layout(self) -> Layout | None:
        if self.aux_example is None:
            return None
        leaves, structure = jax.tree.flatten(self.aux_example)
        return Layout(structure, tuple(leaf.shape[1:] for leaf in leaves), self.layout.dtype)

    def _answer(self, request: Request) -> Answer:
        """The model at each row. Counts against the budget."""
        self.require(len(x := request.points))
        if isinstance(self.density, HostDensity):
            before, points = self.density.num_evaluations, x.astype(np.float64)
            answer = self.density.answer(request._replace(points=points))
            self.spent += self.density.num_evaluations - before
            return answer
        many = len(x) > _MANY or (self.mesh is not None and len(x) == self.num_learners)
        if many and not (request.lenient and self.may_raise):
            return self.map(Evaluate(self.density, self.layout, request.with_aux), None, x, 1)
        self.spent += len(x)
        return answer_on_device(self.density, request)

    def _noted(
        self, x: AnyArray, outputs: Outputs, near_the_mass: bool = False, far: Any = False
    ) -> Outputs:
        """Keep what a batch has shown, and audit it if the run has just doubled in length.

        Every model is audited, so that the count of evaluations is the same however it is wrapped.
        """
        values, vectorized = outputs.values, getattr(self.density, "vectorized", False)
        # A batch that is all NaN may be a solver's that gave up, unless the points are near.
        walls = np.where(self.lenient | far, values <= IMPOSSIBLE, ~is_valid(values))
        self.seen = self.seen.after(x, values, walls, self.lenient)
        due = self.spent.bit_length() > max(self.spent - len(values), 8).bit_length()
        spoiled = (vectorized and walls.all()) or (due and (values <= IMPOSSIBLE).any())
        if len(values) > 1 and (spoiled or (due and not self.lenient)):
            batch = Request(self.layout, np.asarray(x))
            audit = Audit(lambda again: self._answer(again).values, batch, values, vectorized)
            if spoiled and self.seen.highest is not None:
                audit.check_invalid(self.seen.highest.x)
            if due and not self.lenient:
                audit.check_value(near_the_mass)
        return outputs

    def _evaluate(self, x: np.ndarray, with_aux: bool, near_the_mass: bool = False) -> Outputs:
        answer = self._answer(Request(self.layout, x, self.lenient, with_aux))
        return self._noted(x, self._outputs(*answer), near_the_mass)

    def evaluate_outputs(self, x: np.ndarray) -> Outputs:
        """At particles, or at their proposals."""
        return self._evaluate(x, self.density.has_aux, near_the_mass=True)

    def evaluate_raw(self, x: np.ndarray) -> np.ndarray:
        """The user's own value at each row, as float64. The first of all also shows the `aux`."""
        if not len(x):
            return np.zeros(0)
        first = self.density.has_aux and self.aux_example is None
        return self._evaluate(x, first).values.astype(np.float64)

    def _unconstrained(self, u: np.ndarray, values: np.ndarray, log_jacobian: Any) -> np.ndarray:
        values = relative(values.astype(np.float64), 0, log_jacobian)
        return np.where(np.isfinite(values + u.sum(1)), values, -np.inf)

    def evaluate(self, u: np.ndarray) -> np.ndarray:
        """The log-density of each row, with the bounds' Jacobian; -inf where it is not finite."""
        x, log_jacobian = self._constrained(u)
        return self._unconstrained(u, self.evaluate_raw(x), log_jacobian)

    def evaluate_surrogate(self, u: np.ndarray) -> np.ndarray:
        """As `evaluate`, at no cost."""
        assert self.surrogate is not None
        x, log_jacobian = self._constrained(u)
        values = answer_on_device(self.surrogate, Request(self.layout, x, True)).values
        return self._unconstrained(u, values, log_jacobian)

    def _partly_far(self, x: np.ndarray, far: np.ndarray) -> Outputs:
        """As `evaluate_outputs`, but the model may raise or warn at the `far` rows."""
        request, answers = Request(self.layout, x, False, self.density.has_aux), []
        if not far.all():
            answers.append(self._answer(request.part(~far)))
        with self.exploring():
            answers.append(self._answer(request.part(far)._replace(lenient=True)))
        order = np.argsort(np.argsort(far, kind="stable"))
        return self._noted(x, self._outputs(*join(answers)).select(order), True, far)

    def evaluate_particles(self, u: np.ndarray, far: Any = False) -> tuple[np.ndarray, Outputs]:
        """As `evaluate`, with the model's outputs. It is forgiven only at the `far` rows."""
        x, log_jacobian = self._constrained(u)
        if np.any(far) and self.may_raise:
            outputs = self._partly_far(x, far)
        else:
            answer = self._answer(Request(self.layout, x, False, self.density.has_aux))
            outputs = self._noted(x, self._outputs(*answer), True, far)
        return self._unconstrained(u, outputs.values, log_jacobian), outputs

    def map(
        self, task: Task, frame: Affine | None, rows: np.ndarray, each: int, free: Any = None
    ) -> PyTree:
        """Apply a task to `rows` on every device. Each row costs `each` calls, unless `free`."""
        count, density = len(rows), free or self.density
        cost = footprint(density, frame, self.layout)
        plan = make_plan(cost, self.layout, self.mesh, count, each / 2)
        planned = 0 if free else rows_computed(count, plan) * each
        self.require(planned)
        placed = rows if self.mesh is None else distribute(rows, rows.dtype, self.mesh)
        before = getattr(density, "num_evaluations", 0)
        result, _ = on_callers_thread(density, lambda: map_blocks(task, placed, None, count, plan))
        self.spent += getattr(density, "num_evaluations", planned) - before
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], result)
