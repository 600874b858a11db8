"""A sampler as users hold it: its factors, with the calls that move one particle."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax import loops
from rcadjax.base import Array, Key, PyTree, Scalar, is_eager, is_traced, node, warn
from rcadjax.density.device import DeviceDensity
from rcadjax.density.functions import Function
from rcadjax.density.host.model import HostDensity
from rcadjax.density.oracle import Density, reporting_failures
from rcadjax.density.positions import Layout, as_position
from rcadjax.density.tracing import Traced
from rcadjax.kernels.adjusted import AdjustedKernel
from rcadjax.kernels.factors import Factors
from rcadjax.kernels.langevin import Kernel
from rcadjax.kernels.random import Stream, key_words
from rcadjax.kernels.state import Info, State, check_steps_left, has_diverged, void_if_overrun


@node
class Sampler(Factors):
    """A Langevin sampler. Its numbers are pytree leaves, so changing them compiles nothing."""

    def init(self, position: PyTree, rng_key: Key | None = None) -> State:
        """The state of one particle. The key draws its velocity; without one it starts at rest."""
        position = as_position(position)
        layout = self.layout(position)
        bound, key = self.bound(layout, first=True), None if rng_key is None else key_words(rng_key)
        with reporting_failures(self.density):
            state = self._finish(_init(bound, position, key))
        bound.check_rounding(layout, state.level)
        return state

    def step(self, rng_key: Key, state: State) -> tuple[State, Info]:
        """One step of one particle. The info holds its `flux`, and whether it `diverged`."""
        if np.ndim(state.step):
            raise ValueError("`state` is a batch of states, so call `step` under jax.vmap too.")
        check_steps_left(state.step, 1)
        bound = self.bound(self.layout(state.position))
        with reporting_failures(self.density):
            return self._finish(_step(bound, key_words(rng_key), state))

    def layout(self, position: PyTree, dtype: np.dtype | None = None, batched: int = 0) -> Layout:
        held = () if self.frame is None else self.frame.bounds.held
        return Layout.of(position, dtype, batched=batched).holding(held)

    def bound(self, layout: Layout, first: bool = False) -> "Sampler":
        """This sampler with the user's functions as they are now. Only such a one is compiled.

        The `first` call of a run also warns of models that it cannot follow.
        """
        if self.frame is not None:
            self.frame.check_serves(layout)
        step_size, surrogate = self.step_size, self.surrogate
        if isinstance(step_size, Function):
            step_size = step_size.trace(jax.ShapeDtypeStruct((), jnp.int32))
        if isinstance(surrogate, DeviceDensity):
            surrogate = surrogate.bound(layout)
        density = self.density.bound(layout, first)
        if first and self.fd_step is None and self.metropolis is None:
            _check_precision(density, layout)
        return dataclasses.replace(self, density=density, step_size=step_size, surrogate=surrogate)

    def kernel(self, layout: Layout) -> Kernel:
        return (Kernel if self.metropolis is None else AdjustedKernel)(self, layout)

    def _finish(self, result: PyTree) -> PyTree:
        waits = isinstance(self.density, HostDensity) and is_eager()
        return jax.block_until_ready(result) if waits else result

    def check_rounding(self, layout: Layout, level: Scalar) -> None:
        """Warn if rounding error in the differences would rival the noise of the dynamics."""
        settings = jax.tree.leaves((self.step_size, self.fd_step, self.dynamics))
        if self.metropolis is not None or any(map(is_traced, settings)) or loops.manual_axes():
            return
        with jax.ensure_compile_time_eval():
            size = 0.0 if is_traced(level) else float(jnp.abs(level))
            if not np.isfinite(size):
                return  # such a start is flagged as diverged
            error = float(self.density.resolution(jnp.asarray(size, layout.dtype)))
            length = self.kernel(layout).length(jnp.zeros((), jnp.int32))
        if isinstance(self.density, HostDensity):
            error = 2.0**-52 * (1 + size)
        if self.fd_step is None:
            if error > 0.1:
                warn(
                    f"The log-density is about {size:.2g} in size at the start, so in "
                    f"{layout.dtype} its differences are lost to rounding. Subtract the constant "
                    "inside the model, start nearer the mode, or use float64.",
                    RuntimeWarning,
                )
        elif not is_traced(length) and error * float(length) > 0.1 * self.fd_step:
            warn(
                f"With `fd_step`={self.fd_step:g} in {layout.dtype}, the finite difference is lost "
                "to rounding. Leave `fd_step` as None, raise it, or use float64.",
                RuntimeWarning,
            )


def _check_precision(density: Density, layout: Layout) -> None:
    traced, own = getattr(density, "function", None), layout.dtype.name
    if isinstance(traced, Traced) and (narrowest := traced.narrowest(layout.dtype)) != own:
        warn(
            f"The position passes through {narrowest} inside `logdensity`, but the default "
            f"`fd_step` is sized for {own}, so differences may be lost to rounding. Compute in "
            f"{own}, or set `fd_step` to one to three of the target's standard deviations.",
            RuntimeWarning,
        )


@jax.jit
def _init(sampler: Sampler, position: PyTree, key: Array | None) -> State:
    return sampler.kernel(sampler.layout(position)).start(position, key)


@jax.jit
def _step(sampler: Sampler, key: Array, state: State) -> tuple[State, Info]:
    kernel = sampler.kernel(sampler.layout(state.position))
    state = void_if_overrun(kernel.enter(state), 1)
    state, flux = kernel.advance(state, key, kernel.draw(Stream(key, state.step)))
    return kernel.leave(state), Info(flux, has_diverged(state))
