import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial

import rcadjax
from rcadjax.ensemble import plan
from tests.helpers import SIX, evolve, finish, normals, quadratic, start_python

shapes = st.lists(st.integers(1, 3), max_size=2).map(lambda shape: np.zeros(shape))
trees = st.recursive(
    shapes,
    lambda inner: (
        st.tuples(inner, inner) | st.dictionaries(st.sampled_from("abc"), inner, min_size=1)
    ),
    max_leaves=4,
)


@pytest.mark.slow
@settings(max_examples=7, deadline=None, derandomize=True, database=None)
@given(
    tree=trees,
    count=st.integers(1, 40),
    cuts=st.lists(st.integers(0, 5), min_size=2, max_size=2),
    name=st.sampled_from(SIX),
    noise=st.sampled_from(["gaussian", "binary"]),
)
def test_draws_depend_only_on_key_index_and_step(tree, count, cuts, name, noise):
    """Not on the position's structure, the number of other particles, or the cuts of a run."""
    sampler = getattr(rcadjax, name)(quadratic, 0.01, fd_step=0.5, noise=noise)
    positions = jax.tree.map(lambda leaf: normals(count, *leaf.shape), tree)

    def flat(tree):
        return np.hstack([leaf.reshape(count, -1) for leaf in jax.tree.leaves(tree)])

    ensemble = rcadjax.init(3, sampler, positions)
    for steps in cuts:
        ensemble, _ = rcadjax.run(sampler, ensemble, steps)
    chex.assert_trees_all_equal_shapes_and_dtypes(ensemble.position, positions)
    whole = evolve(sampler, np.tile(flat(positions), (2, 1)), sum(cuts), 3)
    np.testing.assert_allclose(flat(ensemble.position), whole.position[:count], atol=1e-5)


@pytest.mark.parametrize(("threads", "donate"), [(1, False), (1, True), (3, False), (3, True)])
def test_blocks_and_threads_change_nothing(monkeypatch, threads, donate):
    sampler = rcadjax.rcad_u(quadratic, 0.02, fd_step=0.5)

    def go(donate):
        ensemble = rcadjax.init(0, sampler, normals(211, 5))
        return rcadjax.run(sampler, ensemble, 9, lambda x: x**2, 3, donate=donate)

    expected = go(False)
    small = {"_CPU_BLOCK_LIMIT": 7, "_THREAD_SHARE_BYTES": 500, "_THREAD_WORTH": 0}
    for name, value in {**small, "num_cores": lambda: threads}.items():
        monkeypatch.setattr(plan, name, value)
    chex.assert_trees_all_close(go(donate), expected, atol=1e-5, rtol=1e-5)


def test_the_trace_is_the_mean_after_every_few_steps(strict):
    sampler = rcadjax.rcad_u(quadratic, 0.05)
    start = rcadjax.init(0, sampler, normals(13, 1))
    final, trace = rcadjax.run(sampler, start, 9, lambda x: {"x": x, "up": x[0] > 0}, every=4)
    at_8 = start  # which is still usable
    for _ in range(8):
        at_8, nothing = rcadjax.run(sampler, at_8, 1)
    assert nothing is None
    assert trace["x"].shape == (2, 1)
    assert final.step == 9
    np.testing.assert_allclose(trace["x"][1], at_8.position.mean(0), atol=1e-5)
    np.testing.assert_allclose(trace["up"][1], np.mean(at_8.position > 0), atol=1e-6)
    np.testing.assert_allclose(final.position, rcadjax.run(sampler, at_8, 1)[0].position, atol=1e-5)
    assert rcadjax.run(sampler, start, 3, jnp.sum, every=4)[1].shape == (0,)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_one_bad_particle_is_flagged_and_never_hidden(bad):
    def final(cliff):
        logdensity = Partial(lambda at, x: jnp.where(x[0] > at, bad, x[0] - x[1] ** 2), cliff)
        sampler = rcadjax.rcad_o(logdensity, 0.1)
        ensemble = rcadjax.init(0, sampler, [[0, 0], [98, 0], [0, 0]])
        return rcadjax.run(sampler, ensemble, 200, lambda x: x[0] > 0)

    with pytest.warns(RuntimeWarning, match="1 of 3 particles diverged"):
        (ensemble, trace), (unharmed, _) = final(100.0), final(1e6)
    assert ensemble.diverged.tolist() == [False, True, False]
    np.testing.assert_array_equal(ensemble.position[::2], unharmed.position[::2])
    assert np.isfinite(trace[0])
    assert np.isnan(trace[-1])


def pipeline(h, data, key=0):
    sampler = rcadjax.rcad_u(lambda x: quadratic(x - data), h, fd_step=0.5)
    ensemble = rcadjax.init(key, sampler, jnp.zeros((5, 2)))
    return rcadjax.run(sampler, ensemble, 6, jnp.sum, 2)[1]


@pytest.mark.slow
def test_inside_jit_and_vmap_with_the_checkers_on():
    steps, data = jnp.array([0.05, 0.1]), jnp.array([1.0, -2.0])
    expected = [pipeline(h, centre) for h, centre in zip(steps, data, strict=True)]
    with jax.checking_leaks(), jax.debug_key_reuse(True):
        found = jax.jit(jax.vmap(pipeline, (0, 0, None)))(steps, data, jax.random.key(0))
    np.testing.assert_allclose(found, expected, atol=1e-5)
    np.testing.assert_allclose(jax.vmap(pipeline)(steps, data), expected, atol=1e-5)


def test_inside_scan_with_the_sampler_as_an_argument():
    sampler = rcadjax.rcad_u(quadratic, 0.05, fd_step=0.5)

    @jax.jit
    def thrice(sampler, ensemble):
        return jax.lax.scan(lambda e, _: rcadjax.run(sampler, e, 4), ensemble, length=3)[0]

    found = thrice(sampler, rcadjax.init(0, sampler, normals(5, 2)))
    np.testing.assert_allclose(
        found.position, evolve(sampler, normals(5, 2), 12).position, atol=1e-5
    )


def test_the_first_gradient_builds_no_matrix_for_each_particle():
    sampler, count, d = rcadjax.rcad_o(quadratic, 1e-4), 64, 1000
    program = jax.jit(lambda x: rcadjax.init(0, sampler, x)).lower(jnp.zeros((count, d))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 20 * count * d * 4


def test_donation_reuses_memory_and_says_so_afterwards():
    sampler = rcadjax.rcad_u(quadratic, 0.05)
    ensemble = rcadjax.init(0, sampler, jnp.zeros((8, 3)))
    rcadjax.run(sampler, ensemble, 1, donate=True)
    assert ensemble.position.is_deleted()
    with pytest.raises(ValueError, match="donated"):
        rcadjax.run(sampler, ensemble, 1)


def test_misuse_is_named():
    sampler = rcadjax.rcad_u(quadratic, 0.05)
    ensemble = rcadjax.init(0, sampler, np.zeros((2, 2)))
    for call, message in [
        (lambda: rcadjax.run(sampler, ensemble, -1), "num_steps"),
        (lambda: rcadjax.run(sampler, ensemble, 2.5), "num_steps"),
        (lambda: jax.jit(rcadjax.run)(sampler, ensemble, 2), "num_steps"),
        (lambda: rcadjax.run(sampler, ensemble, 2, jnp.sum, 0), "every"),
        (lambda: rcadjax.run(sampler, np.zeros((2, 2)), 2), "rcadjax.init"),
        (lambda: rcadjax.run(rcadjax.rcd_o(quadratic, 0.1), ensemble, 2), "another kind"),
        (lambda: rcadjax.init(0, quadratic, np.zeros((2, 2))), "sampler"),
        (lambda: rcadjax.init(0.5, sampler, np.zeros((2, 2))), "rng_key"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_what_cannot_fit_is_refused_at_once():
    sampler = rcadjax.rcad_u(quadratic, 1e-4)
    with pytest.raises(MemoryError, match=r"12,022\.0 GB.*rcadjax\.estimate"):
        rcadjax.init(0, sampler, np.broadcast_to(np.float32(0), (10**9, 1000)))
    ensemble = rcadjax.init(0, sampler, np.zeros((2, 100)))
    with pytest.raises(MemoryError, match=r"trace.*GB.*`every`"):
        rcadjax.run(sampler, ensemble, 10**9, lambda x: jnp.outer(x, x))


def test_importing_changes_no_setting_and_starts_no_back_end():
    code = (
        "import os, jax; before = dict(os.environ), dict(jax.config.values); import rcadjax;"
        "assert dict(os.environ) == before[0];"
        "assert all(jax.config.values[k] == v for k, v in before[1].items());"
        "jax.config.update('jax_num_cpu_devices', 3); print(jax.device_count())"
    )
    assert finish(start_python("-c", code)).strip() == "3"


def test_the_step_count_never_wraps():
    sampler = rcadjax.rcad_u(quadratic, 0.05)
    ensemble = rcadjax.init(0, sampler, np.zeros((2, 2)))
    state = ensemble.state._replace(step=jnp.int32(2**31 - 4))
    last, _ = rcadjax.run(sampler, dataclasses.replace(ensemble, state=state), 3)
    assert last.step == 2**31 - 1
    assert not last.diverged.any()
    with pytest.raises(ValueError, match=r"2\*\*31.*`init`"):
        rcadjax.run(sampler, last, 3)
    with pytest.raises(ValueError, match=r"2\*\*31.*`init`"):
        sampler.step(0, sampler.init([0, 0])._replace(step=last.step))
    over, trace = jax.jit(lambda e: rcadjax.run(sampler, e, 3, jnp.sum))(last)
    assert over.step == 2**31 - 1
    assert over.diverged.all()
    assert np.isnan(trace).all()


@pytest.mark.slow
def test_a_compiler_option_that_xla_does_not_know_is_left_out(monkeypatch):
    steps = jnp.array([0.05, 0.1])
    expected = [pipeline(h, 1.0) for h in steps]
    monkeypatch.setattr(plan, "_WIDE_VECTORS", {"xla_cpu_no_such_option": 512})
    assert plan._known((("xla_cpu_no_such_option", 1), ("xla_disable_hlo_passes", "a"))) == (
        ("xla_disable_hlo_passes", "a"),
    )
    monkeypatch.setattr(plan, "_THREAD_WORTH", 0)
    np.testing.assert_allclose(pipeline(0.05, 1.0), expected[0], atol=1e-5)
    for transform in (jax.vmap, lambda f: jax.jit(jax.vmap(f))):
        found = transform(lambda h: pipeline(h, 1.0))(steps)
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.slow
def test_compiler_options_suit_a_callers_jit_and_change_only_rounding(monkeypatch):
    def pipeline(x):
        return evolve(rcadjax.rcad_u(quadratic, 0.05, fd_step=0.5), x, 20).position

    options = rcadjax.compiler_options()
    assert options
    found = jax.jit(pipeline, compiler_options=options)(normals(8, 40))
    np.testing.assert_allclose(found, pipeline(normals(8, 40)), atol=1e-4)
    monkeypatch.setattr(plan.devices, "platform", lambda _: "tpu")
    assert rcadjax.compiler_options() == {}


@pytest.mark.slow
def test_the_gradient_through_run_is_that_of_the_path():
    @jax.jit
    def spread(precision):
        sampler = rcadjax.rcad_u(lambda x: precision * quadratic(x), 0.05, fd_step=0.5)
        return jnp.mean(evolve(sampler, normals(50, 2), 60).position ** 2)

    slope = float(spread(2.02) - spread(1.98)) / 0.04
    assert slope < -0.1
    assert float(jax.grad(spread)(2.0)) == pytest.approx(slope, rel=0.01)
