"""A million particles on N(0, I) from N(0.5, I), beside the exact answer for that many steps."""

import argparse
import pathlib
import resource
import shutil
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp

import rcadjax


def peak_bytes() -> int:
    """Of the device if it keeps count, otherwise of this process."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "peak_bytes_in_use" in statistics:
        return statistics["peak_bytes_in_use"]
    if sys.platform == "linux":  # there, getrusage inherits the parent's peak
        status = pathlib.Path("/proc/self/status").read_text()
        return 1024 * int(status.split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def first_squared(x: Any) -> Any:
    return x[0] ** 2


def main(arguments: list[str] | None = None) -> float:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--d", type=int, default=100)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--particles", type=int, default=10**6)
    names = [f"{name}_{kind}" for name in ("rcad", "rcd", "lmc") for kind in "ou"]
    parser.add_argument("--sampler", default="rcad_o", choices=names)
    parser.add_argument("--in-place", action="store_true", help="hold all the particles at once")
    parser.add_argument("--output", type=pathlib.Path, default=pathlib.Path("results"))
    options = parser.parse_args(arguments)
    d, count, steps, h = options.d, options.particles, options.steps, 0.2 / options.d
    sampler = getattr(rcadjax, options.sampler)(rcadjax.targets.gaussian(d).logdensity, h)

    def draw(key: Any) -> Any:
        return 0.5 + jax.random.normal(key, (d,))

    print(f"device      {jax.device_count()} x {jax.devices()[0].device_kind}")
    print(f"work        {options.sampler}, {count:,} particles, d = {d}, {steps} steps of {h:g}")
    folder = options.output / f"million-{options.sampler}-{count}-{d}-{steps}"
    resumed, started = folder.exists() and not options.in_place, time.perf_counter()
    if options.in_place:
        keys = jax.random.split(jax.random.key(1), count)
        ensemble = rcadjax.init(
            0, sampler, jax.jit(lambda k: jax.lax.map(draw, k, batch_size=1000))(keys)
        )
        ensemble, _ = rcadjax.run(sampler, ensemble, steps, donate=True)
        values = ensemble.position[:, 0] ** 2
        mean, error = float(values.mean()), float(values.std() / jnp.sqrt(count))
        print(f"state       {sum(leaf.nbytes for leaf in jax.tree.leaves(ensemble)) / 1e9:.2f} GB")
    else:
        found = rcadjax.estimate(0, sampler, draw, first_squared, count, steps, checkpoint=folder)
        mean, error = float(found.mean), float(found.standard_error)
        shutil.rmtree(folder)  # so that the next run has work to time
    seconds = time.perf_counter() - started
    exact = rcadjax.theory.gaussian_moments(options.sampler, d, h, steps, initial_mean=0.5)
    deviation = (mean - exact.second_moment) / error
    if resumed:
        print(f"time        {seconds:.1f} s, to finish the run in {folder}")
    else:
        print(f"time        {seconds:.1f} s, with compilation and the first gradient")
        rate = count * d * steps / seconds / 1e6
        print(f"throughput  {rate:,.0f} million coordinate updates a second")
    print(f"peak memory {peak_bytes() / 1e9:.2f} GB")
    print(
        f"E x_1^2     {mean:.5f} +- {error:.5f}; exact {exact.second_moment:.5f}, "
        f"{deviation:+.1f} standard errors away"
    )
    return deviation


if __name__ == "__main__":
    main()
