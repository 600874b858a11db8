"""Counter-based random numbers, written so that XLA compiles each draw to one vector loop.

The generator is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, "Parallel random
numbers: as easy as 1, 2, 3", SC 2011). A particle has a 64-bit key; the counter is the step and the
place within the step. Nothing else enters, so blocks, devices and calls cannot change a draw.
"""

import enum
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rcadjax import loops
from rcadjax.base import AnyArray, Array, Key

_ROUNDS = 20
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_SIGN = np.uint32(1 << 31)

Words = tuple[Array, Array]


class Purpose(enum.IntEnum):
    """The top four bits of a counter, which keep the uses of one key apart."""

    NOISE = 0
    LOW_BITS = 1  # added to NOISE or VELOCITY for the extra bits of a float64 normal
    VELOCITY = 2
    COORDINATE = 4
    SIDE = 5
    DIRECTION = 6
    PARTICLE = 7
    START = 8
    TEST = 9
    RESAMPLE = 11  # 10, and 12 to 15, are left to other kernels


@jax.jit(inline=True, static_argnames=("start", "stop"))
def threefry(key: Words, counter: Words, start: int = 0, stop: int = _ROUNDS) -> Words:
    """Encrypt a pair of uint32 words, or go on from round `start`. Shapes broadcast."""
    k0, k1, left, right = jnp.broadcast_arrays(*key, *counter)
    schedule = (k0, k1, k0 ^ k1 ^ _PARITY)
    if start == 0:
        left, right = left + k0, right + k1
    for index in range(start, stop):
        rotation = _ROTATIONS[index % 8]
        left = left + right
        right = ((right << np.uint32(rotation)) | (right >> np.uint32(32 - rotation))) ^ left
        if index % 4 == 3:
            injection = index // 4 + 1
            left = left + schedule[injection % 3]
            right = right + (schedule[(injection + 1) % 3] + np.uint32(injection))
    return left, right


def key_words(rng_key: Key) -> Array:
    """The two words of a typed key, a legacy key or an integer seed."""
    if isinstance(rng_key, int | np.integer) and not -(2**31) <= rng_key < 2**31:
        if not -(2**63) <= rng_key < 2**64:
            raise ValueError(f"`rng_key` must fit in 64 bits, and {rng_key} does not.")
        # jax.random.key drops the upper word when x64 is off.
        return jnp.asarray(np.array(divmod(int(rng_key) % 2**64, 2**32), np.uint32))
    key: AnyArray = rng_key if isinstance(rng_key, jax.Array) else np.asarray(rng_key)
    if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
        key = jax.random.key(key)
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
        key = jax.random.key_data(key)
    if key.dtype != np.uint32 or key.shape not in ((1,), (2,), (4,)):
        raise TypeError(
            "`rng_key` must be one key from jax.random.key or jax.random.PRNGKey, or an integer "
            f"seed, not {key.dtype} of shape {key.shape}."
        )
    if key.shape == (2,):
        return jnp.asarray(key)
    words = jnp.resize(key, (4,))
    return jnp.stack(threefry((words[0], words[1]), (words[2], words[3])))


def derive_keys(root: Array, indices: AnyArray, purpose: int) -> Array:
    """A key for each index. Threefry is a bijection, so no two are alike."""
    tag = jnp.asarray(np.uint32(purpose << 28))
    return jnp.stack(threefry((root[0], root[1]), (indices.astype(jnp.uint32), tag)), axis=-1)


def _flip(magnitude: Array, word: Array) -> Array:
    """Negate `magnitude` where the top bit of `word` is set."""
    return jnp.where((word & _SIGN) != 0, -magnitude, magnitude)


def box_muller(words: Words, low_words: Words | None = None) -> Words:
    """Two independent normals from two words, or in float64 from four.

    The first word gives the radius, out to 6.7 sigma. The second gives two signs and an angle
    within 45 degrees of the diagonal, where short Taylor series are exact to rounding.
    """
    dtype = jnp.float32 if low_words is None else jnp.float64
    radial_low, angular_low = (
        (0.5, 0.5) if low_words is None else ((w.astype(dtype) + 0.5) * 2.0**-32 for w in low_words)
    )
    uniform = (words[0].astype(dtype) + radial_low) * 2.0**-32
    radius = jnp.sqrt(-jnp.log(uniform))  # less a factor sqrt(2), which the rotation supplies
    fraction = (words[1] & np.uint32(2**30 - 1)).astype(jnp.int32) - 2**29
    angle = (fraction.astype(dtype) + angular_low) * (math.pi / 2 * 2.0**-30)

    square = angle * angle

    def series(odd: int) -> Array:
        terms = [(-1) ** n / math.factorial(2 * n + odd) for n in range(9 if low_words else 5)]
        total = jnp.full_like(square, terms.pop())
        for term in reversed(terms):
            total = total * square + term
        return total

    cosine, sine = series(0), series(1) * angle
    return (
        _flip(radius * (cosine + sine), words[1]),
        _flip(radius * (cosine - sine), words[1] << np.uint32(1)),
    )


class Stream(NamedTuple):
    """The random numbers of one particle, or of a block of them, at one step."""

    key: Array  # uint32 (..., 2)
    step: Array

    def words(self, purpose: int, count: int, particles_last: bool = False) -> Words:
        """Two arrays of shape (..., count), or (count, particles)."""
        place = lax.iota(jnp.uint32, count) + np.uint32(purpose << 28)
        if count > 1:  # in a GPU's loop over places, LLVM would regroup the sums and triple them
            place = lax.optimization_barrier(place)
        k0, k1 = (jnp.expand_dims(self.key[..., i], 0 if particles_last else -1) for i in (0, 1))
        place = place[:, None] if particles_last else place
        return self.encrypt((k0, k1), (self.step.astype(jnp.uint32), place))

    def encrypt(self, key: Words, counter: Words) -> Words:
        return threefry(key, counter)

    def normal_pairs(
        self, purpose: int, count: int, dtype: np.dtype, particles_last: bool = False
    ) -> Array:
        """Pairs of normals as complex numbers: a CPU kernel has only one output."""
        words = self.words(purpose, count, particles_last)
        if dtype == np.float32:
            return lax.complex(*box_muller(words))
        low_words = self.words(purpose + Purpose.LOW_BITS, count, particles_last)
        return lax.complex(*box_muller(words, low_words))

    def normals(self, purpose: int, count: int, dtype: np.dtype) -> Array:
        return unpair(self.normal_pairs(purpose, -(-count // 2), dtype), count)

    def uniforms(self, purpose: int, count: int, dtype: np.dtype) -> Array:
        """Never 0, and finest near it, where a test decides a rare move."""
        return (self.words(purpose, count)[0].astype(dtype) + 0.5) * 2.0**-32

    def signs(self, purpose: int, count: int, dtype: np.dtype) -> Array:
        return unpack_signs(self.words(purpose, -(-count // 32))[0], count, dtype)


class StagedStream(Stream):
    """The same numbers from short loops. In one long one, a CPU waits on each round for the last.

    A CPU kernel has one output, so the two words are stored as the bits of a complex number.
    """

    def encrypt(self, key: Words, counter: Words) -> Words:
        def pack(words: Words) -> Array:
            return lax.complex(*(lax.bitcast_convert_type(word, np.float32) for word in words))

        def unpack(packed: Array) -> Words:
            cast = lax.bitcast_convert_type
            return cast(packed.real, np.uint32), cast(packed.imag, np.uint32)

        half = _ROUNDS // 2
        packed = loops.unfused(lambda: pack(threefry(key, counter, stop=half)), self.step)
        return unpack(loops.unfused(lambda: pack(threefry(key, unpack(packed), half)), self.step))


def unpair(pairs: Array, count: int) -> Array:
    return jnp.concatenate([pairs.real, pairs.imag])[:count]


def unpack_signs(words: Array, count: int, dtype: np.dtype) -> Array:
    bits = words[:, None] << lax.iota(jnp.uint32, min(32, count))[None]
    return _flip(jnp.ones((), dtype), bits.reshape(-1)[:count])
