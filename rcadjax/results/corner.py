"""The corner plot: a histogram of each parameter, and the draws of each pair."""

import math
import textwrap
from typing import Any, NamedTuple

import numpy as np

from rcadjax.density.positions import entry_name, select

MOST_PARAMETERS = 15
_MOST_POINTS, _MOST_REFERENCES, _NEIGHBOURS = 2000, 400, 12
_SHARES, _SHADES = (0.68, 0.95), ("#0b4f86", "#5fa2d4", "#b9cfdf")  # from the densest draws out
_BEST = "#d55e00"
_TAIL, _REACH = 0.01, 0.5  # an axis ends at most this many central ranges beyond that quantile


class Column(NamedTuple):
    name: str
    draws: np.ndarray
    best: float  # NaN if there is none


def columns_of(name: str, leaf: np.ndarray) -> list[Column]:
    """The entries of a derived quantity shaped (particles, draws, ...), if they are numbers."""
    return [
        Column(entry_name(name, index), leaf[:, :, *index].ravel().astype(np.float64), math.nan)
        for index in np.ndindex(leaf.shape[2:])
        if leaf.dtype.kind in "biuf"
    ]


def choose(columns: list[Column], names: Any) -> list[Column]:
    every, rows = [column.name for column in columns], []
    for name in [names] if isinstance(names, str | int) else names:
        if isinstance(name, int | np.integer):
            found = [int(name) % len(every)] if -len(every) <= name < len(every) else []
        else:
            found = select(every, str(name))
        if not found:
            known = list(dict.fromkeys(own.split("[")[0] for own in every))
            raise ValueError(f"`names` has {name!r}, which is not in the result. That has {known}.")
        rows += found
    rows = list(dict.fromkeys(rows))
    if not 0 < len(rows) <= MOST_PARAMETERS:
        raise ValueError(
            f"A corner plot shows from 1 to {MOST_PARAMETERS} parameters, not {len(rows)}. Choose "
            f"some, as in plot(names={every[:2]})."
        )
    return [columns[row] for row in rows]


def _limits(column: Column) -> tuple[float, float]:
    """All the draws, unless a heavy tail would squeeze the rest into a line."""
    x = column.draws[np.isfinite(column.draws)]
    if not len(x) or not np.ptp(x):
        middle = x[0] if len(x) else 0
        return middle - (abs(middle) or 1) / 2, middle + (abs(middle) or 1) / 2
    low, high = np.quantile(x, [_TAIL, 1 - _TAIL])
    reach = _REACH * (high - low) or math.inf
    return max(x.min(), low - reach), min(x.max(), high + reach)


def _crowding(points: np.ndarray) -> np.ndarray:
    """Each point's rank from 0, the densest, to 1, by the distance to its nearest neighbours.

    Unlike contours of a smoothed histogram, this blurs neither a narrow mode nor a thin ridge.
    """
    centred = points - points.mean(0)
    variances, directions = np.linalg.eigh(centred.T @ centred / len(points))
    white = centred @ directions / np.sqrt(np.maximum(variances, 1e-12))
    gaps = sum((x[:, None] - x[:_MOST_REFERENCES]) ** 2 for x in white.T.astype(np.float32))
    nearest = min(_NEIGHBOURS, len(points) - 1)
    radius = np.partition(gaps, nearest, axis=1)[:, : nearest + 1].sum(1)
    return np.argsort(np.argsort(radius)) / len(points)


def _interval(x: np.ndarray) -> str:
    """The median and the central 68%, to two digits of the narrower side."""
    low, median, high = np.quantile(x, [0.16, 0.5, 0.84])
    if not (width := min(high - median, median - low) or high - low):
        return f"${median:.6g}$"
    size = math.floor(math.log10(max(abs(median), width)))
    power = size if size < -3 or math.log10(width) > 4 else 0
    places = max(0, 1 - math.floor(math.log10(width)) + power)
    middle, up, down = (
        f"{v / 10.0**power:z.{places}f}" for v in (median, high - median, median - low)
    )
    text = f"{middle}^{{+{up}}}_{{-{down}}}"
    return f"$({text})\\!\\times\\!10^{{{power}}}$" if power else f"${text}$"


def _histogram(axes: Any, column: Column, limits: tuple[float, float], alone: bool) -> None:
    x = column.draws[np.isfinite(column.draws)]
    if len(x):
        bins = int(np.clip(len(x) ** 0.5, 10, 60))
        axes.stairs(*np.histogram(x, bins, limits), fill=True, color=_SHADES[1])
        for edge in np.quantile(x, [0.16, 0.84]):
            axes.axvline(edge, color=_SHADES[0], lw=0.8, ls="--")
        axes.set_title(f"{column.name}{' = ' if alone else chr(10)}{_interval(x)}", size="medium")
    axes.axvline(column.best, color=_BEST, lw=1.2)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def _cloud(axes: Any, pair: tuple[Column, Column], limits: np.ndarray, size: float) -> None:
    points = np.stack([column.draws for column in pair], axis=1)
    points = points[np.isfinite(points).all(1)]
    points = points[np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]]
    if len(points):
        scaled = np.clip((points - limits[:, 0]) / np.ptp(limits, axis=1), -1, 2)
        bands = np.searchsorted(_SHARES, _crowding(scaled))
        for band, shade in reversed(list(enumerate(_SHADES))):
            axes.plot(*points[bands == band].T, "o", ms=size, mew=0, c=shade, rasterized=True)
    axes.plot(pair[0].best, pair[1].best, "X", ms=3.5 * size, mec="white", mew=0.7, c=_BEST)


def _padded(limits: np.ndarray) -> np.ndarray:
    return limits + 0.04 * np.ptp(limits) * np.array([-1, 1])


def _ticks(axis: Any, name: str | None, fewest: int) -> None:
    """An offset or a power of ten goes in the label, since the corners have no room for it."""
    from matplotlib.ticker import MaxNLocator

    low, high = axis.get_view_interval()
    inner = low + (high - low) / 30, high - (high - low) / 30
    ticks = MaxNLocator(fewest, steps=[1, 2, 5], min_n_ticks=fewest).tick_values(*inner)
    ticks = ticks[(ticks >= inner[0]) & (ticks <= inner[1])]
    if name is None:
        axis.set_ticks(ticks, [""] * len(ticks))
        return
    step = math.floor(math.log10(1.1 * (ticks[1] - ticks[0])))
    offset = ticks[0] if abs(ticks[0]) >= 10.0 ** (step + 4) else 0
    size = math.floor(math.log10(1.01 * np.abs(ticks - offset).max()))
    power = size if size < -2 or size > 3 else 0
    shown = (ticks - offset) / 10.0**power
    axis.set_ticks(ticks, [f"${value:z.{max(0, power - step)}f}$" for value in shown])
    if offset:
        digits = math.floor(math.log10(abs(offset))) - step + 1
        name += f"\n${'-' if offset > 0 else '+'}$ {abs(offset):.{digits}g}"
    axis.set_label_text(name + f"\nin units of $10^{{{power}}}$" * bool(power))


def draw(columns: list[Column], warning: str) -> Any:
    try:
        import matplotlib.pyplot as plt
        from matplotlib.lines import Line2D
    except ImportError as error:
        raise ImportError("`plot` needs rcadjax's `plot` extra.") from error
    count = len(columns)
    # In inches. Margins are set by hand, since a layout engine takes many seconds on 120 panels.
    panel = 4.2 if count == 1 else max(1.15, min(2.4, 7.5 / count))
    left, bottom, top, right = (0.4 if count == 1 else 1.05), 1.0, 0.7 + 0.3 * bool(warning), 0.3
    width = left + count * panel + right + 1.7 * (count == 1)
    height = bottom + count * panel * (0.7 if count == 1 else 1) + top
    figure = plt.figure(figsize=(width, height))
    edges = {"left": left / width, "right": (left + count * panel) / width}
    edges |= {"bottom": bottom / height, "top": 1 - top / height}
    grid = figure.add_gridspec(count, count, wspace=0.08, hspace=0.08, **edges)
    limits, ticks = np.array([_limits(column) for column in columns]), 3 if count < 6 else 2
    for row, column in np.transpose(np.tril_indices(count)).tolist():
        axes = figure.add_subplot(grid[row, column])
        if row == column:
            _histogram(axes, columns[row], tuple(limits[row]), count <= 3)
        else:
            _cloud(axes, (columns[column], columns[row]), limits[[column, row]], 1.1 + 0.6 * panel)
            axes.set_ylim(*_padded(limits[row]))
            _ticks(axes.yaxis, None if column else columns[row].name, ticks)
        axes.set_xlim(*_padded(limits[column]))
        _ticks(axes.xaxis, columns[column].name if row == count - 1 else None, ticks)
        axes.spines[["top", "right"]].set_visible(bool(row != column))
        axes.tick_params(labelsize="small", length=2.5)
        axes.tick_params("x", labelrotation=45 * (count > 3))
    figure.align_labels()

    entries = {"central 68%": Line2D([], [], c=_SHADES[0], lw=0.8, ls="--")}
    if count > 1:
        labels = ("densest 68% of draws", "out to 95%", "the rest")
        for label, shade in zip(labels, _SHADES, strict=True):
            entries[label] = Line2D([], [], ls="", marker="o", c=shade)
    if any(np.isfinite(column.best) for column in columns):
        entries["best fit"] = Line2D([], [], c=_BEST, marker="X" if count > 1 else "", mec="white")
    corner = (1 - 0.1 / width, 1 - top / height)
    figure.legend(
        entries.values(), entries, loc="upper right", bbox_to_anchor=corner, frameon=False
    )
    if warning:
        text = textwrap.shorten(warning, int(11 * width), placeholder=" ...")
        figure.suptitle(text, y=1 - 0.08 / height, color="#b00020", size="medium")
    return figure
