"""The loop's speed on one device, beside SGLD in plain JAX and beside a copy of the particles."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import lax

import rcadjax
from experiments import timing

# The least that an update moves: x, and v if there is one, read and written, and the memory read.
_BYTES = {"rcad_o": 12, "rcad_u": 20}


def _logdensity(x: Any) -> Any:
    return -(x * x).sum() / 2


def _seconds(work: Callable[[], Any]) -> float:
    """One loop at a time, since a device may not hold all their particles."""
    return timing.race({"work": work}, 2)[0]["work"]


def race(particles: int, d: int, steps: int) -> Iterator[tuple[str, float, float, float]]:
    """Each loop's billions of updates a second, that over SGLD's, and its share of bandwidth."""
    h, updates = 0.1 / d, particles * d * steps
    x = jax.random.normal(jax.random.key(0), (particles, d), "float32")

    def sgld(step: Any, x: Any) -> Any:
        noise = jax.random.normal(jax.random.fold_in(jax.random.key(1), step), x.shape, x.dtype)
        return x + h * jax.vmap(jax.grad(_logdensity))(x) + (2 * h) ** 0.5 * noise

    def repeated(step: Callable[[Any, Any], Any]) -> float:
        return _seconds(functools.partial(jax.jit(lambda x: lax.fori_loop(0, steps, step, x)), x))

    peer, copying = repeated(sgld), repeated(lambda _, x: lax.optimization_barrier(x + 1))
    yield "SGLD", updates / peer / 1e9, 1, copying / peer
    for name, moved in _BYTES.items():
        sampler = getattr(rcadjax, name)(_logdensity, h)
        ensemble = rcadjax.init(0, sampler, jax.device_put(x, jax.devices()[0]))
        seconds = _seconds(functools.partial(rcadjax.run, sampler, ensemble, steps))
        yield name, updates / seconds / 1e9, peer / seconds, moved / 8 * copying / seconds
