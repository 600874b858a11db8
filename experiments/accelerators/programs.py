"""Compile our loops and the peers' for given devices, and read off what they cost."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import rcadjax
from experiments import million
from experiments.accelerators import hlo
from experiments.bench import contenders
from experiments.bench.contenders import Case
from experiments.output import Row

STEPS = 98  # no other loop in these programs has this length, or one fewer
OURS = ("rcad_o", "rcad_o binary", "rcad_u", "rcad_u binary")
PEERS = ("textbook", "SGLD")


class Job(NamedTuple):
    program: str = "run"  # or "estimate"
    sampler: str = "rcad_o"
    target: str = "quadratic"
    d: int = 1000
    dtype: str = "float32"
    devices: int = 1
    particles: int = 10**6


class Figures(NamedTuple):
    """Bytes and cycles are for one coordinate update, and the counts for one step of a block."""

    kernels: int
    bytes: float
    cycles: float
    indexed: int  # gathers, scatters and sorts
    peak_gb: float
    peak_over_state: float | str
    collectives_in_loop: int
    collectives: int


def shaped(shape: tuple[int, ...], dtype: Any, devices: list[Any], split: bool = True) -> Any:
    spec = PartitionSpec("particles") if split else PartitionSpec()
    sharding = NamedSharding(Mesh(np.array(devices), ("particles",)), spec)
    return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)


def _program(job: Job, devices: list[Any]) -> tuple[Callable[[Any], Any], Any]:
    """A function, and the shapes of its one argument."""
    case = Case(job.target, "_u" in job.sampler, job.d, job.particles)
    x = shaped((job.particles, job.d), job.dtype, devices)
    if job.sampler == "SGLD":
        return contenders.sgld_program(case, STEPS), x
    if job.sampler == "textbook":
        keys = shaped((job.particles, 2), np.uint32, devices)
        return contenders.textbook_program(case, STEPS), (x, None, x, keys)
    name, _, noise = job.sampler.partition(" ")
    sampler = getattr(rcadjax, name)(case.logdensity(), case.step_size, noise=noise or "gaussian")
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
            compiled = jax.jit(function, donate_argnums=donated).lower(argument).compile()
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            return job._asdict() | dict.fromkeys(Figures._fields, "") | {"peak_gb": "does not fit"}
    module = hlo.Module(str(compiled.as_text()))
    step, entries = module.steps(STEPS - (job.sampler in OURS))  # we peel the last step off
    per_update = entries * job.devices / (job.particles * job.d)
    state = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(argument)) / job.devices
    figures = Figures(
        kernels=step["kernels"],
        bytes=round(step["bytes"] * per_update, 1),
        cycles=round(step["cycles"] * per_update, 4),
        indexed=step["indexed"],
        peak_gb=round(peak_bytes(compiled) / 1e9, 2),
        peak_over_state=round(peak_bytes(compiled) / state, 3) if donated else "",
        collectives_in_loop=step["collectives"],
        collectives=module.whole()["collectives"],
    )
    return job._asdict() | figures._asdict()
