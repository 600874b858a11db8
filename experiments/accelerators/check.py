"""On the device that is present, check the samplers and time them. Please send us the table."""

import argparse
from typing import Any

import jax
import numpy as np

import rcadjax
from experiments import output
from experiments.bench import contenders
from experiments.bench.contenders import Case
from experiments.bench.throughput import race
from experiments.output import Row

_MOST_ERRORS, _MOST_APART = 4.5, 1e-3


def _standard_errors(name: str, sampler: Any, case: Case, steps: int) -> float:
    """How far E x^2 lies from its exact value for this sampler, step size and number of steps."""

    def draw(key: Any) -> Any:
        return 0.5 + jax.random.normal(key, (case.d,))

    found = rcadjax.estimate(0, sampler, draw, lambda x: (x * x).mean(), case.particles, steps)
    exact = rcadjax.theory.gaussian_moments(name, case.d, case.step_size, steps, initial_mean=0.5)
    return float((found.mean - exact.second_moment) / found.standard_error)


def _distance_from_cpu(sampler: Any, case: Case) -> float:
    start, ends = case._replace(particles=64).start(), []
    for device in (jax.devices()[0], jax.devices("cpu")[0]):
        ensemble = rcadjax.init(0, sampler, start, devices=[device])
        ends.append(np.asarray(rcadjax.run(sampler, ensemble, 20)[0].position))
    return float(np.abs(ends[0] - ends[1]).max())


def main(arguments: list[str] | None = None) -> list[Row]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--d", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=500)
    on_cpu = jax.default_backend() == "cpu"
    parser.add_argument("--particles", type=int, default=500 if on_cpu else 100_000)
    options = parser.parse_args(arguments)
    print(f"JAX {jax.__version__} on {jax.device_count()} x {jax.devices()[0].device_kind}")
    print(f"{options.particles:,} particles, d = {options.d}, {options.steps} steps, float32")
    columns = "standard errors from exact", "distance from the CPU's path", "right"
    output.print_row("sampler", *columns, "billion updates a second", "x SGLD", header=True)
    rows = []
    for name in ("rcad_o", "rcad_u"):
        case = Case("quadratic", name == "rcad_u", options.d, options.particles)
        loops = {
            noise: contenders.ours(case, options.steps, noise) for noise in ("gaussian", "binary")
        }
        seconds = race(loops | {"sgld": contenders.sgld(case, options.steps)}, 3)[0]
        for noise in loops:
            # On a quadratic any eta is exact, and a long one keeps rounding out of the comparison.
            sampler = getattr(rcadjax, name)(
                case.logdensity(), case.step_size, fd_step=1.0, noise=noise
            )
            errors = _standard_errors(name, sampler, case, options.steps)
            apart = _distance_from_cpu(sampler, case)
            right = abs(errors) < _MOST_ERRORS and apart < _MOST_APART
            rate = case.particles * case.d * options.steps / seconds[noise] / 1e9
            speeds = f"{rate:.3g}", f"{seconds['sgld'] / seconds[noise]:.2f}"
            output.print_row(f"{name}, {noise}", f"{errors:+.1f}", f"{apart:.0e}", right, *speeds)
            rows.append({"errors": errors, "right": right})
    return rows


if __name__ == "__main__":
    raise SystemExit(not all(row["right"] for row in main()))
