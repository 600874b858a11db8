"""Compile our loops and the peers' for given devices, and read off what they cost."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import rcadjax
from experiments import million
from experiments.accelerators import chips, hlo, listings
from experiments.bench import contenders
from experiments.bench.contenders import Case
from experiments.output import Row
from rcadjax.density.affine import Affine
from rcadjax.density.bounds import Bounds
from rcadjax.density.oracle import Spherical, as_density
from rcadjax.kernels.sampler import Sampler
from rcadjax.tuning import methods

STEPS = 246  # so few that no check comes between them
# The trips that a loop of so many steps may make, and the steps in each. No other loop makes them.
_TRIPS = {STEPS: 1, STEPS - 1: 1, STEPS // 2: 2}
OURS = ("rcad_o", "rcad_o binary", "rcad_u", "rcad_u binary")
PEERS = ("textbook", "SGLD")
OPTIONS: dict[str, dict[str, Any]] = {
    "": {},
    "binary": {"noise": "binary"},
    "cyclic": {"coordinates": "cyclic"},
    "one-sided": {"one_sided": True},
    "four": {"coordinates_per_step": 4},
    "surrogate": {"surrogate": lambda x: -0.4 * (x * x).sum()},
}
TUNED = ("tuned", "tuned-dense")  # what `tune` builds, with a diagonal scale or a dense one


class Job(NamedTuple):
    program: str = "run"  # or "estimate"
    sampler: str = "rcad_o"
    target: str = "quadratic"
    d: int = 1000
    dtype: str = "float32"
    devices: int = 1
    particles: int = 10**6


class Figures(NamedTuple):
    """The first four are for one coordinate update, and the next two for one step of a block."""

    picoseconds: float
    issued: float  # bundles on a TPU, and instructions on a GPU
    cycles: float
    bytes: float
    kernels: float
    indexed: float  # gathers, scatters and sorts
    peak_gb: float
    peak_over_state: float | str
    collectives_in_loop: int
    collectives: int


def shaped(shape: tuple[int, ...], dtype: Any, devices: list[Any], split: bool = True) -> Any:
    spec = PartitionSpec("particles") if split else PartitionSpec()
    sharding = NamedSharding(Mesh(np.array(devices), ("particles",)), spec)
    return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)


def as_tuned(method: str, logdensity: Any, d: int, dense: bool, dtype: Any) -> Sampler:
    """With a scale, a surrogate, a limit on the slopes and d / 4 one-sided differences a step."""
    scale = np.eye(d) + 0.1 / d if dense else np.linspace(0.9, 1.1, d)
    box = Bounds((-np.inf,) * d, (np.inf,) * d)
    frame = Affine(np.zeros(d, dtype), scale.astype(dtype), np.zeros((), dtype), box)
    surrogate = Spherical(jnp.asarray(0.9, dtype))
    return methods.build(method, as_density(logdensity), frame, 0.2, 1.0, surrogate)


def _program(job: Job, devices: list[Any]) -> tuple[Callable[[Any], Any], Any]:
    """A function, and the shapes of its one argument."""
    case = Case(job.target, "_u" in job.sampler, job.d, job.particles)
    x = shaped((job.particles, job.d), job.dtype, devices)
    if job.sampler == "SGLD":
        return contenders.sgld_program(case, STEPS), x
    if job.sampler == "textbook":
        keys = shaped((job.particles, 2), np.uint32, devices)
        return contenders.textbook_program(case, STEPS), (x, None, x, keys)
    name, _, option = job.sampler.partition(" ")
    if option in TUNED:
        sampler = as_tuned(name, case.logdensity(), job.d, option == "tuned-dense", job.dtype)
    else:
        sampler = getattr(rcadjax, name)(case.logdensity(), case.step_size, **OPTIONS[option])
    if job.program == "run":
        origin = np.broadcast_to(np.zeros((), job.dtype), x.shape)
        ensemble = rcadjax.init(0, sampler, origin, devices=devices)
        return lambda ensemble: rcadjax.run(sampler, ensemble, STEPS)[0], ensemble

    def draw(key: Any) -> Any:
        return jax.random.normal(key, (job.d,), np.float32).astype(job.dtype)

    def estimate(key: Any) -> Any:
        sizes = job.particles, STEPS
        return rcadjax.estimate(key, sampler, draw, million.first_squared, *sizes, devices=devices)

    return estimate, shaped((2,), np.uint32, devices, split=False)


def peak_bytes(compiled: Any) -> int:
    """On each device."""
    sizes = compiled.memory_analysis()
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return held + sizes.temp_size_in_bytes


def measure(job: Job, devices: list[Any]) -> Row:
    with jax.enable_x64(job.dtype == "float64"):
        function, argument = _program(job, devices[: job.devices])
        donated = () if job.program == "estimate" else (0,)
        try:
            lowered = jax.jit(function, donate_argnums=donated).lower(argument)
            compiled, listed = listings.compile_listed(lowered, devices[0].platform)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            return job._asdict() | dict.fromkeys(Figures._fields, "") | {"peak_gb": "does not fit"}
    module = hlo.Module(str(compiled.as_text()), listed)
    trip, entries, trips = module.steps(*_TRIPS)
    step = {kind: count / _TRIPS[trips] for kind, count in trip.items()}
    each = {kind: n * entries * job.devices / (job.particles * job.d) for kind, n in step.items()}
    state = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(argument)) / job.devices
    figures = Figures(
        picoseconds=round(chips.picoseconds(devices[0].platform, each), 2),
        issued=float(f"{each['issued']:.3g}"),
        cycles=round(each["cycles"], 4),
        bytes=round(each["bytes"], 1),
        kernels=step["kernels"],
        indexed=step["indexed"],
        peak_gb=round(peak_bytes(compiled) / 1e9, 2),
        peak_over_state=round(peak_bytes(compiled) / state, 3) if donated else "",
        collectives_in_loop=trip["collectives"],
        collectives=module.whole()["collectives"],
    )
    return job._asdict() | figures._asdict()
