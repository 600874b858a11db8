"""One estimate over several hosts. Start this script once on each.

Under Slurm or on a TPU pod it needs no arguments. Elsewhere, give every process the same
--coordinator host:port and --processes, and its own --index.
"""

import argparse

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

import rcadjax


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--index", type=int)
    parser.add_argument("--particles", type=int, default=10**6)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--checkpoint", help="a folder that all the hosts can read")
    options = parser.parse_args()
    if options.coordinator is None:
        jax.distributed.initialize()
    else:
        jax.distributed.initialize(
            options.coordinator,
            options.processes,
            options.index,
            coordinator_bind_address=options.coordinator,
            cluster_detection_method="deactivate",
        )

    # Every process makes the same calls with the same arguments.
    d = 10
    sampler = rcadjax.rcad_u(rcadjax.targets.gaussian(d).logdensity, 0.01)
    found = rcadjax.estimate(
        0,
        sampler,
        lambda key: 0.5 + jax.random.normal(key, (d,)),
        lambda x: x[0] ** 2,
        options.particles,
        options.steps,
        checkpoint=options.checkpoint,
    )
    ensemble = rcadjax.init(0, sampler, np.zeros((1001, d)))
    ensemble, _ = rcadjax.run(sampler, ensemble, options.steps)
    positions = process_allgather(ensemble.position, tiled=True)
    if jax.process_index() == 0:
        print(f"devices {jax.device_count()}")
        print(f"mean {float(found.mean)}\nstandard_error {float(found.standard_error)}")
        print(f"last_particle {positions[-1, 0]}")


if __name__ == "__main__":
    main()
