"""What `sample` costs beside its peers: on cheap models, from a cold start, and for each draw."""

import pathlib

from experiments import output
from experiments.efficiency import (
    chains,
    cheap,
    cold_start,
    growth,
    per_sample,
    problems,
    race,
    shapes,
    warm_up,
)
from experiments.output import Row


def main(arguments: list[str] | None = None) -> tuple[list[Row], list[Row]]:
    parser = output.parser(__doc__)
    parser.add_argument("--posteriordb", type=pathlib.Path, help="a clone of stan-dev/posteriordb")
    parser.add_argument("--targets", nargs="+", help="by default, all")
    sections = ["cheap", "cold", "warm", "rcad", "growth"]
    parser.add_argument("--sections", nargs="+", choices=sections, default=sections)
    parser.add_argument("--seeds", type=int, default=3, help="of `sample`, on cheap targets")
    parser.add_argument("--only", default="", help="run the peers whose name holds this")
    parser.add_argument("--d", type=int, help="another dimension for log-cosh, skewed and RCAD")
    parser.add_argument("--length", type=float, default=8, help="in autocorrelation times")
    parser.add_argument("--seconds", type=float, default=150, help="a peer's limit from cold")
    options = parser.parse_args(arguments)
    cold, warm = (
        shapes.available(options.posteriordb),
        problems.available(options.posteriordb, options.d),
    )
    if options.posteriordb is None:
        print("kidiq, arK and diamonds need POSTERIORDB=path to a clone of stan-dev/posteriordb.")
    known = cheap.TARGETS | cold | warm
    wanted = options.targets or list(known)
    if unknown := set(wanted) - set(known):
        parser.error(f"no target {min(unknown)!r}; choose from {', '.join(known)}")

    if "cheap" in options.sections and (names := [n for n in cheap.TARGETS if n in wanted]):
        output.print_row(*race.HEADER, header=True)
        seeds = {"rcadjax": options.seeds, "nss": 1}
        rows = [race.row(name, *method) for name in names for method in seeds.items()]
        output.save(options.output, "cheap", rows, cold_start.plot(rows))

    first: list[Row] = []
    if "cold" in options.sections and (names := [name for name in cold if name in wanted]):
        output.print_row(*cold_start.HEADER, header=True)
        for name in names:
            shape = cold[name]()
            for method in cold_start.METHODS:
                if method == "rcadjax" or options.only in method:
                    first.append(
                        cold_start.row(name, shape, method, options.seconds, options.output)
                    )
        output.save(options.output, "cold_start", first, cold_start.plot(first))

    second: list[Row] = []
    if "warm" in options.sections and (names := [name for name in warm if name in wanted]):
        output.print_row(*per_sample.HEADER, header=True)
        peers = {key: peer for key, peer in chains.PEERS.items() if options.only in key}
        for name in names:
            second += per_sample.compare(name, warm[name](), peers, options.length)
        output.save(options.output, "efficiency", second)

    if "rcad" in options.sections and not options.targets:
        output.print_row(*warm_up.HEADER, header=True)
        sizes = [options.d] if options.d else [30, 100, 1000]
        output.save(options.output, "warm_up", [warm_up.row(d, s) for d in sizes for s in (1, 10)])

    if "growth" in options.sections and not options.targets:
        output.print_row(*growth.HEADER, header=True)
        rows = [growth.row(name, n) for name in ("student", "boxed-funnel") for n in (1000, 10_000)]
        output.save(options.output, "growth", rows)
    return first, second


if __name__ == "__main__":
    main()
