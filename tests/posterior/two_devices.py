"""`sample` and `fit` under JAX's idioms. Run by test_devices.py, as the core's are."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec as P

import rcadjax
from tests.ensemble.two_devices import (
    MATRIX,
    START,
    idiom,
    is_split,
    main,
    mesh_of,
    model,
    pipeline,
    same,
    split,
)


def draws(matrix, **options):
    result = rcadjax.sample(0, model(matrix), jnp.zeros(3), 256, **options)
    assert result.converged
    return result.draws


@idiom()
def sample_under_set_mesh():
    expected = draws(MATRIX, devices=jax.devices()[:1])
    with jax.set_mesh(mesh_of()):
        same(draws(jnp.asarray(MATRIX)), expected)


@idiom()
def sample_with_committed_data():
    expected = draws(MATRIX, devices=jax.devices()[:1])
    for device in jax.devices():
        same(draws(jax.device_put(MATRIX, device)), expected)


@idiom()
def a_tuned_sampler_inside_shard_map():
    sampler = rcadjax.sample(0, model(MATRIX), jnp.zeros(3), 256).sampler
    local = jax.shard_map(
        lambda x: pipeline(sampler, x), mesh=mesh_of(), in_specs=P("i"), out_specs=P("i")
    )
    found = jax.jit(local)(split(START, mesh_of()))
    same(np.asarray(found[0])[:3], pipeline(sampler, START[:3])[0])


@idiom("explicit", "auto", "shard-map")
def fit_over_split_data(how):
    mesh, matrices = (
        mesh_of("auto" if how == "auto" else "explicit"),
        MATRIX[None] * np.float32([1, 2, 3, 4])[:, None, None],
    )
    keys = jax.random.split(jax.random.key(0), 4)
    many = jax.vmap(lambda key, matrix: rcadjax.fit(key, model(matrix), np.ones(3), num_rounds=4))
    expected = jax.device_get(jax.jit(many)(keys, matrices))
    if how == "shard-map":
        many = jax.shard_map(many, in_specs=P("i"), out_specs=P("i"))
    with jax.set_mesh(mesh):
        found = jax.jit(many)(split(keys, mesh), split(matrices, mesh))
    assert is_split(found.positions)
    found = jax.device_get(found)
    assert found.converged.all()
    # Rounding can turn one Metropolis test, and so the frame, so only the answers must agree.
    np.testing.assert_allclose(found.log_evidence, expected.log_evidence, atol=0.05)


if __name__ == "__main__":
    main()
