"""The steps of RCAD and RCD, arranged so that an accelerator passes over each vector seldom.

Each step's difference is taken at the end of the step before, which lets one pass do both. Nothing
is gathered from the position, since a gather would have to wait until it had been stored.
"""

from typing import Any

import jax

from rcadjax import loops
from rcadjax.base import Array
from rcadjax.density.device import DeviceDensity
from rcadjax.density.indexing import Halves, masked_pick
from rcadjax.density.oracle import Slopes
from rcadjax.kernels.estimators.rcad import Rcad
from rcadjax.kernels.estimators.rcd import Rcd
from rcadjax.kernels.langevin import Kernel
from rcadjax.kernels.noise import Gaussian
from rcadjax.kernels.random import Stream
from rcadjax.kernels.sampler import Sampler
from rcadjax.kernels.state import State

# This step's difference, and roughly where the next step's coordinate is, which sizes its eta.
Ahead = tuple[Slopes, Array]


def suits(sampler: Sampler) -> bool:
    """Whether each step takes one central difference, along an axis of the user's own."""
    estimator = sampler.estimator
    return (
        isinstance(estimator, Rcad | Rcd)
        and estimator.selection.count == 1
        and isinstance(sampler.density, DeviceDensity)
        and all(part is None for part in (sampler.frame, sampler.surrogate))
        and not sampler.one_sided
    )


def _whole(vector: Any) -> Any:
    return vector.joined() if isinstance(vector, Halves) else vector


def _split(kernel: Kernel, state: State) -> Any:
    """Where each step needs one vector of normals, give each half of the state one of every pair.

    A pair is then made once, inside the update. Joined into one vector, it would be stored first.
    """
    sampler = kernel.sampler
    paired = isinstance(sampler.noise, Gaussian) and sampler.dynamics.num_noises == 1
    if not paired or kernel.layout.size == 1:
        return state
    rewritten = isinstance(sampler.estimator, Rcad) and not sampler.estimator.scatters
    x, v, g = jax.tree.map(Halves.of, (state.position, state.velocity, state.memory))
    return state._replace(position=x, velocity=v, memory=g if rewritten else state.memory)


def _move(kernel: Kernel, key: Array, state: Any, slopes: Slopes) -> State:
    x, v = state.position, state.velocity
    flux = kernel.flux(state._replace(position=_whole(x)), key, slopes)
    drawn = kernel.draw(Stream(key, state.step))
    if not isinstance(x, Halves):
        return kernel.move(state, flux, kernel.unpack(drawn))
    low, high = (
        kernel.move(
            state._replace(position=x[i], velocity=v and v[i]),
            flux._replace(value=Halves.of(flux.value)[i]),
            (noise[: len(x[i])],),
        )
        for i, noise in enumerate((drawn.real, drawn.imag))
    )
    x, v = jax.tree.map(Halves, low[:2], high[:2])
    return low._replace(position=x, velocity=v)


def take_steps(kernel: Kernel, count: int, state: State, key: Array) -> State:
    """One particle's `count` steps, of which there is at least one."""
    estimator, layout = kernel.sampler.estimator, kernel.layout
    assert isinstance(estimator, Rcad | Rcd)

    def chosen(step: Array) -> Array:
        return estimator.selection.choose(Stream(key, step), layout.size, layout.dtype).coordinates

    def look_ahead(state: State, near: Array) -> Ahead:
        x = _whole(state.position)
        oracle = kernel.oracle(state._replace(position=x), None)
        return oracle.partial_near(chosen(state.step), near), masked_pick(x, chosen(state.step + 1))

    def step(carry: tuple[State, Ahead], _: None) -> tuple[tuple[State, Ahead], None]:
        state, (slopes, near) = carry
        state = _move(kernel, key, state, slopes)
        return (state, look_ahead(state, near)), None

    ahead = look_ahead(state, masked_pick(state.position, chosen(state.step)))
    (state, ahead), _ = loops.scan(step, (_split(kernel, state), ahead), length=count - 1)
    return State(*map(_whole, _move(kernel, key, state, ahead[0])))
