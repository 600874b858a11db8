"""Coordinate updates a second."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from experiments import output
from experiments.bench import contenders
from experiments.bench.contenders import Case, Loop
from experiments.output import Row
from experiments.timing import race

_CURVES = {
    "gaussian": ("rcadjax", output.colour("rcad"), "o-"),
    "binary": ("rcadjax, binary noise", output.colour("rcad"), "s--"),
    "limit": ("limit", "black", ":"),
    "sgld": ("BlackJAX SGLD", output.colour("rcd"), "D-"),
    "textbook": ("textbook JAX", output.colour("svrg"), "^-"),
    "numpy": ("NumPy", "#888888", "v-"),
}


def measure(case: Case, steps: int, rounds: int) -> Row:
    """Millions of coordinate updates a second. Faster loops take more steps, for a like time."""

    def limit(case: Case, steps: int) -> Loop:
        if case.target == "logistic":
            return contenders.evaluations_alone(case, steps)
        return contenders.ours(case, steps, "none")

    entries: dict[str, tuple[Callable[[Case, int], Loop], int]] = {
        "gaussian": (contenders.ours, 4 * steps),
        "binary": (lambda c, n: contenders.ours(c, n, "binary"), 8 * steps),
        "limit": (limit, 8 * steps),
        "textbook": (contenders.textbook, steps),
        "sgld": (contenders.sgld, steps),
        "numpy": (contenders.numpy_loop, max(1, steps // 4)),
    }
    seconds, compiling = race(
        {name: build(case, n) for name, (build, n) in entries.items()}, rounds
    )
    rates = {
        name: case.particles * case.d * n / seconds[name] / 1e6 for name, (_, n) in entries.items()
    }
    return {
        **case._asdict(),
        **rates,
        **{f"compile_{k}": compiling[k] for k in ("gaussian", "textbook")},
    }


def throughput(cases: list[tuple[Case, int]], rounds: int) -> list[Row]:
    names = ("gaussian", "binary", "limit", "textbook", "sgld", "numpy")
    print("\nMillions of coordinate updates a second, float32. Ratios are gaussian, binary.")
    output.print_row(
        "target",
        "sampler",
        "d",
        "particles",
        *names,
        "x textbook",
        "x SGLD",
        "compile s: ours, textbook",
        header=True,
    )
    rows = []
    for case, steps in cases:
        rows.append(row := measure(case, steps, rounds))
        output.print_row(
            case.target,
            "rcad_u" if case.underdamped else "rcad_o",
            case.d,
            case.particles,
            *(f"{row[name]:.{0 if row[name] >= 10 else 1}f}" for name in names),
            *(
                f"{row['gaussian'] / row[peer]:.1f}, {row['binary'] / row[peer]:.1f}"
                for peer in ("textbook", "sgld")
            ),
            f"{row['compile_gaussian']:.1f}, {row['compile_textbook']:.1f}",
        )
    return rows


def plot(rows: list[Row]) -> Figure:
    """A panel for each target and sampler."""
    targets = list(dict.fromkeys(row["target"] for row in rows))
    figure = Figure(figsize=(8, 0.9 + 2.7 * len(targets)), layout="constrained")
    panels = figure.subplots(len(targets), 2, sharex=True, sharey="row", squeeze=False)
    for (i, underdamped), panel in np.ndenumerate(panels):
        shown = [r for r in rows if (r["target"], r["underdamped"]) == (targets[i], underdamped)]
        for name, (label, colour, style) in _CURVES.items():
            rates = [row[name] for row in shown]
            panel.loglog([row["d"] for row in shown], rates, style, c=colour, ms=4, label=label)
        panel.set_title(f"{'rcad_u' if underdamped else 'rcad_o'}, {targets[i]}", size="medium")
        panel.grid(alpha=0.3)
    figure.supxlabel("dimension, d", size="medium")
    figure.supylabel("millions of coordinate updates a second", size="medium")
    figure.legend(
        *panel.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure
