"""Infer a diffusion coefficient field from noisy point values, through a SciPy solver.

-div(k grad u) = 100 on the unit square, with u = 0 on its edge. log k is constant on each of 8 x 8
cells and has a Gaussian-process prior. The answer is checked against exact Metropolis chains.
"""

import math
from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import solveh_banded

import rcadjax
from experiments import output
from experiments.output import Row

NOISE = 0.1


def solve(log_k: np.ndarray) -> np.ndarray:
    """u by finite volumes, two to a cell each way, with harmonic means of k on the faces."""
    resistance = np.exp(-log_k).repeat(2, 0).repeat(2, 1) / 2
    n = len(resistance)
    padded = np.zeros((n + 2, n + 2))
    padded[1:-1, 1:-1] = resistance
    down, across = (
        1 / (padded[:-1, 1:-1] + padded[1:, 1:-1]),
        1 / (padded[1:-1, :-1] + padded[1:-1, 1:]),
    )
    bands = np.zeros((n + 1, n, n))
    bands[0] = down[:-1] + down[1:] + across[:, :-1] + across[:, 1:]
    bands[1, :, :-1], bands[n, :-1] = -across[:, 1:-1], -down[1:-1]
    source = np.full(n * n, 100 / n**2)
    return solveh_banded(bands.reshape(n + 1, -1), source, lower=True, check_finite=False).reshape(
        n, n
    )


def make_problem(cells: int) -> tuple[Callable[[np.ndarray], float], np.ndarray]:
    """The log-posterior of log k, and the field from which its data were simulated."""
    centres = (np.indices((cells, cells)).reshape(2, -1).T + 0.5) / cells
    covariance = 0.25 * np.exp(-np.linalg.norm(centres[:, None] - centres, axis=2) / 0.4)
    precision, rng = np.linalg.inv(covariance), np.random.default_rng(0)
    truth = (np.linalg.cholesky(covariance) @ rng.standard_normal(cells**2)).reshape(cells, cells)
    sensors = (slice(1, None, 3),) * 2
    data = rng.normal(solve(truth)[sensors], NOISE)

    def logdensity(log_k: np.ndarray) -> float:
        misfit, flat = (solve(log_k)[sensors] - data) / NOISE, log_k.ravel()
        return -0.5 * np.sum(misfit**2) - 0.5 * flat @ precision @ flat

    return logdensity, truth


def metropolis(
    logdensity: Callable[[np.ndarray], float], draws: np.ndarray, chains: int, steps: int
) -> np.ndarray:
    """Exact pCN chains, shaped (chains, kept, d). The draws shape the proposal, not the answer."""
    flat, rng = draws.reshape(len(draws), -1).astype(np.float64), np.random.default_rng(1)
    centre, root, beta = flat.mean(0), np.linalg.cholesky(np.cov(flat.T)), 0.4

    def weigh(z: np.ndarray) -> np.ndarray:
        fields = (centre + z @ root.T).reshape(-1, *draws.shape[1:])
        return np.array([logdensity(field) for field in fields]) + 0.5 * np.sum(z * z, axis=1)

    z, kept = np.zeros((chains, len(centre))), []
    weight = weigh(z)
    for step in range(steps):
        proposal = math.sqrt(1 - beta**2) * z + beta * rng.standard_normal(z.shape)
        proposed = weigh(proposal)
        accepted = np.log(rng.random(chains)) < proposed - weight
        z, weight = np.where(accepted[:, None], proposal, z), np.where(accepted, proposed, weight)
        if step >= steps // 10 and step % 10 == 0:
            kept.append(centre + z @ root.T)
    return np.stack(kept, axis=1)


def plot(truth: np.ndarray, rows: list[Row]) -> Figure:
    column = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    figure = Figure(figsize=(12, 3.1), layout="constrained")
    *maps, check = figure.subplots(1, 4)
    limit = np.abs(truth).max()
    fields = {"true log $k$": truth, "posterior mean": column["mean"], "posterior sd": column["sd"]}
    for panel, (title, field) in zip(maps, fields.items(), strict=True):
        cmap, low, high = (
            ("viridis", None, None) if title.endswith("sd") else ("RdBu_r", -limit, limit)
        )
        image = panel.imshow(field.reshape(truth.shape), cmap=cmap, vmin=low, vmax=high)
        figure.colorbar(image, ax=panel, shrink=0.85)
        panel.set(title=title, xticks=[], yticks=[])
    sensors = (np.arange(1, 2 * len(truth), 3) + 0.5) / 2 - 0.5
    maps[0].plot(*np.meshgrid(sensors, sensors), "k.", ms=3)
    for name, colour in (("mean", output.colour("rcad")), ("sd", output.colour("rcd"))):
        check.plot(column[f"exact_{name}"], column[name], ".", color=colour, label=name)
    check.axline((0, 0), slope=1, color="k", lw=0.5)
    check.set(xlabel="exact Metropolis", ylabel="rcadjax.sample", title="each cell")
    check.legend()
    return figure


def main(arguments: list[str] | None = None) -> list[Row]:
    parser = output.parser(__doc__)
    parser.add_argument("--cells", type=int, default=8)
    parser.add_argument("--steps", type=int, default=15_000, help="of each of 32 Metropolis chains")
    parser.add_argument("--tolerance", type=float, default=0.02)
    options = parser.parse_args(arguments)
    logdensity, truth = make_problem(options.cells)
    with rcadjax.host(logdensity, workers=2) as model:
        result = rcadjax.sample(
            0, model, np.zeros_like(truth), 200, 20, tolerance=options.tolerance
        )
    print(result)
    exact = metropolis(logdensity, result.draws.reshape(-1, *truth.shape), 32, options.steps)
    summary, sd = result.summary(), exact.std((0, 1))
    columns = {
        "mean": summary["mean"],
        "sd": summary["sd"],
        "exact_mean": exact.mean((0, 1)),
        "exact_sd": sd,
    }
    columns["error"] = np.hypot(
        summary["mcse"], exact.mean(1).std(0, ddof=1) / math.sqrt(len(exact))
    )
    gap = np.abs(columns["mean"] - columns["exact_mean"])
    print(
        f"Against {len(exact) * options.steps:,} Metropolis steps: "
        f"means within {(gap / sd).max():.3f} sd "
        f"({(gap / columns['error']).max():.1f} standard errors), "
        f"sds within {np.abs(summary['sd'] / sd - 1).max():.1%}."
    )
    rows = [
        dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)
    ]
    output.save(options.output, "inverse_problem", rows, plot(truth, rows))
    return rows


if __name__ == "__main__":
    main()
