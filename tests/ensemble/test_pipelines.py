"""What people do between runs: resample, join, change the target, and lower the precision."""

import functools
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rcadjax
from tests.helpers import evolve, normals, numpy_quadratic, quadratic, z_score

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SAMPLER, PARENTS = rcadjax.rcad_u(quadratic, 0.1), np.arange(2000) % 20
VARIANCE = rcadjax.theory.stationary_variance("rcad_u", 2, 0.1)


def start(key=0, centre=0.0, count=2000):
    return rcadjax.init(key, SAMPLER, centre + normals(count, 2))


def by_rows(function, *ensembles):
    return jax.tree.map(
        lambda *leaves: function(*leaves) if leaves[0].ndim else leaves[0], *ensembles
    )


def test_resampled_particles_keep_their_state_and_part():
    ensemble, _ = rcadjax.run(SAMPLER, start(), 200)
    copies = rcadjax.resample(1, ensemble, PARENTS)
    chex.assert_trees_all_equal(copies.state, by_rows(lambda a: a[PARENTS], ensemble).state)
    assert len(np.unique(np.vstack([copies.keys, ensemble.keys]), axis=0)) == 4000
    x = rcadjax.run(SAMPLER, copies, 200)[0].position
    assert z_score(x**2, VARIANCE).max() < 4 and z_score(x[:1000] * x[1000:], 0).max() < 4


def test_resample_evaluates_nothing_and_takes_any_number():
    model = rcadjax.host(lambda x: np.nan if x[0] > 1 else numpy_quadratic(x))
    ensemble = rcadjax.init(0, rcadjax.rcad_o(model, 0.1), [[0.0], [2.0]])
    before, more = model.num_evaluations, rcadjax.resample(0, ensemble, [0, -1, 0])
    assert (more.num_particles, model.num_evaluations) == (3, before)
    assert more.diverged.tolist() == [False, True, False]


@pytest.mark.slow
def test_resample_under_jit_vmap_and_scan():
    ensemble, indices = start(count=4), jnp.array([[3, 3, 0, 1], [2, 2, 2, 4]])
    batch = jax.jit(jax.vmap(functools.partial(rcadjax.resample, 1, ensemble)))(indices)
    chex.assert_trees_all_equal(
        jax.tree.map(lambda leaf: leaf[0], batch), rcadjax.resample(1, ensemble, indices[0])
    )
    assert batch.diverged[1].tolist() == [False, False, False, True]  # 4 is out of range
    assert np.isnan(batch.position[1, 3]).all()
    last, _ = jax.lax.scan(lambda e, i: (rcadjax.resample(1, e, i), None), ensemble, indices % 4)
    np.testing.assert_array_equal(last.position, ensemble.position[np.array([0, 0, 0, 3])])


@pytest.mark.parametrize(
    ("indices", "message"),
    [
        ([4], "holds 4"),
        ([], "one or more"),
        ([0.5], "float64"),
        ([True] * 4, "mask"),
        (1, "vector"),
    ],
)
def test_bad_indices(indices, message):
    with pytest.raises((IndexError, TypeError), match=message):
        rcadjax.resample(0, start(count=4), indices)


def test_copies_that_share_a_key_are_noticed():
    with pytest.warns(UserWarning, match="only 20 different keys.*rcadjax.resample"):
        rcadjax.run(SAMPLER, by_rows(lambda a: a[PARENTS], start()), 200)


def test_every_row_counts():
    joined = by_rows(lambda *both: jnp.concatenate(both), start(0, 0, 1000), start(1, 10, 1000))
    restored = jax.tree.unflatten(jax.tree.structure(start(count=1)), jax.tree.leaves(joined))
    for ensemble in (joined, restored):
        assert ensemble.position.shape == (2000, 2)
        after, trace = rcadjax.run(SAMPLER, ensemble, 1, observe=jnp.mean)
        assert abs(trace[0] - 5) < 0.1 and abs(after.position.mean() - trace[0]) < 1e-4


def test_an_ensemble_that_is_not_whole():
    ensemble = start(count=4)
    state = ensemble.state._replace(position=ensemble.position[:3])
    with pytest.raises(ValueError, match="3 and 4 rows.*rcadjax.resample"):
        rcadjax.run(SAMPLER, rcadjax.Ensemble(state, ensemble.keys, ensemble.flags, 4, None), 1)
    with pytest.raises(ValueError, match="under jax.vmap too"):
        rcadjax.run(SAMPLER, jax.vmap(lambda key: start(key, count=4))(jnp.arange(3)), 1)
    with pytest.raises(ValueError, match="under jax.vmap too"):
        SAMPLER.step(0, jax.vmap(SAMPLER.init)(jnp.zeros((3, 2))))


def test_an_optimiser_is_not_a_step_size():
    with pytest.raises(TypeError, match="`step_size` is an optimiser.*schedule"):
        rcadjax.rcad_o(quadratic, optax.sgd(0.01))


@pytest.mark.parametrize(("before", "kept_is_right"), [(1e4, False), (1.5, True)])
@pytest.mark.slow
def test_the_memory_may_be_kept_while_the_target_changes_little(before, kept_is_right):
    """The recipe in docs/pipelines.md."""
    old, new = (rcadjax.rcad_o(lambda x, p=p: p * quadratic(x), 0.002) for p in (before, 1.0))
    ensemble = rcadjax.init(0, old, normals(500, 50) / before**0.5)
    kept = rcadjax.run(new, ensemble, 100)[0].position
    fresh = evolve(new, ensemble.position, 100, key=1).position
    exact = 1 + (1 / before - 1) * np.exp(-0.4)
    assert abs(np.mean(fresh**2) / exact - 1) < 0.04
    assert (abs(np.mean(kept**2) / exact - 1) < 0.04) == kept_is_right


@pytest.mark.parametrize(("folded", "variance"), [(1, 1), (0, 41)])
@pytest.mark.slow
def test_each_stage_needs_a_key_of_its_own(folded, variance):
    sampler = rcadjax.lmc_o(quadratic, 0.01)

    def stage(x, number):
        key = jax.random.fold_in(jax.random.key(0), folded * number)
        return evolve(sampler, x, 5, key).position, None

    x, _ = jax.lax.scan(stage, jnp.zeros((2000, 1)), jnp.arange(100))
    assert abs(x.var() / variance - 1) < 0.15


ROWS = normals(1000, 2)


def regression(dtype):
    return lambda x: quadratic((ROWS.astype(dtype) @ x.astype(dtype)).astype(np.float32))


@pytest.mark.slow
def test_a_narrower_float_inside_the_model_is_named():
    sampler = rcadjax.rcad_o(regression(jnp.bfloat16), 1e-5)
    for call in (lambda: sampler.init([0, 0]), lambda: rcadjax.init(0, sampler, ROWS[:2])):
        with pytest.warns(RuntimeWarning, match="passes through bfloat16.*`fd_step`"):
            call()
    wide = rcadjax.rcad_o(regression(jnp.bfloat16), 1e-5, fd_step=0.1)
    x = evolve(wide, np.zeros((500, 2)), 300).position
    assert z_score(x**2, np.diag(np.linalg.inv(ROWS.T @ ROWS))).max() < 4


def test_narrow_data_alone_stay_silent():
    weights = jnp.asarray(ROWS[:2], jnp.bfloat16)
    rcadjax.rcad_o(lambda x: quadratic((2 * weights) @ x), 0.1).init([0, 0])


def test_a_function_that_differs_from_call_to_call():
    rng, data = np.random.default_rng(0), normals(100)

    def minibatch(x):
        return quadratic(x - data[rng.choice(100, 5)])

    with pytest.warns(UserWarning, match="`logdensity` differs from call to call"):
        rcadjax.init(0, rcadjax.rcad_o(minibatch, 0.1), np.zeros(2))
    with warnings.catch_warnings(action="error"):
        for function in (rcadjax.sample, rcadjax.fit):
            with pytest.raises(UserWarning, match="`logdensity` differs from call to call"):
                function(0, minibatch, 0.0)
    with pytest.warns(UserWarning, match="`draw_initial` differs from call to call"):
        rcadjax.estimate(0, SAMPLER, lambda _: rng.normal(size=2), jnp.sum, 10, 0)
    assert rcadjax.estimate(0, SAMPLER, lambda _: np.ones(2), jnp.sum, 10, 0).mean == 2


@pytest.mark.slow
def test_a_complex_mean_has_an_error_for_each_part(monkeypatch):
    monkeypatch.setattr("rcadjax.ensemble.plan._CPU_BLOCK_LIMIT", 100)  # so that sums are merged
    arguments = 0, SAMPLER, lambda key: jax.random.normal(key, (2,))
    whole = rcadjax.estimate(*arguments, lambda x: x[0] + 3j * x[1], 1000, 0)
    parts = rcadjax.estimate(*arguments, lambda x: x * jnp.array([1, 3]), 1000, 0)
    for found, (real, imaginary) in zip(whole[:2], parts[:2], strict=True):
        np.testing.assert_allclose(found, real + 1j * imaginary, rtol=1e-4)
