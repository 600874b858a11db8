"""Compile for an accelerator that is absent, and report the compiler's figures. Nothing runs."""

from experiments.accelerators import of_sample  # isort: split

import itertools
from collections.abc import Iterable

import jax

from experiments import output
from experiments.accelerators import chips, programs
from experiments.accelerators.programs import OURS, PEERS, Job
from experiments.output import Row

_HEADLINE = [Job(sampler=name) for name in (*OURS, "SGLD")] + [Job("estimate", devices=4)]
SECTIONS = {
    "small": _HEADLINE,
    "targets": [
        Job("run", name, target, d)
        for target in ("quadratic", "mixture", "logistic")
        for d in (10, 100, 1000)
        for name in (*OURS, *PEERS)
    ],
    "variants": [
        Job(program, name, dtype=dtype, devices=devices)
        for dtype, program, name, devices in itertools.product(
            ("float32", "float64"), ("run", "estimate"), ("rcad_o", "rcad_u"), (1, 4)
        )
    ],
}


def _table(rows: Iterable[Row]) -> list[Row]:
    kept: list[Row] = []
    for row in rows:
        if not kept:
            output.print_row(*row, header=True)
        output.print_row(*row.values())
        kept.append(row)
    return kept


def shortfalls(chip: str, rows: list[Row]) -> list[str]:
    """Where the small section's programs cost more than the manual says that they may."""
    runs = {row["sampler"]: row for row in rows if row["program"] == "run"}
    if chip == "h100":
        limits = {(name, "bytes"): 25.0 if "_u" in name else 17.0 for name in OURS}
    else:
        peer = runs["SGLD"]["cycles"]
        limits = {("rcad_o", "cycles"): peer / 0.75, ("rcad_o binary", "cycles"): peer}
    limits |= {(name, "peak_over_state"): 1.1 for name in OURS}
    found = [
        f"{name}: {kind} is {runs[name][kind]}, and may be at most {limit:.3g}"
        for (name, kind), limit in limits.items()
        if not 0 < runs[name][kind] <= limit
    ]
    return found + [f"{row} communicates in its loop" for row in rows if row["collectives_in_loop"]]


def main(arguments: list[str] | None = None) -> None:
    parser = output.parser(__doc__)
    parser.add_argument("chip", choices=chips.CHIPS)
    sections = ["targets", "variants", "sample"]
    parser.add_argument("--sections", nargs="+", choices=["small", *sections], default=sections)
    dtypes = ["float32", "float64"]
    parser.add_argument("--dtypes", nargs="+", choices=dtypes, default=dtypes)
    options = parser.parse_args(arguments)
    devices = chips.describe(options.chip)
    print(f"Compiled by JAX {jax.__version__} for {devices[0].device_kind}, and never run.")
    for section in options.sections:
        if section == "sample":
            each = (of_sample.measure(devices, dtype, [1, 4]) for dtype in options.dtypes)
            rows = _table(itertools.chain.from_iterable(each))
        else:
            jobs = [job for job in SECTIONS[section] if job.dtype in options.dtypes]
            rows = _table(programs.measure(job, devices) for job in jobs)
        if not rows:
            continue
        output.save(options.output, f"{options.chip}_{section}", rows)
        if section == "small" and (found := shortfalls(options.chip, rows)):
            raise SystemExit("\n".join(found))


if __name__ == "__main__":
    main()
