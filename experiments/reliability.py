"""How often a run says that it has converged and is wrong: on random fits, or on fixed targets."""

import argparse
import pathlib
import time
import warnings

import numpy as np

import rcadjax
from experiments import output
from experiments.efficiency import cheap, latent, plateaus, shapes
from experiments.efficiency.shape import WRONG, Errors
from experiments.output import Row
from experiments.small_fits import judge, kinds


def main(arguments: list[str] | None = None) -> list[Row]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--posteriordb", type=pathlib.Path, help="a clone of stan-dev/posteriordb")
    parser.add_argument("--targets", nargs="+", help="in place of the random fits")
    parser.add_argument("--fits", type=int, default=200, help="how many random fits")
    parser.add_argument("--kinds", nargs="+", choices=kinds.KINDS, default=list(kinds.UNSEEN))
    parser.add_argument("--methods", nargs="+", choices=judge.METHODS, default=list(judge.METHODS))
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--particles", type=int, default=1000)
    parser.add_argument("--evaluation-time", type=float, help="as for `sample`")
    options = parser.parse_args(arguments)
    if not options.targets:
        return judge.rows(options.fits, options.kinds, options.methods)
    known = shapes.available(options.posteriordb) | cheap.TARGETS | latent.TARGETS
    known |= plateaus.TARGETS
    if unknown := set(options.targets) - set(known):
        parser.error(f"no target {min(unknown)!r}; choose from {', '.join(known)}")

    columns = "converged", "and wrong", "worst score", "most evaluations", "seconds"
    pooling, evidence = ("pooled mean (sd)", "sd", "score"), ("worst log Z", "within 2 errors")
    output.print_row("target", *columns, *pooling, *evidence, header=True)
    rows = []
    for name in options.targets:
        shape, started = known[name](), time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            settings = {"bounds": shape.bounds, "evaluation_time": options.evaluation_time}
            results = [
                rcadjax.sample(seed, shape.logdensity, shape.start, options.particles, **settings)
                for seed in range(options.seeds)
            ]
        seconds, most = time.perf_counter() - started, max(r.num_evaluations for r in results)
        passed = [result.positions for result in results if result.converged]
        scores = np.array([shape.errors(x).score for x in passed])
        pooled = shape.errors(np.concatenate(passed)) if passed else Errors(*[np.nan] * 3)
        wrong, worst = int((scores > WRONG).sum()), scores.max(initial=0)
        cells = len(passed), wrong, f"{worst:.1f}", f"{most:,}", f"{seconds:.0f}"
        moments = f"{pooled.mean:.3f}", f"{pooled.sd:.1%}", f"{pooled.score:.1f}"
        misses = np.abs([result.log_evidence - shape.log_evidence for result in results])
        covered = int(np.sum(misses < [2 * result.log_evidence_error for result in results]))
        known_evidence = np.isfinite(shape.log_evidence)
        integral = (f"{misses.max():.3f}", covered) if known_evidence else ("", "")
        output.print_row(name, *cells, *moments, *integral)
        rows.append(
            {"converged": len(passed), "wrong": wrong, "evaluations": most, "pooled": pooled}
            | {"evidence_miss": misses.max(), "covered": covered}
        )
    return rows


if __name__ == "__main__":
    main()
