import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rcadjax
from experiments import noise
from rcadjax.kernels import normals
from rcadjax.kernels.coordinates import Uniform
from rcadjax.kernels.random import (
    Purpose,
    StagedStream,
    StoredStream,
    Stream,
    derive_keys,
    key_words,
    threefry,
)
from tests.helpers import evolve, quadratic

FULL = 0xFFFFFFFF


# Random123's known-answer vectors for Threefry-2x32 with 20 rounds.
@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((FULL, FULL), (FULL, FULL), (0x1CB996FC, 0xBB002BE7)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_known_answers(counter, key, expected):
    found = threefry(tuple(np.array(key, np.uint32)), tuple(np.array(counter, np.uint32)))
    assert tuple(map(int, found)) == expected


def particle_keys(count):
    return derive_keys(key_words(0), jnp.arange(count), Purpose.PARTICLE)


def test_float64_normals_are_box_muller_to_rounding(x64):
    words = np.random.default_rng(0).integers(2**32, size=(4, 100_000), dtype=np.uint32)
    words[0] >>= np.arange(100_000, dtype=np.uint32) % 32  # reach the far tail
    words[0] = np.minimum(words[0], 0xF0000000)
    low = (words[2:] + 0.5) / 2**32
    radius = np.sqrt(-2 * np.log((words[0] + low[0]) / 2**32))
    angle = (words[1] % 2**30 + low[1]) * np.pi / 2**31
    found = normals.float64_pair(tuple(words[:2]), tuple(words[2:]))
    assert found[0].dtype == np.float64
    np.testing.assert_allclose(np.abs(found) / radius, [np.sin(angle), np.cos(angle)], atol=2e-14)


def test_every_float32_radius_and_angle():
    cells, arcs = np.arange(2**22, dtype=np.uint32), np.arange(2**10, dtype=np.uint32)
    radius = np.asarray(jax.jit(normals.radius)((cells << 10) | (cells % 2**10)), float)
    np.testing.assert_allclose(radius, np.sqrt(-2 * np.log((cells + 0.5) / 2**22)), rtol=2e-6)
    assert round(radius.max(), 2) == 5.65
    angle, words = (arcs + 0.5) * np.pi / 2**9, jnp.asarray(arcs | (arcs << 22))
    found = np.array(normals.float32_pair(words), float) / np.asarray(normals.radius(words))
    np.testing.assert_allclose(found, [np.cos(angle), -np.sin(angle)], atol=3e-6)
    assert np.mean(radius**2) * np.mean(found**2) == pytest.approx(1, abs=2e-6)


@pytest.mark.slow
def test_normals_pass_their_tests():
    assert max(map(abs, noise.scores(100).values())) < noise.LIMIT


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "caught_by"),
    [
        (lambda x: 1.003 * x, "moment 2"),
        (lambda x: jnp.clip(x, -3.9, 3.9), "above 4"),
        (lambda x: x.at[:, 1, :8].set(-x[:, 0, :8]), "within a pair"),
        (lambda x: x.at[1:64:2].set(x[:64:2] * jnp.sign(x[1:64:2])), "across particles, squared"),
    ],
)
def test_spoiled_normals_fail_them(spoil, caught_by):
    assert abs(noise.scores(5, spoil)[caught_by]) > noise.LIMIT


@pytest.mark.parametrize("noise", ["gaussian", "binary"])
def test_no_correlation_across_particles_coordinates_or_steps(noise):
    """On a flat density, the increments of a real run are the noise itself."""
    sampler = rcadjax.rcd_o(lambda x: 0 * x[0], 0.5, noise=noise)
    ensemble, path = rcadjax.init(0, sampler, np.zeros((128, 128))), [np.zeros((128, 128))]
    for _ in range(128):
        ensemble, _ = rcadjax.run(sampler, ensemble, 1)
        path.append(np.asarray(ensemble.position))
    xi = np.diff(path, axis=0)
    for values in (xi, xi**2) if noise == "gaussian" else (xi,):
        for axis in range(3):
            rows = np.moveaxis(values, axis, 0).reshape(128, -1)
            scores = np.corrcoef(rows)[np.triu_indices(128, 1)] * 128
            assert np.abs(scores).max() < 5.3  # the largest of 8,128
            assert abs(scores.std() - 1) < 4 / np.sqrt(2 * len(scores))


@pytest.mark.slow
def test_no_two_of_a_million_particles_are_alike():
    ensemble = evolve(rcadjax.rcd_o(quadratic, 0.1), np.zeros((10**6, 4)), 1)
    assert len(np.unique(np.asarray(ensemble.keys).view(np.uint64))) == 10**6
    assert len(np.unique(np.asarray(ensemble.position).view(np.complex128))) == 10**6


def test_coordinates_are_uniform_and_independent_between_steps():
    def first(step):
        choose = jax.vmap(lambda key: Uniform().choose(Stream(key, step), 7, np.float32).first)
        return np.asarray(choose(particle_keys(100_000)))

    pairs = np.bincount(7 * first(jnp.int32(0)) + first(jnp.int32(1)))
    assert stats.chisquare(pairs).pvalue > 1e-4


def test_every_kind_of_key_gives_the_same_draws():
    sampler = rcadjax.rcad_u(quadratic, 0.1)
    keys = (7, np.int64(7), jax.random.key(7), jax.random.PRNGKey(7))
    draws = [evolve(sampler, np.zeros((3, 2)), 2, key).position for key in keys]
    for other in draws[1:]:
        np.testing.assert_array_equal(draws[0], other)


def test_wide_seeds_and_other_generators_give_other_keys():
    keys = [0, 2**32, jax.random.key(0, impl="rbg"), jax.random.key(1, impl="rbg")]
    assert len({tuple(key_words(key).tolist()) for key in keys}) == 4


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("kind", "particles_last", "count"),
    [(StagedStream, False, 300), (StagedStream, True, 301), (StoredStream, False, 301)],
)
def test_every_way_to_draw_gives_the_same(x64, dtype, kind, particles_last, count):
    """Among so many words, the stored bits include those of NaNs and of subnormal numbers."""
    keys, step = jax.random.bits(jax.random.key(0), (50, 2), np.uint32), jnp.int32(7)
    plain, stored, order = Stream(keys, step), kind(keys, step), (2, 0, 1)
    expected = np.stack(plain.normal_pairs(0, count, np.dtype(dtype)), 1)
    found = jax.jit(lambda: stored.normal_pairs(0, count, np.dtype(dtype), particles_last))()
    found = found.transpose(order) if particles_last else found
    np.testing.assert_allclose(found, expected, atol=50 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(stored.words(0, count), plain.words(0, count))
    if dtype == np.float32 and count % 2 == 0:
        quarters = np.hstack(plain.normal_quarters(0, count // 2))
        np.testing.assert_array_equal(quarters, expected.reshape(50, -1))
