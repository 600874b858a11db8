"""Tables, figures, and finished points kept on disk."""

import argparse
import csv
import hashlib
import json
import pathlib
import shutil
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:  # the device check prints its table where there is no Matplotlib
    from matplotlib.figure import Figure

Row = dict[str, Any]
COLOURS = {"rcd": "#d55e00", "rcad": "#0072b2", "svrg": "#009e73", "lmc": "#555555"}


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--output", type=pathlib.Path, default=pathlib.Path("results"))
    return result


def label(sampler: str) -> str:
    return sampler.upper().replace("_", "-")


def colour(sampler: str) -> str:
    return COLOURS[sampler.split("_")[0]]


def slope(x: Sequence[float], y: Sequence[float], errors: Sequence[float] | None = None) -> float:
    """The exponent of a power law, weighting each point by its relative precision."""
    size = np.abs(y)
    weights = None if errors is None else size / np.asarray(errors)
    return float(np.polyfit(np.log(x), np.log(size), 1, w=weights)[0])


def _point_path(folder: pathlib.Path, settings: Row) -> pathlib.Path:
    name = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]
    return folder / "points" / f"{name}.json"


def checkpoint(folder: pathlib.Path, settings: Row) -> pathlib.Path:
    """Where the work on a point is saved until the point is kept."""
    return _point_path(folder, settings).with_suffix(".checkpoint")


def is_kept(folder: pathlib.Path, settings: Row) -> bool:
    return _point_path(folder, settings).exists()


def kept(folder: pathlib.Path, settings: Row, compute: Callable[[], Row]) -> Row:
    """The settings and their result, computed only if no run has finished the same settings."""
    path = _point_path(folder, settings)
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps({**settings, **compute()}))
        partial.replace(path)
        shutil.rmtree(checkpoint(folder, settings), ignore_errors=True)
    return json.loads(path.read_text())


def save(folder: pathlib.Path, name: str, rows: list[Row], figure: "Figure | None" = None) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / f"{name}.csv").open("w", newline="") as file:
        columns = list(dict.fromkeys(key for row in rows for key in row))
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    if figure is not None:
        figure.savefig(folder / f"{name}.png", dpi=120)
    print(f"Wrote {folder / name}.csv" + ("" if figure is None else " and .png"))


def print_row(*cells: object, header: bool = False) -> None:
    """One line of a Markdown table."""
    print(("\n| " if header else "| ") + " | ".join(map(str, cells)) + " |", flush=True)
    if header:
        print("|" + " --- |" * len(cells))
