"""A few steps of the ensemble, guarded against NaN, with the sums that tuning needs.

Beside each particle runs a shadow: the same dynamics and the same noise on N(0, I), which costs no
evaluation. Its variance is known, so it serves as a control variate for the measure of bias.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rcadjax.base import AnyArray, Array, node, static
from rcadjax.density.host.model import HostDensity
from rcadjax.density.oracle import on_callers_thread
from rcadjax.density.positions import Layout
from rcadjax.ensemble.blocks import Block, map_blocks, rows_computed
from rcadjax.ensemble.devices import distribute
from rcadjax.ensemble.loop import draw_block
from rcadjax.ensemble.plan import make_plan, sweeps
from rcadjax.inference.problem import Problem
from rcadjax.inference.state import Arrays, Tuning
from rcadjax.kernels.dynamics import Splitting
from rcadjax.kernels.estimators.base import Flux
from rcadjax.kernels.random import Purpose, derive_keys
from rcadjax.kernels.sampler import Kernel, Sampler, State

# Means over the steps, for each particle and parameter. Units are those of the frame.
SUMS = ("position", "square", "score", "virial", "shadow")

Rows = dict[str, Array]


@node
class Monitor:
    sampler: Sampler
    root: AnyArray
    step: AnyArray
    layout: Layout = static()
    num_steps: int = static()
    on_cpu: bool = static()

    def __call__(self, block: Block) -> tuple[tuple[Rows, Rows], None]:
        kernel, frame = Kernel(self.sampler, self.layout), self.sampler.frame
        limit = self.sampler.flux_limit
        assert frame is not None and limit is not None
        keys = derive_keys(self.root, block.numbers, Purpose.PARTICLE)
        spread = jnp.linalg.norm(frame.axes, axis=0) if frame.axes.ndim == 2 else frame.axes

        def project(vector: Array) -> Array:
            return frame.stretch(vector) / spread

        def particle(
            own: Rows, seen: Rows, key: Array, drawn: Array, step: Array
        ) -> tuple[Rows, Rows]:
            z, y, level = own["z"], own["shadow"], jnp.zeros((), self.layout.dtype)
            state = State(z, own.get("velocity"), own.get("memory"), level, step)
            raw, memory, _ = kernel.flux(state, key)
            # Where the model gives no number, the fitted Gaussian stands in for it.
            finite = jnp.isfinite(raw).all()
            raw = jnp.where(finite, raw, z)
            if memory is not None:
                memory = jnp.where(finite, memory, own["memory"])
            state = kernel.move(state, Flux(raw, memory, level), drawn)
            shadow = State(y, own.get("shadow_velocity"), None, level, step)
            shadow = kernel.move(shadow, Flux(y, None, level), drawn)
            moved = {
                "z": state.position,
                "velocity": state.velocity,
                "memory": state.memory,
                "shadow": shadow.position,
                "shadow_velocity": shadow.velocity,
            }
            u, force = project(z), project(raw)
            terms = (u, u * u, force, u * force, project(y) ** 2)
            return {name: moved[name] for name in own}, {  # type: ignore[misc]
                **{n: seen[n] + t / self.num_steps for n, t in zip(SUMS, terms, strict=True)},
                "at": z,
                "flux": raw,
                "invalid_at": jnp.where(finite, seen["invalid_at"], z),
                "invalid": seen["invalid"] + (~finite).astype(jnp.int32),
                "wild": seen["wild"] | (jnp.abs(raw) > limit),
            }

        def step(carry: tuple[Rows, Rows], number: Array) -> tuple[tuple[Rows, Rows], None]:
            drawn = draw_block(kernel, keys, number, self.on_cpu)
            return jax.vmap(particle, (0, 0, 0, 0, None))(*carry, keys, drawn, number), None

        seen = dict.fromkeys((*SUMS, "at", "flux", "invalid_at"), jnp.zeros_like(block.inputs["z"]))
        seen.update(invalid=jnp.zeros(len(keys), jnp.int32), wild=jnp.zeros_like(seen["at"], bool))
        numbers = self.step + jnp.arange(self.num_steps, dtype=jnp.int32)
        return lax.scan(step, (block.inputs, seen), numbers)[0], None


def chunk_steps(sampler: Sampler, dimension: int) -> int:
    """The steps between two returns to Python. The paper's samplers take much shorter ones."""
    if isinstance(sampler.dynamics, Splitting):
        return 2
    return 8 * math.ceil(sampler.estimator.period(dimension))


def chunk_cost(sampler: Sampler, layout: Layout) -> int:
    """The evaluations that one particle makes in a chunk."""
    lines = round(sweeps(sampler, layout, 1))
    return chunk_steps(sampler, layout.size) * (lines + 1 if sampler.one_sided else 2 * lines)


def take_chunk(problem: Problem, state: Tuning, sampler: Sampler) -> tuple[Tuning, Arrays]:
    """Move the particles on by one chunk, and return what was seen of each."""
    layout, count, mesh = problem.layout, problem.num_particles, problem.mesh
    steps = chunk_steps(sampler, layout.size)
    plan = make_plan(sampler, layout, mesh, count, sweeps(sampler, layout, steps))
    cost = rows_computed(count, plan) * chunk_cost(sampler, layout)
    problem.require(cost)
    rows = {name: distribute(rows, layout.dtype, mesh) for name, rows in state.particles.items()}
    task = Monitor(sampler, problem.root, np.int32(state.steps), layout, steps, plan.on_cpu)
    before = getattr(problem.density, "num_evaluations", 0)
    result, _ = on_callers_thread(
        problem.density, lambda: map_blocks(task, rows, None, count, plan)
    )
    if isinstance(problem.density, HostDensity):
        cost = problem.density.num_evaluations - before
    problem.spent += cost
    particles, seen = jax.tree.map(lambda leaf: np.asarray(leaf)[:count], result)
    return state.replace(
        particles=particles,
        steps=state.steps + steps,
        elapsed=state.elapsed + steps * state.step_size,
    ), seen


def replace_particles(particles: Arrays, lost: np.ndarray, rng: np.random.Generator) -> Arrays:
    """Put a copy of a surviving particle in place of each lost one. Their noise soon parts them."""
    if not lost.any() or lost.all():
        return particles
    source = np.arange(len(lost))
    source[lost] = rng.choice(np.flatnonzero(~lost), lost.sum())
    return {name: rows[source] for name, rows in particles.items()}
