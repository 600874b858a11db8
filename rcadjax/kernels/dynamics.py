"""How a particle moves over one step of size h, given the flux F in place of the gradient of f."""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from rcadjax.base import Array, Scalar, node

# (x, v, F, noise) -> (x, v). The coefficients are bound first, so a loop computes them once.
Move = Callable[[Array, Array | None, Array, tuple[Array, ...]], tuple[Array, Array | None]]


@node
class Overdamped:
    """x' = x - h F + sqrt(2h) xi."""

    num_noises: ClassVar[int] = 1

    def speed(self, h: Array) -> None:
        """The standard deviation of the velocity, of which there is none."""

    def length(self, time: Array) -> Array:
        """Roughly how far a coordinate wanders in `time`."""
        return jnp.sqrt(2 * time)

    def stride(self, h: Array) -> Array:
        """Roughly how far a coordinate moves in one step."""
        return self.length(h)

    def mobility(self, h: Array) -> Array:
        """The steady speed under a unit force."""
        return jnp.ones_like(h)

    def mover(self, h: Array) -> Move:
        spread = jnp.sqrt(2 * h)

        def move(
            x: Array, v: Array | None, flux: Array, noise: tuple[Array, ...]
        ) -> tuple[Array, None]:
            return x + (spread * noise[0] - h * flux), None

        return move


class Coefficients(NamedTuple):
    """The underdamped step, with u = friction h. The paper's friction is 2."""

    damping: Array  # 1 - e^-u
    drift: Array  # of v in x': (1 - e^-u) / friction
    push: Array  # of F in x': gamma (u - 1 + e^-u) / friction^2
    kick: Array  # of F in v': gamma (1 - e^-u) / friction
    velocity_sd: Array  # sqrt(Var v')
    coupling: Array  # Cov(x', v') / velocity_sd
    position_sd: Array  # sqrt(Var(x' given v'))


def _series(u: Array, first: int, weight: Callable[[int], int]) -> Array:
    """The sum over n >= first of weight(n) u^n / n!, to rounding for u up to 2.5."""
    total = jnp.zeros_like(u)
    for n in reversed(range(first, first + (15 if u.dtype == jnp.float32 else 26))):
        total = total * u + weight(n) / math.factorial(n)
    return total * u**first


def underdamped_coefficients(h: Array, gamma: Array, friction: Array) -> Coefficients:
    """The paper's mean and covariance, rearranged so that nothing cancels.

    Var(x') is about 4h^3/3 and the paper writes it as a sum of terms near 1. Below u = 2.5 the two
    quantities that cancel come from series whose terms are all positive.
    """
    u = friction * h
    small, bounded = u < 2.5, jnp.minimum(u, 2.5)
    decay, damping = jnp.exp(-u), -jnp.expm1(-u)
    # u - 1 + e^-u, and u - 2 tanh(u/2)
    lag = jnp.where(small, decay * _series(bounded, 2, lambda n: n - 1), u - damping)
    excess = jnp.where(
        small, decay * _series(bounded, 3, lambda n: n - 2), u * (1 + decay) - 2 * damping
    ) / (1 + decay)
    velocity_sd = jnp.sqrt(gamma * damping * (1 + decay))
    return Coefficients(
        damping=damping,
        drift=damping / friction,
        push=gamma * lag / friction**2,
        kick=gamma * damping / friction,
        velocity_sd=velocity_sd,
        coupling=velocity_sd * damping / (1 + decay) / friction,
        position_sd=jnp.sqrt(2 * gamma * excess) / friction,
    )


@node
class Underdamped:
    """The exact solution of dx = v dt, dv = -(friction v + gamma F) dt + sqrt(2 friction gamma) dB.

    x' = x + drift v - push F + coupling xi + position_sd zeta
    v' = v - damping v - kick F + velocity_sd xi
    """

    gamma: Scalar
    friction: Scalar
    num_noises: ClassVar[int] = 2

    def speed(self, h: Array) -> Array:
        return jnp.sqrt(jnp.asarray(self.gamma, h.dtype))

    def length(self, time: Array) -> Array:
        return self.speed(time) * jnp.sqrt(time)

    def stride(self, h: Array) -> Array:
        return jnp.minimum(self.speed(h) * h, jnp.sqrt(2 * self.mobility(h) * h))

    def mobility(self, h: Array) -> Array:
        return jnp.asarray(self.gamma, h.dtype) / jnp.asarray(self.friction, h.dtype)

    def mover(self, h: Array) -> Move:
        c = underdamped_coefficients(
            h, jnp.asarray(self.gamma, h.dtype), jnp.asarray(self.friction, h.dtype)
        )

        def move(
            x: Array, v: Array | None, flux: Array, noise: tuple[Array, ...]
        ) -> tuple[Array, Array]:
            assert v is not None
            xi, zeta = noise
            return (
                x + (c.drift * v - c.push * flux + c.coupling * xi + c.position_sd * zeta),
                v + (c.velocity_sd * xi - c.damping * v - c.kick * flux),
            )

        return move


@node
class Splitting(Underdamped):
    """The same equation by Leimkuhler and Matthews' BAOAB, with v held between its half kicks.

    w  = v - gamma h F
    v' = e^-u w + sqrt(gamma (1 - e^-2u)) xi
    x' = x + h (w + v') / 2

    Given the whole gradient, x has no bias on any Gaussian at any stable step.
    """

    num_noises: ClassVar[int] = 1

    def mover(self, h: Array) -> Move:
        gamma, u = jnp.asarray(self.gamma, h.dtype), jnp.asarray(self.friction, h.dtype) * h
        damping, spread = -jnp.expm1(-u), jnp.sqrt(-gamma * jnp.expm1(-2 * u))

        def move(
            x: Array, v: Array | None, flux: Array, noise: tuple[Array, ...]
        ) -> tuple[Array, Array]:
            assert v is not None
            kicked = v - gamma * h * flux
            velocity = kicked + (spread * noise[0] - damping * kicked)
            return x + h / 2 * (kicked + velocity), velocity

        return move


Dynamics = Overdamped | Underdamped
INTEGRATORS: dict[str, type[Underdamped]] = {"exact": Underdamped, "splitting": Splitting}
