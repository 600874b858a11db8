"""`sample` on reference posteriors: errors, evaluations and time."""

import argparse
import pathlib
import time

import rcadjax
from experiments.posteriors import models


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clone", type=pathlib.Path, help="a clone of stan-dev/posteriordb")
    parser.add_argument("--particles", type=int, default=4000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--only", default="", help="run the posteriors whose name holds this")
    parser.add_argument("--scipy", action="store_true", help="lynx-hare as a host model, 2 workers")
    options = parser.parse_args(arguments)

    print("| posterior | seed | converged | worst mean (sd) | worst sd | evaluations | seconds |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    builders = {models.LYNX_HARE: models.lynx_hare_scipy} if options.scipy else models.MODELS
    for name, build in builders.items():
        for seed in range(options.seeds if options.only in name else 0):
            # A new function each time, so that every time includes its compilation.
            model = build(models.read_data(options.clone, name))
            started = time.perf_counter()
            result = rcadjax.sample(
                seed,
                rcadjax.host(model.logdensity, workers=2) if options.scipy else model.logdensity,
                model.start,
                num_particles=options.particles,
                bounds=model.bounds,
                method=options.method,
            )
            seconds = time.perf_counter() - started
            in_mean, in_sd = models.errors(options.clone, name, model.reported(result.draws))
            print(
                f"| {name.split('-')[0]} | {seed} | {result.converged} | {in_mean:.3f} | "
                f"{in_sd:.1%} | {result.num_evaluations:,} | {seconds:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
