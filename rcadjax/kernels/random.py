"""Counter-based random numbers, written so that XLA compiles each draw to one vector loop.

The generator is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, "Parallel random
numbers: as easy as 1, 2, 3", SC 2011). A particle has a 64-bit key; the counter is the step and the
place within the step. Nothing else enters, so blocks, devices and calls cannot change a draw.
"""

import enum
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rcadjax import loops
from rcadjax.base import AnyArray, Array, Key, PyTree
from rcadjax.kernels import normals

_ROUNDS = 20
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)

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


class Stream(NamedTuple):
    """The random numbers of one particle, or of a block of them, at one step."""

    key: Array  # uint32 (..., 2)
    step: Array

    def words(self, purpose: int, count: int, particles_last: bool = False) -> Words:
        """Two arrays of shape (..., count), or (count, particles)."""
        return self._words_at(purpose, lax.iota(jnp.uint32, count), particles_last)

    def _words_at(self, purpose: int, places: Array, particles_last: bool) -> Words:
        places = places + np.uint32(purpose << 28)
        if len(places) > 1:  # in a GPU's loop over them, LLVM would regroup sums and triple them
            places = lax.optimization_barrier(places)
        k0, k1 = (jnp.expand_dims(self.key[..., i], 0 if particles_last else -1) for i in (0, 1))
        places = places[:, None] if particles_last else places
        return self.encrypt((k0, k1), (self.step.astype(jnp.uint32), places))

    def encrypt(self, key: Words, counter: Words) -> Words:
        return threefry(key, counter)

    def normal_pairs(
        self, purpose: int, count: int, dtype: np.dtype, particles_last: bool = False
    ) -> PyTree:
        """Two arrays, shaped as `words` are.

        In float32 a pair takes one word: the left ones for half of the pairs, and then the right.
        Here each pair makes both and drops one, so that it can be made where it is used.
        """
        if dtype == np.float64:
            low_words = self.words(purpose + Purpose.LOW_BITS, count, particles_last)
            return normals.float64_pair(self.words(purpose, count, particles_last), low_words)
        places, half = lax.iota(jnp.uint32, count), np.uint32(-(-count // 2))
        left, right = self._words_at(purpose, places % half, particles_last)
        axis = 0 if particles_last else left.ndim - 1
        is_left = lax.broadcasted_iota(jnp.uint32, left.shape, axis) < half
        return normals.float32_pair(jnp.where(is_left, left, right))

    def normal_quarters(self, purpose: int, count: int) -> tuple[Array, ...]:
        """The two float32 arrays of twice `count` pairs, each in halves, with no word dropped."""
        left, right = map(normals.float32_pair, self.words(purpose, count))
        return left[0], right[0], left[1], right[1]

    def normals(self, purpose: int, count: int, dtype: np.dtype) -> Array:
        return jnp.concatenate(self.normal_pairs(purpose, -(-count // 2), dtype))[:count]

    def uniforms(self, purpose: int, count: int, dtype: np.dtype) -> Array:
        """Never 0, and finest near it, where a test decides a rare move."""
        return (self.words(purpose, count)[0].astype(dtype) + 0.5) * 2.0**-32

    def signs(self, purpose: int, count: int, dtype: np.dtype) -> Array:
        return unpack_signs(self.words(purpose, -(-count // 32))[0], count, dtype)


class StoredStream(Stream):
    """The same numbers for a block on a CPU, where a kernel has one output and fuses its inputs.

    Each stage is stored, or every reader would repeat it. Two words go as the bits of a complex.
    """

    stops: tuple[int, ...] = (_ROUNDS,)

    def encrypt(self, key: Words, counter: Words) -> Words:
        def stage(packed: Array | None, start: int, stop: int) -> Array:
            words = threefry(key, counter if packed is None else unpack(packed), start, stop)
            return lax.complex(*(lax.bitcast_convert_type(word, np.float32) for word in words))

        def unpack(packed: Array) -> Words:
            cast = lax.bitcast_convert_type
            return cast(packed.real, np.uint32), cast(packed.imag, np.uint32)

        packed: Any = None
        for start, stop in itertools.pairwise((0, *self.stops)):
            packed = loops.unfused(functools.partial(stage, packed, start, stop), self.step)
        return unpack(packed)

    def normal_pairs(
        self, purpose: int, count: int, dtype: np.dtype, particles_last: bool = False
    ) -> Array:
        """In one array, of shape (particles, 2, count) or (2, count, particles)."""
        axis = 0 if particles_last else 1

        def twice(array: Array) -> Array:
            return jnp.expand_dims(array, axis)

        def stacked(first: Array, second: Array) -> Array:
            """A concatenation would be a pass of its own."""
            shape = (*first.shape[:axis], 2, *first.shape[axis:])
            is_first = lax.broadcasted_iota(jnp.uint32, shape, axis) == 0
            return jnp.where(is_first, twice(first), twice(second))

        if dtype == np.float64:
            plain = functools.partial(super().normal_pairs, purpose, count, dtype, particles_last)
            pairs = loops.unfused(lambda: lax.complex(*plain()), self.step)
            return stacked(pairs.real, pairs.imag)
        half = -(-count // 2)
        both = loops.unfused(lambda: stacked(*self.words(purpose, half, particles_last)), self.step)
        both = lax.slice_in_dim(lax.collapse(both, axis, axis + 2), 0, count, axis=axis)
        turn = stacked(jnp.zeros_like(both), jnp.full_like(both, normals.QUARTER_TURN))
        return twice(normals.radius(both)) * normals.cosine(twice(both), turn)


class StagedStream(StoredStream):
    """With Threefry in two short loops. In one long one, a CPU waits on each round for the last."""

    stops = _ROUNDS // 2, _ROUNDS


def unpack_signs(words: Array, count: int, dtype: np.dtype) -> Array:
    bits = words[:, None] << lax.iota(jnp.uint32, min(32, count))[None]
    return normals.flip(jnp.ones((), dtype), bits.reshape(-1)[:count])
