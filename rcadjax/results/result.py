"""What `sample` returns."""

import copy
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import numpy as np

from rcadjax.base import PyTree, warn
from rcadjax.density.positions import Layout
from rcadjax.kernels.sampler import Sampler
from rcadjax.results import corner, outputs, summary, to_arviz
from rcadjax.results.outcome import Outcome, Weighed
from rcadjax.results.summary import Summary


@dataclasses.dataclass(frozen=True)
class _Coordinates:
    """What a summary or a plot must know of each coordinate, beyond its draws."""

    free: np.ndarray
    periods: np.ndarray  # (2, d): the bounds of each periodic one, or NaN
    modes: Weighed | None
    num_probes: int | None = None
    num_climbs: int | None = None

    def reordered(self, order: np.ndarray) -> "_Coordinates":
        modes = self.modes
        modes = modes and Weighed(modes.weights, modes.x[:, order], modes.separation[order])
        return dataclasses.replace(
            self, free=self.free[order], periods=self.periods[:, order], modes=modes
        )

    def joined(self, x: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """`x` with each periodic coordinate within half a period of the draws' circular mean."""
        x = x.astype(np.float64)
        for i in np.flatnonzero(np.isfinite(self.periods[0])):
            lower, period = self.periods[0, i], self.periods[1, i] - self.periods[0, i]
            phases = np.exp(2j * np.pi * (draws[..., i] - lower) / period)
            middle = np.angle(phases.mean()) / (2 * np.pi) % 1
            x[..., i] -= period * np.round((x[..., i] - lower) / period - middle)
        return x


@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """Draws as NumPy arrays in the user's own structure and units, and how far to trust them.

    Attributes:
        draws: shaped like the start, with each leaf behind the axes (particles, draws).
        converged: whether the draws passed every check.
        message: why they did not, or what else was noticed. It may be empty.
        num_evaluations: every evaluation of the model, tuning included.
        num_warmup_evaluations: the part spent before the sampler was last changed.
        bias: the relative bias of each standard deviation: 0 if exact, and NaN if not known.
        num_divergences: particles replaced after an unstable step of a named method.
        num_invalid: particle steps that met a log-density that was not finite.
        invalid_position: one point at which it was not, or None.
        sampler: the tuned sampler, for `init` and `run`. None if loaded without the model.
        log_evidence: the log of the integral of exp(logdensity) inside the bounds.
        log_evidence_error: its standard error.
        logdensity: the model's own value at each draw, shaped (particles, draws). NaN where a run
            that stopped early had not evaluated it.
        best: the position at which the log-density is highest, or None if no value is known.
        best_logdensity: the value there.
        aux: with `has_aux`, what the model returned beside each value, with each leaf behind the
            axes (particles, draws). Otherwise None.
    """

    draws: PyTree
    converged: bool
    message: str
    num_evaluations: int
    num_warmup_evaluations: int
    bias: PyTree
    num_divergences: int
    num_invalid: int
    invalid_position: PyTree | None
    sampler: Sampler | None
    log_evidence: float = math.nan
    log_evidence_error: float = math.nan
    logdensity: np.ndarray | None = None
    best: PyTree | None = None
    best_logdensity: float = math.nan
    aux: PyTree | None = None
    _coordinates: _Coordinates | None = None
    # The engine that tunes a sampler sets these, since only it knows how to store one.
    _dump_sampler: ClassVar[Any]
    _load_sampler: ClassVar[Any]

    @property
    def positions(self) -> PyTree:
        """The last draw of each particle."""
        return jax.tree.map(lambda leaf: leaf[:, -1], self.draws)

    def _flat(self) -> tuple[Layout, np.ndarray, _Coordinates]:
        layout = Layout.of(self.draws, batched=2)
        plain = _Coordinates(layout.is_free, np.full((2, layout.size), np.nan), None)
        draws, coordinates = layout.flatten(self.draws, np), self._coordinates or plain
        return layout, coordinates.joined(draws, draws), coordinates

    def _aux(self, taken: list[str]) -> dict[str, np.ndarray]:
        """Its leaves by name. One that a parameter has too gets a prefix."""
        leaves, structure = jax.tree.flatten(self.aux)
        names = Layout(structure, ((),) * len(leaves), np.dtype(float)).leaf_names("aux")
        return {f"aux.{n}" if n in taken else n: x for n, x in zip(names, leaves, strict=True)}

    def summary(self) -> Summary:
        """Mean, sd, quantiles, the Monte Carlo error of the mean, and the bias of the sd."""
        layout, draws, coordinates = self._flat()
        columns = summary.statistics(draws) | {"bias": layout.flatten(self.bias, np)}
        footer = summary.list_modes(coordinates.modes, layout.names(), coordinates.free, len(draws))
        footer += summary.resolution(coordinates.num_probes, coordinates.num_climbs)
        if math.isfinite(self.log_evidence):
            footer.append(f"Log evidence: {self.log_evidence:.3f} ± {self.log_evidence_error:.3f}")
        return Summary(layout.names(), columns, "\n".join([*footer, self._status()]))

    def plot(self, names: Sequence[str | int] | None = None) -> Any:
        """Draw a corner plot, and return its matplotlib Figure. Needs `rcadjax[plot]`.

        Args:
            names: up to 15 things to show, in order: rows of the summary such as "beta[2]" or their
                numbers, whole arrays such as "beta", and names in `aux`. By default, every
                parameter that is not fixed.
        """
        layout, draws, coordinates = self._flat()
        best = np.full(layout.size, np.nan)
        if self.best is not None:
            best = coordinates.joined(layout.flatten(self.best, np), draws)
        pooled = draws.reshape(-1, layout.size)
        columns = list(map(corner.Column, layout.names(), pooled.T, best))
        if names is None:
            names = np.flatnonzero(coordinates.free).tolist()
        else:
            for name, leaf in self._aux(layout.leaf_names()).items():
                columns += corner.columns_of(name, leaf)
        warning = "" if self.converged else f"NOT converged. {self.message}"
        return corner.draw(corner.choose(columns, names), warning)

    def to_arviz(self, chains: int | None = None) -> Any:
        """InferenceData on ArviZ 0.23, and a DataTree on 1.x. Needs `rcadjax[arviz]`.

        `logdensity` is `sample_stats.lp`, and the numbers in `aux` join the posterior.

        Args:
            chains: deal the particles into this many chains, and leave out any remainder. By
                default each particle is a chain, which with one draw gives ArviZ no ESS or R-hat.
        """
        names, leaves = Layout.of(self.draws, batched=2).leaf_names(), jax.tree.leaves(self.draws)
        values = (
            np.full(leaves[0].shape[:2], np.nan) if self.logdensity is None else self.logdensity
        )
        draws = dict(zip(names, leaves, strict=True))
        return to_arviz.convert(draws, values, self._aux([*names, "lp"]), chains)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __copy__(self) -> "Result":
        return dataclasses.replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Result":
        return Result(**copy.deepcopy(vars(self), memo))

    def __getstate__(self) -> dict[str, Any]:
        """The sampler holds the model, so it is stored apart: the draws must not depend on it."""
        return {**vars(self), "sampler": _if_possible(self._dump_sampler, self.sampler)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).update(sampler=_if_possible(self._load_sampler, state["sampler"], self))

    def _status(self) -> str:
        particles, draws = jax.tree.leaves(self.draws)[0].shape[:2]
        return (
            f"{'Converged' if self.converged else 'NOT converged'}: {particles:,} particles x "
            f"{draws:,} draws, {self.num_evaluations:,} evaluations. {self.message}"
        ).strip()

    def __repr__(self) -> str:
        return f"<rcadjax.Result. {self._status()}>"


def _if_possible(convert: Callable[..., Any], sampler: Any, *others: Any) -> Any:
    try:
        return None if sampler is None else convert(sampler, *others)
    except Exception as error:
        warn(
            f"The model does not survive pickling ({error}), so the result's `sampler` is left "
            "out. Everything else is kept."
        )
        return None


def sentences(*clauses: str) -> str:
    """Those that are not empty, each with a capital and a full stop."""
    stopped = (text if text.endswith((".", "?")) else f"{text}." for text in clauses if text)
    return " ".join(text[0].upper() + text[1:] for text in stopped)


def make_result(
    outcome: Outcome, layout: Layout, aux: Layout | None, sampler: Sampler | None
) -> Result:
    point, best, modes = outcome.invalid_position, outcome.best, outcome.modes
    draws = np.stack(outcome.draws, axis=1)
    unknown = outputs.Outputs(np.full(draws.shape[:2], np.nan, draws.dtype))
    kept = outputs.stack(outcome.kept) if outcome.kept else unknown
    bias = np.full(layout.size, np.nan) if outcome.bias is None else outcome.bias
    periods = np.full((2, layout.size), np.nan) if outcome.periods is None else outcome.periods
    if modes is not None:
        modes = Weighed(modes.weights, layout.widen(modes.x), layout.widen(modes.separation, 0))
    return Result(
        draws=layout.unflatten(draws),
        converged=not outcome.obstacle,
        message=sentences(outcome.obstacle or outcome.remark, outcome.evidence.remark),
        num_evaluations=outcome.num_evaluations,
        num_warmup_evaluations=outcome.num_warmup_evaluations or outcome.num_evaluations,
        bias=layout.unflatten(bias, fill=0),
        num_divergences=outcome.num_divergences,
        num_invalid=outcome.num_invalid,
        invalid_position=None if point is None else layout.unflatten(point),
        sampler=sampler,
        log_evidence=outcome.evidence.value,
        log_evidence_error=outcome.evidence.error,
        logdensity=kept.values,
        best=None if best is None else layout.unflatten(best.x[0].copy()),
        best_logdensity=math.nan if best is None else float(best.values[0]),
        aux=aux.structure.unflatten(kept.aux) if aux is not None and kept.aux else None,
        _coordinates=_Coordinates(
            layout.is_free,
            layout.widen(periods, np.nan),
            modes,
            outcome.num_probes,
            outcome.num_climbs,
        ),
    )
