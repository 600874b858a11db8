"""What `sample` returns."""

import copy
import dataclasses
import importlib
import importlib.util
import math
import pickle
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rcadjax.base import PyTree
from rcadjax.density.positions import Layout
from rcadjax.inference.state import Outcome, Weighed
from rcadjax.kernels.sampler import Sampler

_MOST_NAMES = 4  # in the place of a mode


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """One row a parameter. It prints as a table, and `summary["mean"]` gives a column."""

    names: list[str]
    columns: dict[str, np.ndarray]
    footer: str

    def __getitem__(self, column: str) -> np.ndarray:
        return self.columns[column]

    def __contains__(self, name: str) -> bool:
        """Whether `name` is a column, a row, or a parameter with several rows."""
        return name in self.columns or any(name in (row, row.split("[")[0]) for row in self.names)

    def __repr__(self) -> str:
        rows = [["", *self.columns]]
        for i, name in enumerate(self.names):
            sd = self.columns["sd"][i]
            rows.append(
                [name, *(_cell(key, values[i], sd) for key, values in self.columns.items())]
            )
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = [
            name.ljust(first)
            + "".join(
                cell.rjust(max(11, width + 2)) for cell, width in zip(cells, widths, strict=True)
            )
            for name, *cells in rows
        ]
        return "\n".join([*lines, self.footer])


def _cell(column: str, value: float, sd: float) -> str:
    """A location gets four digits, or as many as reach to a hundredth of its sd."""
    if column in ("bias", "mcse"):
        return format(value, ".1%" if column == "bias" else ".2g")
    digits = 4
    if 0 < sd < abs(value) < math.inf:
        digits = max(4, 3 + math.floor(math.log10(abs(value))) - math.floor(math.log10(sd)))
    return format(value, f".{min(digits, 17)}g")


def _join_ends(draws: np.ndarray, periods: np.ndarray) -> None:
    """Move the draws of each periodic coordinate to within half a period of their circular mean."""
    for i in np.flatnonzero(np.isfinite(periods[0])):
        lower, period = periods[0, i], periods[1, i] - periods[0, i]
        turns = (draws[..., i] - lower) / period
        middle = np.angle(np.exp(2j * np.pi * turns).mean()) / (2 * np.pi) % 1
        draws[..., i] -= period * np.round(turns - middle)


def _list_modes(modes: Weighed | None, names: list[str], count: int) -> list[str]:
    """A line for each, with its median in the parameters that best tell the modes apart."""
    if modes is None:
        return []
    x = modes.x.astype(np.float64)
    shown = np.sort(np.argsort(-modes.separation, kind="stable")[:_MOST_NAMES])
    lines = [f"{len(x)} modes, by weight:"]
    for weight, row in zip(modes.weights, x, strict=True):
        place = ", ".join(f"{names[i]} = {_cell('50%', row[i], np.ptp(x[:, i]))}" for i in shown)
        lines.append(f"{weight:7.1%} ± {math.sqrt(weight * (1 - weight) / count):.1%} at {place}")
    return lines


@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """Draws as NumPy arrays in the user's own structure and units, and how far to trust them."""

    draws: PyTree  # leaves shaped (particles, draws, ...)
    converged: bool
    message: str  # why it has not converged, or what else was noticed; may be empty
    num_evaluations: int  # tuning included
    num_warmup_evaluations: int  # the part spent before the sampler was last changed
    bias: PyTree  # the relative bias of each standard deviation: 0 if exact, NaN if not known
    num_divergences: int  # particles replaced after an unstable step of a named method
    num_invalid: int  # particle steps that met a log-density that was not finite
    invalid_position: PyTree | None  # one point at which it was not
    sampler: Sampler | None  # tuned, for `init` and `run`; None if loaded without the model
    log_evidence: float = math.nan  # the log of the integral of exp(logdensity) inside the bounds
    log_evidence_error: float = math.nan  # its standard error
    _modes: Weighed | None = None
    _periods: np.ndarray | None = None

    @property
    def positions(self) -> PyTree:
        """The final ensemble."""
        return jax.tree.map(lambda leaf: leaf[:, -1], self.draws)

    def summary(self) -> Summary:
        """Mean, sd, quantiles, the Monte Carlo error of the mean, and the bias of the sd."""
        layout = Layout.of(self.draws, batched=2)
        draws = layout.flatten(self.draws, np).astype(np.float64)
        if self._periods is not None:
            _join_ends(draws, self._periods)
        pooled = draws.reshape(-1, layout.size)
        low, median, high = np.quantile(pooled, [0.05, 0.5, 0.95], axis=0)
        unit = 2.0 ** np.frexp(np.abs(pooled).max(0))[1] / 2  # so that no square overflows
        columns = {
            "mean": pooled.mean(0),
            "sd": (pooled / unit).std(0, ddof=1) * unit,
            "5%": low,
            "50%": median,
            "95%": high,
            "mcse": (draws.mean(1) / unit).std(0, ddof=1) * unit / np.sqrt(len(draws)),
            "bias": layout.flatten(self.bias, np),
        }
        footer = _list_modes(self._modes, layout.names(), len(draws))
        if math.isfinite(self.log_evidence):
            footer.append(f"Log evidence: {self.log_evidence:.3f} ± {self.log_evidence_error:.3f}")
        return Summary(layout.names(), columns, "\n".join([*footer, self._status()]))

    def to_arviz(self) -> Any:
        """The draws with particles as chains: InferenceData on ArviZ 0.23, a DataTree on 1.x."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing")
            # Many short chains are the point here, not a transposed array.
            warnings.filterwarnings(
                "ignore", r"(?s).*(More chains|chain dimension|longer than draw)"
            )
            try:
                import arviz
            except ImportError as error:
                raise ImportError("`to_arviz` needs rcadjax's `arviz` extra.") from error
            names = Layout.of(self.draws, batched=2).leaf_names()
            posterior = dict(zip(names, jax.tree.leaves(self.draws), strict=True))
            if arviz.__version__.startswith("0."):
                return arviz.from_dict(posterior=posterior)
            return arviz.from_dict({"posterior": posterior})

    def __copy__(self) -> "Result":
        return dataclasses.replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Result":
        return Result(**copy.deepcopy(vars(self), memo))

    def __getstate__(self) -> dict[str, Any]:
        """The sampler holds the model, so it is stored apart: the draws must not depend on it."""
        pickler = importlib.import_module(
            "cloudpickle" if importlib.util.find_spec("cloudpickle") else "pickle"
        )
        return {**vars(self), "sampler": _if_possible(pickler.dumps, self.sampler)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        sampler = state["sampler"] and _if_possible(pickle.loads, state["sampler"])
        vars(self).update(state, sampler=sampler)

    def _status(self) -> str:
        particles, draws = jax.tree.leaves(self.draws)[0].shape[:2]
        return (
            f"{'Converged' if self.converged else 'NOT converged'}: {particles:,} particles x "
            f"{draws:,} draws, {self.num_evaluations:,} evaluations. {self.message}"
        ).strip()

    def __repr__(self) -> str:
        return f"<rcadjax.Result. {self._status()}>"


def _if_possible(convert: Callable[[Any], Any], sampler: Any) -> Any:
    try:
        return convert(sampler)
    except Exception as error:
        warnings.warn(
            f"The model does not survive pickling ({error}), so the result's `sampler` is left "
            "out. Everything else is kept.",
            stacklevel=3,
        )
        return None


def sentences(*clauses: str) -> str:
    """Those that are not empty, each with a capital and a full stop."""
    stopped = (text if text.endswith((".", "?")) else f"{text}." for text in clauses if text)
    return " ".join(text[0].upper() + text[1:] for text in stopped)


def make_result(outcome: Outcome, layout: Layout, sampler: Sampler | None) -> Result:
    point = outcome.invalid_position
    return Result(
        draws=layout.unflatten(np.stack(outcome.draws, axis=1)),
        converged=not outcome.obstacle,
        message=sentences(outcome.obstacle or outcome.remark, outcome.evidence.remark),
        num_evaluations=outcome.num_evaluations,
        num_warmup_evaluations=outcome.num_warmup_evaluations or outcome.num_evaluations,
        bias=layout.unflatten(
            np.full(layout.size, np.nan) if outcome.bias is None else outcome.bias
        ),
        num_divergences=outcome.num_divergences,
        num_invalid=outcome.num_invalid,
        invalid_position=None if point is None else layout.unflatten(point),
        sampler=sampler,
        log_evidence=outcome.evidence.value,
        log_evidence_error=outcome.evidence.error,
        _modes=outcome.modes,
        _periods=outcome.periods,
    )
