"""Fits a second, for the same effective sample size."""

import functools
import time

import numpy as np

from experiments import output
from experiments.many_fits import contenders, model
from experiments.output import Row
from experiments.timing import race as in_turns

_PILOTS = 5
_SLOWEST = "a loop over sample"  # it gets only a quarter of the data sets


def race(fit: contenders.Method, count: int, reference_steps: int, repeats: int) -> list[Row]:
    """A long run of NUTS is the reference for each data set."""
    seeds, flux = np.arange(count), model.simulate(count)[1]
    reference = contenders.nuts(reference_steps, 500)(seeds + count, flux)[0]
    methods = {
        "fit": fit,
        "BlackJAX NUTS": contenders.nuts(contenders.nuts_length(reference)),
        _SLOWEST: contenders.sample(),
        "emcee": contenders.ensemble(False, flux[:_PILOTS]),
        "emcee, differential evolution": contenders.ensemble(True, flux[:_PILOTS]),
    }
    results, busy = {}, {}

    def loop(name: str) -> None:
        started = time.process_time(), time.perf_counter()
        used = count // 4 if name == _SLOWEST else count
        results[name] = methods[name](seeds[:used], flux[:used])[0]
        busy[name] = (time.process_time() - started[0]) / (time.perf_counter() - started[1])

    loops = [(name, functools.partial(loop, name)) for name in methods]
    # The compiled two take a second or so, which one disturbance could double.
    seconds = in_turns(dict(loops[:2]), 5 * repeats)[0] | in_turns(dict(loops[2:]), repeats)[0]
    columns = "fits a second", "`fit` is faster by", "cores busy", "effective draws, by the errors"
    output.print_row("method", *columns, header=True)
    rows, rates = [], {name: len(results[name]) / seconds[name] for name in methods}
    for name, draws in results.items():
        # The mean of n independent draws is out by 1 / sqrt(n) standard deviations.
        truth, rate = reference[: len(draws)], rates[name]
        size = 1 / np.mean(((draws.mean(1) - truth.mean(1)) / truth.std(1)) ** 2)
        ratio = rates["fit"] / rate
        output.print_row(name, f"{rate:.1f}", f"{ratio:.1f}", f"{busy[name]:.1f}", f"{size:.0f}")
        rows.append({"method": name, "fits_a_second": rate, "effective_draws": size})
    return rows
