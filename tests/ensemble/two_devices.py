"""JAX's idioms on two devices. Run by test_idioms.py, since the device count is fixed at start-up.

Prints one line of JSON: for each idiom, null or its traceback.
"""

import contextlib
import copy
import functools
import json
import pickle
import sys
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import rcadjax
from tests.helpers import normals

IDIOMS = {}
START, MATRIX = normals(6, 3), np.eye(3, dtype=np.float32) + 0.2


def idiom(*variants):
    def register(check):
        for variant in variants:
            IDIOMS[f"{check.__name__}-{variant}"] = functools.partial(check, variant)
        if not variants:
            IDIOMS[check.__name__] = check

    return register


def mesh_of(kind="explicit"):
    return jax.make_mesh((2,), ("i",), axis_types=(getattr(AxisType, kind.capitalize()),))


def split(rows, mesh):
    return jax.device_put(rows, NamedSharding(mesh, P("i")))


def model(matrix):
    """It has a product, a jitted function, a broadcast and a custom derivative."""

    def logdensity(x):
        z = matrix @ x + jnp.zeros(3) + 0.1 * jnp.arange(3)
        return -0.5 * jnp.sum(z * z) - jnp.logaddexp(0, jnp.where(z > 0, z, 0.5 * z)).sum()

    return logdensity


def sampler_of(matrix=MATRIX, name="rcad_u"):
    return getattr(rcadjax, name)(model(matrix), 0.05, fd_step=0.5)


def onward(sampler, ensemble):
    ensemble, trace = rcadjax.run(sampler, ensemble, 5, jnp.square, 2)
    return ensemble.position, trace


def pipeline(sampler, positions, key=7, **options):
    return onward(sampler, rcadjax.init(key, sampler, positions, **options))


def alone(positions=START, matrix=MATRIX, name="rcad_u"):
    return jax.device_get(pipeline(sampler_of(matrix, name), positions, devices=jax.devices()[:1]))


def same(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=2e-5)


def is_split(array):
    return array.addressable_shards[0].data.shape[0] < len(array)


@idiom("explicit", "auto")
def init_under_set_mesh(kind):
    expected, odd = alone(), alone(START[:5])
    with jax.set_mesh(mesh_of(kind)):
        sampler = sampler_of(jnp.asarray(MATRIX))
        found = pipeline(sampler, jnp.asarray(START))
        assert is_split(found[0] + jnp.ones(3))
        same(found, expected)
        same(pipeline(sampler, START[:5]), odd)
        same(jax.jit(pipeline)(sampler, START[:5]), odd)
        same(pipeline(sampler, START, devices=jax.devices()), expected)


@idiom("ours", "explicit", "auto")
def resample_across_devices(kind):
    def moved(ensemble, indices):
        return onward(sampler_of(), rcadjax.resample(1, ensemble, indices))

    indices = np.array([4, 4, 0, 1, 4, 2, 3])
    expected = moved(rcadjax.init(7, sampler_of(), START[:5], devices=jax.devices()[:1]), indices)
    with contextlib.nullcontext() if kind == "ours" else jax.set_mesh(mesh_of(kind)):
        ensemble = rcadjax.init(7, sampler_of(), START[:5])
        assert is_split(rcadjax.resample(1, ensemble, indices).state.memory)
        same(moved(ensemble, indices), jax.device_get(expected))
        same(jax.jit(moved)(ensemble, indices), jax.device_get(expected))
    twice = jax.tree.map(lambda a: np.concatenate([a, a]) if a.ndim else a, ensemble)
    with pytest.raises(ValueError, match="5 particles.*12 rows"):
        onward(sampler_of(), twice)


@idiom()
def resample_inside_shard_map():
    ensemble = rcadjax.init(7, sampler_of(), START)
    specs = jax.tree.map(lambda leaf: P("particles") if leaf.ndim else P(), ensemble)
    local = functools.partial(rcadjax.resample, 1, indices=np.zeros(3, int))
    found = jax.shard_map(local, mesh=ensemble.mesh, in_specs=(specs,), out_specs=specs)(ensemble)
    same(found.position, START[[0, 0, 0, 3, 3, 3]])
    assert len(np.unique(found.keys, axis=0)) == 6


@idiom("explicit", "auto")
def estimate_under_set_mesh(kind):
    def estimate(matrix):
        draw = functools.partial(jax.random.normal, shape=(3,))
        return rcadjax.estimate(0, sampler_of(matrix), draw, jnp.square, 11, 5)

    expected = jax.device_get(estimate(MATRIX))
    with jax.set_mesh(mesh_of(kind)):
        same(estimate(jnp.asarray(MATRIX)), expected)
        same(jax.jit(estimate)(MATRIX), expected)


@idiom("with-set-mesh", "without")
def jit_of_init_on_explicit_axes(context):
    expected, mesh = alone(), mesh_of()
    with jax.set_mesh(mesh) if context == "with-set-mesh" else contextlib.nullcontext():
        sampler = sampler_of(jnp.asarray(MATRIX))
        ensemble = jax.jit(lambda x: rcadjax.init(7, sampler, x))(split(START, mesh))
        assert is_split(ensemble.state.memory)
        same(onward(sampler, ensemble), expected)
        found = jax.jit(onward)(sampler, ensemble)
        assert is_split(found[0])
        same(found, expected)
        same(pipeline(sampler, split(START, mesh)), expected)


@idiom("rcad_u", "svrg_o", "lmc_o")
def run_inside_shard_map(name):
    """Each device has its own particles and its own data."""
    mesh, matrices = mesh_of(), np.stack([MATRIX, 2 * MATRIX])

    @jax.shard_map(mesh=mesh, in_specs=P("i"), out_specs=P("i"))
    def local(x, matrix):
        return pipeline(sampler_of(matrix[0], name), x)

    halves = (alone(*pair, name) for pair in zip(np.split(START, 2), matrices, strict=True))
    expected = list(map(np.concatenate, zip(*halves, strict=True)))
    same(jax.jit(local)(split(START, mesh), split(matrices, mesh)), expected)
    same(local(split(START, mesh), split(matrices, mesh)), expected)


@idiom()
def a_model_that_may_raise():
    """It uses both devices, and an error on one does not leave the other waiting."""
    import equinox

    def checked(x):
        return -jnp.sum(equinox.error_if(x, x[0] > 9, "too far") ** 2) / 2 + 99 * x[0] * (x[1] > 9)

    def plain(x):
        return -jnp.sum(x**2) / 2

    sampler, start = rcadjax.lmc_o(checked, 0.01, fd_step=0.5), START.copy()
    assert rcadjax.init(7, sampler, START).mesh.size == 2
    same(pipeline(sampler, START), pipeline(rcadjax.lmc_o(plain, 0.01, fd_step=0.5), START))
    start[-1, 1] = 30
    with pytest.raises(Exception, match="too far"):
        rcadjax.run(sampler, rcadjax.init(7, sampler, start), 50, jnp.sum)


@idiom()
def one_ensemble_split_by_shard_map():
    mesh, sampler, many = mesh_of(), sampler_of(), normals(40_000, 3)
    with jax.set_mesh(mesh):
        ensemble = rcadjax.init(7, sampler, many)
    specs = jax.tree.map(lambda leaf: P("i") if leaf.ndim else P(), ensemble)

    @jax.shard_map(mesh=mesh, in_specs=(specs,), out_specs=(specs, P()))
    def local(part):
        part, trace = rcadjax.run(sampler, part, 5, jnp.square, 2)
        return part, jax.lax.pmean(trace, "i")

    after, trace = jax.jit(local)(ensemble)
    same((after.position, trace), alone(many))


@idiom("first", "second")
def data_committed_to_one_device(which):
    matrix = jax.device_put(MATRIX, jax.devices()[which == "second"])
    found = pipeline(sampler_of(matrix), START)
    assert is_split(found[0])
    same(found, alone())
    same(pipeline(sampler_of(matrix), jax.device_put(START, jax.devices()[0])), alone())
    key = jax.device_put(jax.random.key(7), jax.devices()[1])
    same(pipeline(sampler_of(), START, key), alone())


@idiom("pickle", "deepcopy")
def an_ensemble_is_copied(how):
    clone = copy.deepcopy if how == "deepcopy" else lambda e: pickle.loads(pickle.dumps(e))
    sampler = sampler_of()
    for start in (START, START[:5]):
        restored = clone(rcadjax.init(7, sampler, start))
        assert is_split(restored.keys)
        same(onward(sampler, restored), alone(start))


@idiom(1, 2)
def export_and_serialize(count):
    sampler = sampler_of()
    ensemble = rcadjax.init(7, sampler, START, devices=jax.devices()[:count])
    program = jax.jit(lambda ensemble: rcadjax.run(sampler, ensemble, 5, jnp.square, 2))
    stored = jax.export.export(program)(ensemble).serialize()
    after, trace = jax.export.deserialize(stored).call(ensemble)
    same((after.position, trace), alone())
    same(onward(sampler, after), onward(sampler, program(ensemble)[0]))


@idiom(1, 2)
def integer_seed_under_a_transfer_guard(count):
    expected, devices = alone(), jax.devices()[:count]
    start, matrix = jax.device_put((START, MATRIX))
    with jax.transfer_guard("disallow"):
        found = pipeline(sampler_of(matrix), start, devices=devices), pipeline(sampler_of(), START)
        jitted = jax.jit(lambda x: pipeline(sampler_of(), x))(start)
        with pytest.raises(Exception, match="Disallowed"):
            jnp.sin(START)
    same((*found, jitted), 3 * [expected])


def main():
    jax.config.update("jax_num_cpu_devices", 2)
    failures = {}
    for name, check in IDIOMS.items():
        if any(word in name for word in sys.argv[1:] or [""]):
            try:
                failures[name] = check()
            except Exception:
                failures[name] = traceback.format_exc()
    print(json.dumps(failures))


if __name__ == "__main__":
    main()
