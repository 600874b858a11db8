"""Compile for an accelerator that is absent, and report the compiler's figures. Nothing runs."""

from experiments.accelerators import of_sample  # isort: split

import itertools
from collections.abc import Iterable

import jax

from experiments import output
from experiments.accelerators import chips, programs
from experiments.accelerators.programs import OPTIONS, OURS, PEERS, TUNED, Job
from experiments.output import Row

_HEADLINE = [Job(sampler=name) for name in (*OURS, "SGLD")] + [Job("estimate", devices=4)]
_OTHERS = ("rcd_o", "rcd_u", "spsa_o", *(f"rcad_o {option}" for option in list(OPTIONS)[2:]))
SECTIONS = {
    "small": _HEADLINE + [Job(sampler=name, d=10) for name in ("rcad_o", "rcad_u", "SGLD")],
    "options": [Job(sampler=name, d=100) for name in _OTHERS]
    + [Job(sampler=f"rcad_u {option}", d=d) for option in TUNED for d in (32, 100)],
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
# The least speed on a v5e, as a multiple of SGLD's: by bundles, and by the slower measure.
_LEADS = {"rcad_o": (1.5, 1.1), "rcad_u": (0.9, 0.7)}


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
    runs = {(row["sampler"], row["d"]): row for row in rows if row["program"] == "run"}
    limits = {(name, 1000, "peak_over_state"): 1.1 for name in OURS}
    if chip == "h100":
        limits |= {(name, 1000, "bytes"): 21.0 if "_u" in name else 13.0 for name in OURS}
        limits |= {("rcad_o", 1000, "issued"): 70.0, ("rcad_u", 1000, "issued"): 180.0}
    else:
        for d, (name, lead) in itertools.product((10, 1000), _LEADS.items()):
            limits[name, d, "issued"] = runs["SGLD", d]["issued"] / lead[0]
            limits[name, d, "picoseconds"] = runs["SGLD", d]["picoseconds"] / lead[1]
    found = [
        f"{name}, d = {d}: {kind} is {runs[name, d][kind]}, and may be at most {limit:.3g}"
        for (name, d, kind), limit in limits.items()
        if not 0 < runs[name, d][kind] <= limit
    ]
    found += [f"{row} gathers in its loop" for row in rows if chip == "v5e" and row["indexed"]]
    return found + [f"{row} communicates in its loop" for row in rows if row["collectives_in_loop"]]


def main(arguments: list[str] | None = None) -> None:
    parser = output.parser(__doc__)
    parser.add_argument("chip", choices=chips.CHIPS)
    sections = ["targets", "options", "variants", "sample"]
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
