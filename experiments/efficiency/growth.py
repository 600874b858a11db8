"""How the seconds and the memory of `sample` grow with its particles, each run in a new process."""

import resource
import time

import rcadjax
from experiments import output
from experiments.efficiency import cheap, race
from experiments.output import Row

HEADER = "target", "particles", "evaluations", "seconds", "MB beyond the imports", "converged"


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _run(name: str, particles: int) -> Row:
    shape = cheap.TARGETS[name]()
    started, before = time.perf_counter(), _peak()
    result = rcadjax.sample(0, shape.logdensity, shape.start, particles, bounds=shape.bounds)
    found = {"target": name, "particles": particles, "evaluations": result.num_evaluations}
    spent = {"took": round(time.perf_counter() - started), "memory": round(_peak() - before)}
    return found | spent | {"converged": result.converged}


def row(name: str, particles: int) -> Row:
    found = race.in_new_process(_run, name, particles)
    output.print_row(*found.values())
    return found
