"""The table that describes a result, as text and as HTML."""

import dataclasses
import html
import importlib
import math
from typing import Any

import numpy as np

from rcadjax.results.outcome import Weighed

_MOST_NAMES = 4  # in the place of a mode
_MOST_HTML_ROWS = 200


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """One row a parameter. It shows as a table, and `summary["mean"]` gives a column."""

    names: list[str]
    columns: dict[str, np.ndarray]
    footer: str

    def __getitem__(self, column: str) -> np.ndarray:
        return self.columns[column]

    def __contains__(self, name: str) -> bool:
        """Whether `name` is a column, a row, or a parameter with several rows."""
        return name in self.columns or any(name in (row, row.split("[")[0]) for row in self.names)

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each parameter. Needs pandas."""
        try:
            pandas = importlib.import_module("pandas")
        except ImportError as error:
            raise ImportError("`to_pandas` needs pandas: pip install pandas.") from error
        return pandas.DataFrame(self.columns, index=self.names, copy=True)

    def _rows(self) -> list[list[str]]:
        sd, columns = self.columns["sd"], self.columns.items()
        return [
            [name, *(cell(key, values[i], sd[i]) for key, values in columns)]
            for i, name in enumerate(self.names)
        ]

    def __repr__(self) -> str:
        rows = [["", *self.columns], *self._rows()]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = [
            name.ljust(first)
            + "".join(
                text.rjust(max(11, width + 2)) for text, width in zip(cells, widths, strict=True)
            )
            for name, *cells in rows
        ]
        return "\n".join([*lines, self.footer])

    def _repr_html_(self) -> str:
        def row(name: str, cells: list[str], tag: str = "td") -> str:
            rest = "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in cells)
            return f'<tr><th style="text-align: left">{html.escape(name)}</th>{rest}</tr>'

        body = [row(name, cells) for name, *cells in self._rows()[:_MOST_HTML_ROWS]]
        if (more := len(self.names) - len(body)) > 0:
            body.append(row(f"{more:,} more: print this to see them", []))
        return (
            f'<table style="text-align: right"><thead>{row("", list(self.columns), "th")}</thead>'
            f"<tbody>{''.join(body)}</tbody></table>"
            f'<p style="white-space: pre-wrap">{html.escape(self.footer)}</p>'
        )


def cell(column: str, value: float, sd: float) -> str:
    """A location gets four digits, or as many as reach to a hundredth of its sd."""
    if column in ("bias", "mcse"):
        return format(value, ".1%" if column == "bias" else ".2g")
    digits = 4 if sd else 7
    if 0 < sd < abs(value) < math.inf:
        digits = max(4, 3 + math.floor(math.log10(abs(value))) - math.floor(math.log10(sd)))
    return format(value, f".{min(digits, 17)}g")


def statistics(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Of draws shaped (particles, draws, coordinates), in float64."""
    pooled = draws.reshape(-1, draws.shape[-1])
    low, median, high = np.quantile(pooled, [0.05, 0.5, 0.95], axis=0)
    unit = 2.0 ** np.frexp(np.abs(pooled).max(0))[1] / 2  # so that no square overflows
    varies = np.ptp(pooled, axis=0) != 0
    return {
        "mean": np.where(varies, pooled.mean(0), median),
        "sd": (pooled / unit).std(0, ddof=1) * unit * varies,
        "5%": low,
        "50%": median,
        "95%": high,
        "mcse": (draws.mean(1) / unit).std(0, ddof=1) * unit / np.sqrt(len(draws)) * varies,
    }


def resolution(num_probes: int | None, num_climbs: int | None) -> list[str]:
    """By the rule of three: n tries all miss what has a chance of 3 / n one time in twenty."""
    if num_probes is None:
        return []
    if not num_probes:
        return ["Resolution: no probes were made, so any other mode could have been missed."]
    lines = [
        f"Resolution: {num_probes:,} probes could have missed a basin that stands out in under "
        f"{min(3 / num_probes, 1):.2g} of the prior, the box or the region searched."
    ]
    if num_climbs:
        lines.append(
            f"  Of basins that do not stand out, {num_climbs:,} climbs from random points could "
            f"have missed one that fills under {min(3 / num_climbs, 1):.2g} of it."
        )
    return lines


def list_modes(modes: Weighed | None, names: list[str], free: np.ndarray, count: int) -> list[str]:
    """A line for each, with its median in the parameters that best tell the modes apart."""
    if modes is None:
        return []
    x, order = modes.x.astype(np.float64), np.argsort(-modes.separation, kind="stable")
    shown = np.sort(order[free[order]][:_MOST_NAMES])
    lines = [f"{len(x)} modes, by weight:"]
    for weight, row in zip(modes.weights, x, strict=True):
        place = ", ".join(f"{names[i]} = {cell('50%', row[i], np.ptp(x[:, i]))}" for i in shown)
        lines.append(f"{weight:7.1%} ± {math.sqrt(weight * (1 - weight) / count):.1%} at {place}")
    return lines
