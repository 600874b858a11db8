"""Steps of one of the paper's samplers, guarded against NaN, with the sums that measure its bias.

Beside each particle runs a shadow: the same dynamics and the same noise on N(0, I), which costs no
evaluation. Its variance is known, so it serves as a control variate.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from rcadjax.base import AnyArray, Array, node, static
from rcadjax.density import axes as linear
from rcadjax.density.positions import Layout
from rcadjax.ensemble.blocks import Block
from rcadjax.ensemble.loop import scan_steps
from rcadjax.kernels.estimators.base import Flux
from rcadjax.kernels.random import Purpose, derive_keys
from rcadjax.kernels.sampler import Sampler
from rcadjax.kernels.state import State

_GRADIENTS = 8  # seen by each particle between two returns to Python


@node
class Chains:
    """One row a particle, in the coordinates of the frame."""

    y: AnyArray
    velocity: AnyArray | None
    memory: AnyArray | None  # the paper's g
    shadow: AnyArray
    shadow_velocity: AnyArray | None


@node
class Sums:
    """Integrals over Langevin time, for each particle and parameter, in the frame's sds."""

    position: AnyArray
    square: AnyArray
    score: AnyArray  # of the flux
    virial: AnyArray  # of position times flux
    shadow: AnyArray  # of the shadow's square


class Trouble(NamedTuple):
    invalid: Array  # steps whose flux was not finite
    invalid_y: Array  # where the last of them began
    unstable: Array  # for each coordinate, whether a kick passed the sampler's limit


@node
class Chunk:
    """A task whose inputs are `Chains` and `Sums`. It returns both moved on, and any `Trouble`."""

    sampler: Sampler
    root: AnyArray
    step: AnyArray
    layout: Layout = static()

    def __call__(self, block: Block) -> tuple[tuple[Chains, Sums, Trouble], None]:
        kernel, frame = block.backend.kernel(self.sampler, self.layout), self.sampler.frame
        limit, h = self.sampler.flux_limit, kernel.step_size(self.step)
        assert frame is not None and limit is not None
        spread = linear.spread(frame.axes)

        def project(vector: Array) -> Array:
            return frame.stretch(vector) / spread

        def advance(state: State, notes: tuple, key: Array, drawn: Array) -> tuple[State, tuple]:
            shadow, sums, trouble = notes
            force, memory, _ = kernel.flux(state, key)
            # Where the model gives no number, the fitted Gaussian stands in for it.
            finite = jnp.isfinite(force).all()
            force = jnp.where(finite, force, state.position)
            if memory is not None and state.memory is not None:
                memory = jnp.where(finite, memory, state.memory)
            u, score = project(state.position), project(force)
            terms = Sums(u, u * u, score, u * score, project(shadow[0]) ** 2)
            twin = State(*shadow, None, state.level, state.step)  # type: ignore[call-arg]
            noise = kernel.unpack(drawn)
            return kernel.move(state, Flux(force, memory, state.level), noise), (
                kernel.move(twin, Flux(twin.position, None, state.level), noise)[:2],
                jax.tree.map(lambda total, term: total + h * term, sums, terms),
                Trouble(
                    trouble.invalid + (~finite).astype(jnp.int32),
                    jnp.where(finite, trouble.invalid_y, state.position),
                    trouble.unstable | (jnp.abs(force) > limit),
                ),
            )

        chains, before = block.inputs
        zeros = jnp.zeros_like(chains.y)
        state = State(chains.y, chains.velocity, chains.memory, zeros[:, 0], self.step)
        notes = (
            (chains.shadow, chains.shadow_velocity),
            jax.tree.map(jnp.zeros_like, before),
            Trouble(zeros[:, 0].astype(jnp.int32), zeros, zeros.astype(bool)),
        )
        keys = derive_keys(self.root, block.numbers, Purpose.PARTICLE)
        count = num_steps(self.sampler, self.layout.size)
        state, (shadow, sums, trouble) = scan_steps(
            kernel, advance, keys, state, notes, count, block.backend
        )
        chains = Chains(state.position, state.velocity, state.memory, *shadow)
        return (chains, jax.tree.map(jnp.add, before, sums), trouble), None


def num_steps(sampler: Sampler, d: int) -> int:
    return _GRADIENTS * math.ceil(sampler.estimator.period(d))


def cost(d: int) -> int:
    """The evaluations that one particle makes in a chunk."""
    return _GRADIENTS * 2 * d
