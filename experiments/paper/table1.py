"""The paper's Table 1: evaluations to reach an accuracy, from the exact moments on N(0, I).

The distance is W_2 between the target and the Gaussian with the sampler's mean and variance in x.
That is the sampler's own W_2 for LMC, and a lower bound on it for RCD and RCAD. The paper's
exponents are upper bounds over all strongly convex targets, and leave out logarithms.
"""

import math

from matplotlib.figure import Figure
from scipy.optimize import brentq

from experiments import output
from experiments.output import Row
from rcadjax import theory

START = 0.5
# Exponents of d and of 1 / epsilon. RCD is not in the table; Theorem 4.1 bounds RCD-U from below.
PAPER = {
    "lmc_o": ("2", "1"),
    "lmc_u": ("1.5", "1"),
    "rcd_o": ("-", "-"),
    "rcd_u": ("at least 1.5", "at least 1"),
    "rcad_o": ("1.5", "1"),
    "rcad_u": ("1.33", "0.67 to 1"),
}


def distance(sampler: str, d: int, h: float, num_steps: int | None) -> float:
    moments = theory.gaussian_moments(sampler, d, h, num_steps, initial_mean=START)
    return math.sqrt(d * (moments.mean**2 + (math.sqrt(moments.variance) - 1) ** 2))


def cost(sampler: str, d: int, accuracy: float) -> Row:
    """As in the paper's recipes: a step whose floor is half the accuracy, then enough of them."""
    longest = theory.critical_step_size(sampler, d) * 0.9
    h = math.exp(
        brentq(
            lambda x: distance(sampler, d, math.exp(x), None) - accuracy / 2, -30, math.log(longest)
        )
    )
    low, high = 0, math.ceil(100 / h)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if distance(sampler, d, h, middle) <= accuracy else (middle, high)
    partials = high * d if sampler.startswith("lmc") else high + d * sampler.startswith("rcad")
    row = {"sampler": sampler, "d": d, "accuracy": accuracy, "step_size": h, "num_steps": high}
    return {
        **row,
        "evaluations": 2 * partials,
        "log_factor": math.log(START * math.sqrt(d) / accuracy),
    }


def main(arguments: list[str] | None = None) -> list[Row]:
    options = output.parser(__doc__).parse_args(arguments)
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    panels, rows = figure.subplots(1, 2), []
    print(__doc__)
    output.print_row(
        "sampler",
        "d: fitted",
        "less the log",
        "Table 1",
        "1/epsilon: fitted",
        "less the log",
        "Table 1",
        header=True,
    )
    for sampler, claimed in PAPER.items():
        sweeps = {
            "d": [cost(sampler, d, 0.1) for d in (100, 300, 1000, 3000, 10_000)],
            "accuracy": [cost(sampler, 1000, epsilon) for epsilon in (0.3, 0.1, 0.03, 0.01)],
        }
        cells = []
        for panel, (varied, sweep), paper in zip(panels, sweeps.items(), claimed, strict=True):
            x = [r["d"] if varied == "d" else 1 / r["accuracy"] for r in sweep]
            y = [r["evaluations"] for r in sweep]
            fitted = output.slope(x, y)
            bare = output.slope(x, [r["evaluations"] / r["log_factor"] for r in sweep])
            cells += [f"{fitted:.2f}", f"{bare:.2f}", paper]
            rows += [
                {
                    "varied": varied,
                    **r,
                    "exponent": fitted,
                    "exponent_less_log": bare,
                    "paper": paper,
                }
                for r in sweep
            ]
            style = "o-" if sampler.endswith("o") else "s--"
            panel.loglog(
                x,
                y,
                style,
                ms=9 if sampler.startswith("lmc") else 4,  # RCD lies on top of LMC
                color=output.colour(sampler),
                label=f"{output.label(sampler)}, {fitted:.2f}",
            )
        output.print_row(output.label(sampler), *cells)
    panels[0].set(xlabel="dimension $d$", ylabel="evaluations of $f$", title="$\\epsilon$ = 0.1")
    panels[1].set(xlabel="1 / $\\epsilon$", title="$d$ = 1000")
    for panel in panels:
        panel.legend(fontsize=8, title="fitted exponent", title_fontsize=8, ncols=2)
        panel.grid(alpha=0.25)
    output.save(options.output, "table1", rows, figure)
    return rows


if __name__ == "__main__":
    main()
