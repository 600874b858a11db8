"""The checks around the steps of one block of a Langevin sampler.

A particle's log-density is evaluated at the end of each call and kept. The next call evaluates it
again, and so knows whether the target has changed.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from rcadjax import loops
from rcadjax.base import AnyArray, Array, node, static
from rcadjax.kernels import smoothness, stability
from rcadjax.kernels.langevin import Kernel
from rcadjax.kernels.state import PARTICLE_AXES, Fault, Health, State, has_diverged

_ROUNDING = 8  # units in the last place, by which two programs may differ on one model
_SWEEPS = 4  # over which a path is nearly straight, though its corrections go either way
_LINES, _HOST_LINES = 64, 16  # in a probe
_FEWEST_PROBED = 128  # particles, whose first few steps cost as much as a host model's probe
_PROBE_SHARE = 0.005  # of the evaluations in a long run


@node
class Checks:
    """Which checks a call makes."""

    particles: int = static()  # in the whole ensemble, which shares one probe
    costly: bool = static()  # the model calls back, so no check is made in the middle of a call
    target_may_change: bool = static()
    at_end: AnyArray = True


@dataclasses.dataclass(frozen=True)
class Monitor:
    """Of one call. States are flat, with a row for each particle."""

    kernel: Kernel
    checks: Checks
    start: State
    origin: Array  # the log-density from which each particle's gain is counted
    changed: Array  # whether the target has, since the last call

    def review(self, state: State) -> Health:
        """Evaluate every particle, and mark those that have been thrown."""
        kernel, x, first = self.kernel, stop_gradient(state.position), self.start
        assert state.health is not None
        values, residual = _evaluate(kernel, x)
        action = stability.action(kernel, x - first.position, first.step, state.step)
        gain, allowed = values - self.origin, stability.allowance(kernel, self.origin, state.step)
        thrown = stability.is_thrown(action - gain, allowed)
        # A start on a steep core can pay for any distance, but the second half must pay its own.
        straight = state.step - first.step >= math.ceil(_SWEEPS * kernel.period)
        allowed = stability.allowance(kernel, values, state.step)
        far = ~thrown & (action / 4 > allowed) & straight
        midway = loops.cond(
            loops.in_any_lane(far.any()),
            lambda: _evaluate(kernel, (x + first.position) / 2)[0],
            lambda: values,
        )
        thrown |= far & (action / 4 - (values - midway) > allowed)
        return Health(residual, gain, state.health.fault).marked(thrown, Fault.THROWN)

    def finish(self, state: State, keys: Array, is_first_block: Array) -> Health:
        """Look for the faults that spoil every particle alike."""
        kernel, x, health = self.kernel, stop_gradient(state.position), state.health
        assert health is not None
        healthy, lines = health.fault == 0, _HOST_LINES if self.checks.costly else _LINES
        lost = 2 * (smoothness.loses_steps(kernel, x) & healthy).sum() > healthy.sum()
        due = is_first_block & (self._probes(state.step) > self._probes(self.start.step))
        if self.checks.costly:  # a change has used up the evaluations that a call may spare
            due &= ~self.changed

        def probe() -> Array:
            return smoothness.probe(kernel, x[:lines], healthy[:lines], keys[:lines], state.step)

        found = loops.cond(loops.in_any_lane(due), probe, lambda: jnp.zeros((), jnp.int8))
        return health.marked(due, found).marked(lost, Fault.LOST_STEP)

    def _probes(self, step: Array) -> Array:
        """Those due by this step: one whenever the work doubles, and then at even intervals."""
        each = 2 * self.checks.particles * self.kernel.layout.size / self.kernel.period
        cost = smoothness.EVALUATIONS * (_HOST_LINES if self.checks.costly else _LINES)
        work, first = step.astype(jnp.float32) * each, 8 * cost if self.checks.costly else 1
        return jnp.floor(jnp.log2(1 + work / first) + _PROBE_SHARE * work / cost)


def begin_checks(kernel: Kernel, checks: Checks, state: State) -> tuple[Monitor, State]:
    """Take up any change of the target, and renew a gradient memory that it has made stale."""
    health, x, start = state.health, stop_gradient(state.position), stop_gradient(state)
    assert health is not None
    if not checks.target_may_change:
        origin = health.residual + jax.vmap(kernel.surrogate_value)(x) - health.gain
        return Monitor(kernel, checks, start, origin, jnp.asarray(False)), state
    values, residual = _evaluate(kernel, x)
    healthy = jnp.isfinite(values) & (health.fault == 0)
    change = residual - health.residual
    rounding = _ROUNDING * jnp.finfo(x.dtype).eps * (1 + jnp.abs(values) + jnp.abs(residual))
    changed = ((jnp.abs(change) > rounding) & healthy).any()
    # A new target may be wider, so a particle that has sunk begins its count afresh.
    origin = values - jnp.where(changed, jnp.maximum(health.gain, 0), health.gain)
    if (old := state.memory) is not None:

        def renewed() -> Array:
            fresh = jax.vmap(kernel.gradient, (PARTICLE_AXES,))(state)
            return jnp.where(stale, fresh, old)

        def is_stale() -> Array:
            return changed & _is_stale(kernel, start, change, healthy & jnp.isfinite(change))

        stale = loops.cond(loops.in_any_lane(changed), is_stale, lambda: changed)
        memory = loops.cond(loops.in_any_lane(stale), renewed, lambda: old)
        state = state._replace(memory=memory)
    return Monitor(kernel, checks, start, origin, changed), state


def probed(kernel: Kernel, state: State, keys: Array) -> Health | None:
    """At `init`, for a model that calls back. If it is noisy, each later call sees a new target."""
    if state.health is None or len(keys) < _FEWEST_PROBED:
        return state.health
    rows = stop_gradient(state.position), ~has_diverged(state), keys
    x, healthy, keys = (leaf[:_HOST_LINES] for leaf in rows)
    found = smoothness.probe(kernel, x, healthy, keys, state.step)
    return state.health.marked(jnp.asarray(True), found)


def _is_stale(kernel: Kernel, state: State, change: Array, counted: Array) -> Array:
    """Whether the memory's error would move a coordinate further in a sweep than its noise does.

    The gradient has changed by about the spread of the `change` in the log-density, over the spread
    of the particles. A constant drops out. Particles that lie at one point cannot tell, and renew.
    """

    def variance(rows: Array) -> Array:
        mask, count = counted[:, None], jnp.maximum(counted.sum(), 1).astype(rows.dtype)
        rows = rows - jnp.where(mask, rows, -jnp.inf).max(0, keepdims=True)  # so equals give zero
        mean = jnp.where(mask, rows, 0).sum(0, keepdims=True) / count
        return jnp.where(mask, (rows - mean) ** 2, 0).sum(0) / count

    squared = variance(change[:, None])[0] * (1 / variance(state.position)).mean()
    return ~(squared * kernel.length(state.step) ** 2 < 1)


def _evaluate(kernel: Kernel, x: Array) -> tuple[Array, Array]:
    """The log-density, and the part of it whose gradient the memory holds."""
    values = jax.vmap(kernel.value)(x)
    return stop_gradient((values, values - jax.vmap(kernel.surrogate_value)(x)))
