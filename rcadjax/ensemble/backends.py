"""Each back end's choices for the step loop. docs/performance.md has what they cost.

They change how the numbers are computed, and never the numbers, but for rounding.
"""

import dataclasses
import math

import jax

from rcadjax.density.device import Arrangement, DeviceDensity
from rcadjax.density.positions import Layout
from rcadjax.kernels.estimators.rcad import Rcad
from rcadjax.kernels.langevin import Kernel
from rcadjax.kernels.sampler import Sampler

_FEW_STEPS = 16  # in a sweep. With fewer, a pass over the memory is quicker than a scatter


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Backend:
    name: str
    block_bytes: int  # in one array of the particles that step together
    scatters: bool  # write the gradient memory only where it changes
    fuses: bool  # make noise inside the update that uses it, and take a loop in `fused`
    tile: tuple[int, int] | None = None  # the shape of a vector register, if it has two axes
    line_bytes: int = 0  # in one array of the points of several differences, taken at once
    arrangement: Arrangement = Arrangement()  # which a plan fits to the model

    def kernel(self, sampler: Sampler, layout: Layout) -> Kernel:
        if self.scatters and isinstance(sampler.estimator, Rcad):
            few = sampler.estimator.period(layout.size) >= min(_FEW_STEPS, layout.size)
            estimator = dataclasses.replace(sampler.estimator, scatters=few)
            sampler = dataclasses.replace(sampler, estimator=estimator)
        if isinstance(sampler.density, DeviceDensity):
            density = dataclasses.replace(sampler.density, arrangement=self.arrangement)
            sampler = dataclasses.replace(sampler, density=density)
        return sampler.kernel(layout)

    def tile_for(self, count: int, size: int) -> tuple[int, int] | None:
        """The tile to arrange `count` particles in, if that pads less than it saves.

        Otherwise a register holds eight coordinates, and a particle wastes four on average. Given
        tiles and coordinates enough to half fill a row, the compiler may lay those along it.
        """
        if self.tile is None or 2 * size >= self.tile[1]:
            return None
        return self.tile if -count % math.prod(self.tile) * size < 4 * count else None


# A step touches five or six arrays, which then fit a 1 MB cache. A CPU kernel has one output, so a
# fused generator would run once for each consumer, and often not vectorised.
CPU = Backend("cpu", 2**17, scatters=True, fuses=False)

# Memory traffic is the limit. Blocks are large enough to hide the launch of each kernel, and small
# enough to add little to the state. Eight differences share one read of a block.
GPU = Backend("gpu", 3 * 2**24, scatters=True, fuses=True, line_bytes=3 * 2**27)

# A block stays in on-chip memory for all its steps, with room for a step's temporaries. A gather or
# a scatter would take one particle at a time, so every vector is read and written whole.
TPU = Backend("tpu", 2**24, scatters=False, fuses=True, tile=(8, 128), line_bytes=2**24)


def for_platform(platform: str) -> Backend:
    return {"cpu": CPU, "tpu": TPU}.get(platform, GPU)
