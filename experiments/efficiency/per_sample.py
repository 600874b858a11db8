"""Evaluations for each effective sample at a bias of at most 2%, and in all from a cold start."""

import pathlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import rcadjax
from experiments import output
from experiments.efficiency import contenders, problems
from experiments.efficiency.scoring import Arena, Score
from experiments.output import Row

WANTED = 10_000  # effective samples, for the cold start
AUTO = 'method="auto"'


def score_auto(arena: Arena, result: rcadjax.Result) -> Score:
    sampler: Any = result.sampler
    lines = round(arena.d / sampler.estimator.period(arena.d))
    inverse = np.linalg.inv(arena.axes)
    chains = contenders.langevin_chains(
        sampler,
        (arena.centre + arena.start @ arena.axes).astype(np.float32),
        1,
        lines + 1 if sampler.one_sided else 2 * lines,
        lambda x: (x - arena.centre) @ inverse,
    )
    return arena.score(chains)._replace(
        spent=result.num_evaluations - result.num_warmup_evaluations
    )


def compare(
    name: str, target: problems.Target, methods: dict[str, Callable[[Arena], Score]], length: float
) -> list[Row]:
    logdensity, d = target
    result = rcadjax.sample(0, logdensity, np.zeros(d), progress=False)
    if not result.converged or result.sampler is None or result.sampler.frame is None:
        raise SystemExit(f"`sample` did not converge on {name}: {result.message}")
    centre, axes = (
        np.asarray(a, np.float64) for a in (result.sampler.frame.centre, result.sampler.frame.axes)
    )
    shift, stretch = jnp.asarray(centre), jnp.asarray(axes)
    chains = max(256, 2 * d + 112)  # emcee needs more than 2d walkers
    start = np.linalg.solve(axes.T, (result.positions[:chains] - centre).T).T.astype(np.float32)
    arena = Arena(lambda z: logdensity(shift + z @ stretch), centre, axes, start, length)

    rows = []
    for method, contender in {AUTO: lambda arena: score_auto(arena, result), **methods}.items():
        score = contender(arena)
        # Everyone is charged for the whitening that they were all given.
        total = result.num_warmup_evaluations + score.spent + WANTED * score.cost
        rows.append(
            {"target": name, "d": d, "method": method, **score._asdict(), "cold_start": total}
        )
        ratio = score.cost / rows[0]["cost"]
        costs = (f"{c:,.{0 if c >= 10 else 1}f}" for c in (score.cost, score.cost_of_means))
        output.print_row(
            name, d, method, *costs, f"{ratio:.2f}", f"{score.bias:.1%}", f"{total / 1e6:.2f}"
        )
    return rows


def main(arguments: list[str] | None = None) -> list[Row]:
    parser = output.parser(__doc__)
    parser.add_argument("--posteriordb", type=pathlib.Path, help="a clone, needed for diamonds")
    targets: dict[str, Callable[[], problems.Target]] = {
        "logistic": problems.logistic,
        "log-cosh": lambda: problems.log_cosh(options.d or 100),
        "diamonds": lambda: problems.diamonds(options.posteriordb),
        "skewed": lambda: problems.skewed(options.d or 200),
    }
    parser.add_argument("--targets", nargs="+", choices=targets, default=list(targets))
    parser.add_argument("--only", default="", help="run the peers whose name holds this")
    parser.add_argument("--d", type=int, help="another dimension for log-cosh and skewed")
    parser.add_argument("--length", type=float, default=16, help="in autocorrelation times")
    options = parser.parse_args(arguments)
    if "diamonds" in options.targets and options.posteriordb is None:
        print(
            "Leaving out diamonds, which needs POSTERIORDB=path to a clone of stan-dev/posteriordb."
        )
        options.targets.remove("diamonds")

    output.print_row(
        "target",
        "d",
        "method",
        "evaluations / ESS",
        "for means",
        "x auto",
        "bias",
        f"millions to {WANTED:,} ESS",
        header=True,
    )
    rows = []
    for name in options.targets:
        methods = contenders.PEERS | (contenders.VARIANTS if name == "logistic" else {})
        methods = {key: method for key, method in methods.items() if options.only in key}
        rows += compare(name, targets[name](), methods, options.length)
    output.save(options.output, "efficiency", rows)
    return rows


if __name__ == "__main__":
    main()
