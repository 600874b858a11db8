"""Each back end's choices for the step loop. docs/performance.md has what they cost.

They change how the numbers are computed, and never the numbers, but for rounding.
"""

import dataclasses

import jax

from rcadjax.density.device import DeviceDensity
from rcadjax.density.positions import Layout
from rcadjax.kernels.estimators.rcad import Rcad
from rcadjax.kernels.langevin import Kernel
from rcadjax.kernels.sampler import Sampler


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Backend:
    name: str
    block_bytes: int  # in one array of the particles that step together
    scatters: bool  # write the gradient memory only where it changes
    fuses: bool  # make noise inside the update that uses it, and take the loop in `fused`
    stacks: bool = False  # a plan sets this, for a model that reads a large matrix

    def kernel(self, sampler: Sampler, layout: Layout) -> Kernel:
        if self.scatters and isinstance(sampler.estimator, Rcad):
            estimator = dataclasses.replace(sampler.estimator, scatters=True)
            sampler = dataclasses.replace(sampler, estimator=estimator)
        if self.stacks and isinstance(sampler.density, DeviceDensity):
            density = dataclasses.replace(sampler.density, stacks=True)
            sampler = dataclasses.replace(sampler, density=density)
        return sampler.kernel(layout)


# A step touches five or six arrays, which then fit a 1 MB cache. A CPU kernel has one output, so a
# fused generator would run once for each consumer, and often not vectorised.
CPU = Backend("cpu", 2**17, scatters=False, fuses=False)

# Memory traffic is the limit, so the gradient memory is written only where it changes. Blocks are
# large enough to hide the launch of each kernel, and small enough to add little to the state.
GPU = Backend("gpu", 3 * 2**24, scatters=True, fuses=True)

# A block stays in on-chip memory for all its steps. A scatter would bring a sort and a copy, so the
# gradient memory is rewritten in the same pass as the position.
TPU = Backend("tpu", 3 * 2**23, scatters=False, fuses=True)


def for_platform(platform: str) -> Backend:
    return {"cpu": CPU, "tpu": TPU}.get(platform, GPU)
