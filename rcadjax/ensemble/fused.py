"""The steps of RCAD and RCD, arranged so that an accelerator passes over each vector seldom.

As the paper writes a step, the difference waits for one entry of the position, and the update for
the difference: three passes. `side_by_side` reads and writes by index, and the others never do.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rcadjax import loops
from rcadjax.base import Array, PyTree
from rcadjax.density.device import DeviceDensity
from rcadjax.density.indexing import FEW, added, gathered, masked, put
from rcadjax.density.oracle import Slopes
from rcadjax.density.parts import Parts, by_parts, is_parts, whole
from rcadjax.ensemble.backends import Backend
from rcadjax.kernels.coordinates import Choice
from rcadjax.kernels.estimators.base import Flux
from rcadjax.kernels.estimators.rcad import Rcad
from rcadjax.kernels.estimators.rcd import Rcd
from rcadjax.kernels.factors import Factors
from rcadjax.kernels.langevin import Kernel
from rcadjax.kernels.noise import Gaussian
from rcadjax.kernels.random import Purpose, Stream
from rcadjax.kernels.state import State

_QUARTERED = 512  # coordinates. A GPU does not fuse the sums of much shorter quarters


class _Ahead(NamedTuple):
    """What a step leaves for the next."""

    choice: Choice
    slope: Array
    level: Array
    after: Choice  # of the step after that
    near: Array  # roughly where its coordinate will be, which sizes its eta


def form_for(sampler: Factors, backend: Backend) -> Callable[..., State] | None:
    """The arrangement that suits this sampler, if any does."""
    estimator = sampler.estimator
    traceable = isinstance(sampler.density, DeviceDensity)
    if not (traceable and isinstance(estimator, Rcad | Rcd)):
        return None
    extras = sampler.frame, sampler.surrogate, sampler.slope_limit
    if estimator.selection.count > 1 or sampler.one_sided or any(e is not None for e in extras):
        is_masked = not backend.scatters and (estimator.selection.count <= FEW or backend.tile)
        return in_order if is_masked else None  # a GPU gathers many coordinates for less
    return side_by_side if backend.scatters else looking_ahead


def _num_parts(kernel: Kernel, quarters: bool = False) -> int:
    """Of a vector, such that entries a part apart take their normals from the same words."""
    sampler, size = kernel.sampler, kernel.layout.size
    if not isinstance(sampler.noise, Gaussian) or sampler.dynamics.num_noises == 2 or size == 1:
        return 1
    quarters &= size >= _QUARTERED and kernel.layout.dtype == np.float32
    return 4 if quarters and -size % 4 < 2 else 2  # for an even number of pairs


def _split(state: State, fields: int, count: int) -> State:
    """With its first `fields` in so many parts."""
    if count == 1:
        return state
    parts = jax.tree.map(lambda v: Parts.of(v, len(v), count), state[:fields])
    return State(*parts, *state[fields:])


def _noise(kernel: Kernel, key: Array, state: State) -> PyTree:
    """In the same parts as the position."""
    stream, like = Stream(key, state.step), state.position
    if not is_parts(like):
        return kernel.unpack(kernel.draw(stream))
    if len(like.arrays) == 2:
        return (Parts(kernel.draw(stream), like.size),)
    return (Parts(stream.normal_quarters(Purpose.NOISE, len(like.arrays[0])), like.size),)


def _stored(kernel: Kernel, state: State) -> State:
    """Keep later sums out of a TPU's update, if it has too many results to take them.

    It would be cut in two, and each part would make the normals.
    """
    if isinstance(kernel.sampler.noise, Gaussian) and state.memory is not None:
        x, v, g = lax.optimization_barrier(state[:3])
        return state._replace(position=x, velocity=v, memory=g)
    return state


def _estimator(kernel: Kernel) -> Rcad | Rcd:
    assert isinstance(kernel.sampler.estimator, Rcad | Rcd)
    return kernel.sampler.estimator


def _choice(kernel: Kernel, key: Array, step: Array) -> Choice:
    layout = kernel.layout
    return _estimator(kernel).selection.choose(Stream(key, step), layout.size, layout.dtype)


def in_order(kernel: Kernel, count: int, state: State, key: Array) -> State:
    """One particle's steps as the paper orders them, which allows every option."""

    def advance(state: State, noise: PyTree) -> State:
        r = _choice(kernel, key, state.step)
        oracle = dataclasses.replace(kernel.oracle(state, Stream(key, state.step)), pick=masked)
        flux = _estimator(kernel).given(r, oracle.partials(r.coordinates), state.memory)
        return kernel.move(state, flux._replace(value=oracle.with_surrogate(flux.value)), noise)

    def step(state: State, _: None) -> tuple[State, None]:
        return _stored(kernel, by_parts(advance, state, _noise(kernel, key, state))), None

    return whole(loops.scan(step, _split(state, 3, _num_parts(kernel)), length=count)[0])


def looking_ahead(kernel: Kernel, count: int, state: State, key: Array) -> State:
    """One particle's steps, of which each ends by taking the difference of the next.

    The pass that evaluates the model also finds the entries that size eta, this time and the next.
    """

    def look(state: State, r: Choice, near: Array) -> _Ahead:
        slopes, level = kernel.oracle(state, None).partial_near(r.coordinates, near[None])
        after = _choice(kernel, key, state.step + 1)
        return _Ahead(r, slopes[0], level, after, masked(state.position, after.first))

    def move(state: State, ahead: _Ahead, noise: PyTree) -> State:
        slopes = Slopes(ahead.slope[None], ahead.level)
        return kernel.move(
            state, _estimator(kernel).given(ahead.choice, slopes, state.memory), noise
        )

    def step(carry: tuple[State, _Ahead], _: None) -> tuple[tuple[State, _Ahead], None]:
        state, ahead = carry
        state = _stored(kernel, by_parts(move, state, ahead, _noise(kernel, key, state)))
        return (state, by_parts(look, state, ahead.after, ahead.near)), None

    first = _choice(kernel, key, state.step)
    ahead = look(state, first, masked(state.position, first.first))
    state = _split(state, 3, _num_parts(kernel))
    (state, ahead), _ = loops.scan(step, (state, ahead), length=count - 1)
    return whole(by_parts(move, state, ahead, _noise(kernel, key, state)))


def side_by_side(kernel: Kernel, count: int, state: State, key: Array) -> State:
    """One particle's steps, in which it moves by the old memory while the difference is taken.

    A GPU fuses two passes that read one array, but not a sum with the pass that it waits for. A
    move is linear in the flux, so what the difference adds is then written to one coordinate.
    """

    def step(state: State, _: None) -> tuple[State, None]:
        r, memory = _choice(kernel, key, state.step), state.memory
        at, noise = r.coordinates, _noise(kernel, key, state)
        x = _entry(state.position, at)
        new, level = by_parts(lambda state: kernel.oracle(state, None).partials(at, x), state)
        zero = jnp.zeros_like(new)
        if memory is None:
            flux, extra = Flux(zero[0], None, level), r.weight * new
        else:
            old = gathered(memory, at)
            # `0 * old` puts the read before the write, so that XLA need not copy the memory.
            flux = Flux(memory, put(memory, at, new + 0 * old), level)
            extra = r.correction_weight * (new - old)
        moved = by_parts(kernel.move, state, flux, noise)
        at_rest = state._replace(position=zero, velocity=zero)
        x, v = kernel.move(at_rest, flux._replace(value=extra), (zero,) * len(noise))[:2]
        v = None if v is None else _added(moved.velocity, at, v)
        return moved._replace(position=_added(moved.position, at, x), velocity=v), None

    # A pass that sums cannot write in place, so two steps take turns with two arrays.
    state = _split(state, 2, _num_parts(kernel, quarters=True))
    return whole(loops.scan(step, state, length=count, unroll=2)[0])


def _entry(vector: PyTree, at: Array) -> Array:
    if not is_parts(vector):
        return gathered(vector, at)
    length = len(vector.arrays[0])
    return lax.select_n(at // length, *(gathered(part, at % length) for part in vector.arrays))


def _added(vector: PyTree, at: Array, values: Array) -> PyTree:
    if not is_parts(vector):
        return added(vector, at, values)
    each = zip(vector.arrays, vector.starts, strict=True)
    return Parts(tuple(added(part, at - start, values) for part, start in each), vector.size)
