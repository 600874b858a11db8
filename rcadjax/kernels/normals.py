"""From random words to pairs of normals, by Box and Muller's formula.

Every function here is a short run of arithmetic with no branch, so that it vectorises on any chip.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from rcadjax.base import Array

Pair = tuple[Array, Array]
SIGN = np.uint32(1 << 31)


def _interpolant(function: Callable, lower: float, upper: float, degree: int) -> np.ndarray:
    """A polynomial through Chebyshev's points, with its highest power first."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, (lower, upper))
    return series.convert(kind=np.polynomial.Polynomial).coef[::-1].astype(np.float32)


# Each is right to about a millionth.
_LOG = _interpolant(lambda t: -2 * np.log1p(t) / t, 0.5**0.5 - 1, 2**0.5 - 1, 6)
_SINE = _interpolant(lambda square: np.sinc(square**0.5 / np.pi), 0, np.pi**2 / 4, 3)
_ROOT_HALF = np.float32(0.5**0.5).view(np.int32)
QUARTER_TURN = np.uint32(2**30)


def _horner(coefficients: Any, x: Array) -> Array:
    return functools.reduce(lambda total, next_one: total * x + next_one, coefficients)


def radius(word: Array) -> Array:
    """sqrt(-2 log u) in float32, for u at the middle of the cell that the top 22 bits name.

    It reaches 5.65. A general logarithm would spend as much again on cases that cannot arise.
    """
    odd = ((word >> 9) | 1).astype(jnp.int32).astype(jnp.float32)  # u times 2^23
    # u = 2^exponent (1 + t), with 1 + t within a factor of sqrt(2) of 1.
    bits = lax.bitcast_convert_type(odd, jnp.int32) - (_ROOT_HALF + (23 << 23))
    exponent = bits >> 23
    t = lax.bitcast_convert_type((bits & (2**23 - 1)) + _ROOT_HALF, jnp.float32) - 1
    return jnp.sqrt(_horner(_LOG, t) * t - exponent.astype(jnp.float32) * math.log(4))


def cosine(word: Array, turn: Any = 0) -> Array:
    """Of the middle of the arc that the low 10 bits name, plus `turn`, of which 2^32 go round."""
    angle = lax.bitcast_convert_type((word << 22) + (turn + np.uint32(2**21)), jnp.int32)
    rest = math.pi / 2 - jnp.abs(angle.astype(jnp.float32)) * (math.pi * 2.0**-31)
    return rest * _horner(_SINE, rest * rest)


def float32_pair(word: Array) -> Pair:
    length = radius(word)
    return length * cosine(word), length * cosine(word, QUARTER_TURN)


def flip(magnitude: Array, word: Array) -> Array:
    """Negate `magnitude` where the top bit of `word` is set."""
    return jnp.where((word & SIGN) != 0, -magnitude, magnitude)


def float64_pair(words: Pair, low_words: Pair) -> Pair:
    """The first word and its low word give the radius.

    The second gives two signs and an angle within 45 degrees of the diagonal, where short Taylor
    series are exact to rounding.
    """
    radial_low, angular_low = ((word.astype(jnp.float64) + 0.5) * 2.0**-32 for word in low_words)
    uniform = (words[0].astype(jnp.float64) + radial_low) * 2.0**-32
    length = jnp.sqrt(-jnp.log(uniform))  # less a factor sqrt(2), which the rotation supplies
    fraction = (words[1] & np.uint32(2**30 - 1)).astype(jnp.int32) - 2**29
    angle = (fraction.astype(jnp.float64) + angular_low) * (math.pi / 2 * 2.0**-30)

    def series(odd: int) -> Array:
        terms = [(-1) ** n / math.factorial(2 * n + odd) for n in reversed(range(9))]
        return _horner(terms, angle * angle)

    even, odd = series(0), series(1) * angle
    return flip(length * (even + odd), words[1]), flip(length * (even - odd), words[1] << 1)
