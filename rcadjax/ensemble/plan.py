"""How to cut up the particles, and compile their program. See docs/performance.md."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

from rcadjax import compiled
from rcadjax.base import is_eager
from rcadjax.density.device import Arrangement
from rcadjax.density.positions import Layout
from rcadjax.ensemble import backends, devices
from rcadjax.ensemble.backends import Backend
from rcadjax.ensemble.footprint import Footprint
from rcadjax.kernels.sampler import Sampler
from rcadjax.machine import num_cores

Options = tuple[tuple[str, int | str], ...]

_CPU_BLOCK_LIMIT = 1024
_THREAD_SHARE_BYTES = 2**23  # per array
_THREAD_WORTH = 2**21  # elementwise operations; below this, starting threads costs more
_UNCACHED_MATRIX = 2**20  # elements; above this, a difference should read the matrix only once
_SCATTERED = 48  # coordinates; a pass over fewer moves less than writing to one by its index does
_LONGEST_PLAIN_SUM = 2**14
# A model's loop may fill a GPU's memory until so many of its widest array would.
_ARRAYS_IN_A_LOOP, _LARGEST_DEVICE = 64, 80 * 10**9
# Elementwise operations in one call, for each core or accelerator: about a second's worth.
_CPU_CALL, _ACCELERATOR_CALL = 2**31, 2**38
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}


@dataclasses.dataclass(frozen=True)
class Plan:
    mesh: devices.AnyMesh | None
    backend: Backend
    cost: Footprint
    block: int  # the most particles that step together
    share: int  # the most particles that a thread takes at once
    threads: int
    # Where only lowering will tell the platform: the plans for a CPU, a TPU and a GPU.
    for_each_platform: tuple["Plan", ...] = ()

    @property
    def on_cpu(self) -> bool:
        return self.backend.name == "cpu"

    @property
    def work_in_a_call(self) -> int:
        return _CPU_CALL if self.on_cpu else _ACCELERATOR_CALL

    def block_for(self, count: int) -> int:
        """The size of the equal blocks that `count` particles step in."""
        return min(count, self.filling_lanes(even_size(count, self.block)))

    def filling_lanes(self, count: int) -> int:
        """A TPU lays particles along its lanes, which is faster, only if they fill them."""
        lanes = self.backend.tile[1] if self.backend.tile else 1
        return count + -count % lanes if self.block % lanes == 0 else count

    @property
    def compiler_options(self) -> Options:
        """Options for our own programs only. Inside a user's jit, theirs apply."""
        if not self.on_cpu:
            return ()
        busy = self.threads > 1 or self.mesh is not None or not self.cost.matrix
        return _cpu_options(busy, not self.cost.matrix and self.cost.width <= _LONGEST_PLAIN_SUM)


def compiler_options() -> dict[str, Any]:
    """Options that make `run` and `estimate` fast inside your own jit. Empty except on CPU.

    Pass them as `jax.jit(pipeline, compiler_options=...)`. They hold for the whole of that program,
    in which a float32 sum of a million terms may then lose a digit.
    """
    if devices.platform(None) != "cpu":
        return {}
    return dict(_cpu_options(jax.local_device_count("cpu") > 1, True))


def _cpu_options(cores_busy: bool, plain_sums: bool) -> Options:
    # Splitting every small loop across cores costs more than it gains once we fill the cores.
    passes = ["cpu-parallel-task-assigner"] if cores_busy else []
    # Summing in a tree stops fusion and vectorisation, and short sums are accurate without it.
    if plain_sums:
        passes.append("tree_reduction_rewriter")
    options: dict[str, int | str] = dict(_WIDE_VECTORS)
    if passes:
        options["xla_disable_hlo_passes"] = ",".join(passes)
    return _known(tuple(options.items()))


@functools.cache
def _known(options: Options) -> Options:
    """Those of `options` that this XLA accepts. Any may go in a release; they only add speed."""
    try:
        with jax.default_device("cpu"):
            probe = jax.jit(lambda x: x, compiler_options=dict(options))
            probe.lower(jax.ShapeDtypeStruct((), "float32")).compile()
    except Exception:
        return () if len(options) == 1 else sum((_known((one,)) for one in options), ())
    return options


def quick_jit(
    function: Callable[..., Any], on_cpu: bool, draft: bool = False
) -> Callable[..., Any]:
    """jit for a program that takes longer to compile than all its calls take to run.

    A `draft` compiles in a quarter of the time on CPU, and runs for four times as long.
    """
    options: Options = (
        ("xla_cpu_use_fusion_emitters", False),
        ("xla_backend_optimization_level", 0),
    )
    return compiled.jit(function, options=_known(options[: 1 + draft]) if on_cpu else ())


def even_size(total: int, limit: int) -> int:
    """A size for equal parts of at most `limit`: a divisor of `total` if one is near."""
    fewest = -(-total // limit)
    for parts in range(fewest, min(3 * fewest // 2, fewest + 1000) + 1):
        if total % parts == 0:
            return total // parts
    return -(-total // fewest)


def sweeps(sampler: Sampler, layout: Layout, num_steps: int) -> float:
    """About how many pairs of evaluations a particle makes in `num_steps`."""
    return num_steps * layout.size / sampler.estimator.period(layout.size)


def make_plan(
    cost: Footprint, layout: Layout, mesh: devices.AnyMesh | None, num_particles: int, passes: float
) -> Plan:
    """Plan for `passes` pairs of evaluations on each of `num_particles`."""
    on = functools.partial(_plan, cost, layout, mesh, num_particles, passes)
    plan = on(backends.for_platform(devices.platform(mesh)))
    if is_eager() or isinstance(mesh, jax.sharding.Mesh) or cost.calls_back:
        return plan
    each = tuple(map(on, (backends.CPU, backends.TPU, backends.GPU)))
    return dataclasses.replace(plan, for_each_platform=each)


def _plan(
    cost: Footprint,
    layout: Layout,
    mesh: devices.AnyMesh | None,
    num_particles: int,
    passes: float,
    backend: Backend,
) -> Plan:
    row_bytes = cost.width * layout.dtype.itemsize
    if cost.calls_back:  # one callback a step, and no particle evaluated twice
        backend = dataclasses.replace(backend, tile=None)
        return Plan(mesh, backend, cost, num_particles, num_particles, 1)
    if backend.name != "cpu":
        block, tile = max(1, backend.block_bytes // row_bytes), backend.tile
        if backend.name == "gpu" and cost.loop_width:  # each trip is launched, however narrow
            room = min(devices.capacity(mesh) / devices.num_devices(mesh), _LARGEST_DEVICE)
            wanted = backend.block_bytes // (cost.loop_width * layout.dtype.itemsize)
            block = max(block, min(wanted, int(room) // _ARRAYS_IN_A_LOOP // row_bytes))
        block -= block % tile[1] if tile and block >= tile[1] else 0
        rows = min(block, -(-num_particles // devices.num_devices(mesh)))
        lines = min(backend.line_bytes // (rows * row_bytes), layout.size)
        backend = dataclasses.replace(
            backend,
            scatters=backend.scatters and layout.size >= _SCATTERED,
            arrangement=Arrangement(lines_at_once=lines if lines > 1 else None),
        )
        return Plan(mesh, backend, cost, block, num_particles, 1)
    # A shared matrix is read once for each block, so it calls for larger ones.
    fewest = 1 if cost.matrix < 2**12 else 64 if cost.matrix < 2**18 else 256
    fewest = max(fewest, 2 * cost.rank)
    arrangement = Arrangement(stacks=cost.matrix >= _UNCACHED_MATRIX, in_pieces=cost.joins)
    backend = dataclasses.replace(backend, arrangement=arrangement)
    # Inside a user's jit there are no threads of ours, and XLA shares out only large loops.
    larger = 1 if is_eager() or mesh is not None else 16
    block = min(max(larger * backend.block_bytes // row_bytes, fewest), larger * _CPU_BLOCK_LIMIT)
    worthwhile = mesh is None and num_particles * passes * cost.work >= _THREAD_WORTH
    threads = min(num_cores(), num_particles) if worthwhile else 1
    share = max(block, _THREAD_SHARE_BYTES // (layout.size * layout.dtype.itemsize))
    return Plan(mesh, backend, cost, block, share, threads)
