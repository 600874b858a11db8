"""Simulation-based calibration: if draws are right, the true value's rank among them is uniform."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from experiments import million, output
from experiments.many_fits import contenders, model
from experiments.output import Row

QUANTITIES = (*model.NAMES, "log-density")
BINS, SHRINKAGE = 16, 0.05


@jax.jit
def _ranks(truth: Any, flux: Any, draws: Any) -> Any:
    """The bin of each quantity's rank among the draws, and among the control's narrower ones."""

    def quantities(p: Any) -> Any:
        return jnp.concatenate([p, model.logdensity(p, flux[:, None])[..., None]], -1)

    draws = draws[:, 1:]  # n - 1 draws give n ranks, which the bins divide evenly
    control = draws - SHRINKAGE * (draws - draws.mean(1, keepdims=True))
    below = jnp.stack([quantities(x) < quantities(truth[:, None]) for x in (draws, control)])
    return below.sum(2) * BINS // (draws.shape[1] + 1)


def _figure(counts: np.ndarray) -> Figure:
    figure = Figure((10, 4.6), layout="constrained")
    total, edges = counts[0, 0].sum(), np.linspace(0, 1, BINS + 1)
    panels = figure.subplots(2, 3, sharex=True).ravel()
    for i, (axes, name) in enumerate(zip(panels, QUANTITIES, strict=True)):
        band = stats.binom.interval(0.99, total, 1 / BINS)
        axes.axhspan(*band, color="0.88", label="99% of uniform counts")
        for row, colour, label in ((1, "rcd", f"{SHRINKAGE:.0%} too narrow"), (0, "rcad", "fit")):
            style = {"color": output.COLOURS[colour], "label": label, "linewidth": 1.6}
            axes.stairs(counts[row, i], edges, baseline=None, **style)
        axes.set_title(name, fontsize=10)
    figure.supxlabel("rank of the true value, as a share of the draws", fontsize=10)
    figure.supylabel("data sets", fontsize=10)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def calibrate(fit: contenders.Method, count: int, chunk: int) -> tuple[Row, Figure]:
    """Only a chunk's draws are held at once."""
    truth, flux = model.simulate(count)
    started, bins, peaks = time.perf_counter(), [], []
    for first in range(0, count, chunk):
        rows = np.arange(first, first + chunk)
        kept = rows % count  # a last chunk is filled up, so that nothing compiles again
        draws, converged = fit(rows, flux[kept])
        bins.append(
            np.asarray(_ranks(truth[kept], flux[kept], draws))[:, converged & (rows < count)]
        )
        peaks.append(million.peak_bytes() / 1e6)
    seconds = time.perf_counter() - started
    counts = (np.concatenate(bins, 1)[..., None] == np.arange(BINS)).sum(1)
    passed, p = int(counts[0, 0].sum()), stats.chisquare(counts, axis=-1).pvalue
    print(f"\n{passed:,} of {count:,} fits converged, in {seconds:.0f} s with compilation.")
    print(f"Peak memory: {peaks[0]:.0f} MB after {chunk} fits, and {peaks[-1]:.0f} MB at the end.")
    output.print_row("p-value of uniform ranks", *QUANTITIES, header=True)
    for name, values in zip(("fit", f"control, {SHRINKAGE:.0%} too narrow"), p, strict=True):
        output.print_row(name, *(f"{value:.2g}" for value in values))
    row = {"method": "calibration", "data_sets": count, "converged": passed, "peak_mb": peaks[-1]}
    return row | {"least_p": p[0].min(), "least_p_of_control": p[1].min()}, _figure(counts)
