"""What people do between runs: resample, join, change the target, and lower the precision."""

import functools
import pickle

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


def test_copies_that_share_a_key_part():
    def pipeline(ensemble):
        return rcadjax.run(SAMPLER, by_rows(lambda a: a[PARENTS], ensemble), 200)[0].position

    x = jax.jit(pipeline)(start())
    assert len(np.unique(x, axis=0)) == 2000
    assert z_score(x**2, VARIANCE).max() < 4 and z_score(x[:1000] * x[1000:], 0).max() < 4


def test_an_ensemble_that_was_pickled_with_no_health_goes_on_in_a_scan():
    restore, ((state, *rest), *others) = start(count=4).__reduce__()
    old = pickle.loads(pickle.dumps(restore((state._replace(health=None), *rest), *others)))
    last, _ = jax.lax.scan(lambda e, _: rcadjax.run(SAMPLER, e, 5), old, length=2)
    expected = rcadjax.run(SAMPLER, start(count=4), 10)[0]
    np.testing.assert_allclose(last.position, expected.position, atol=1e-4)
    assert not last.diverged.any()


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


def test_narrow_data_alone_leave_the_difference_as_it_is():
    weights = jnp.asarray(ROWS[:2], jnp.bfloat16)
    sampler = rcadjax.rcad_o(lambda x: quadratic((2 * weights) @ x), 0.1)
    assert not sampler.bound(sampler.layout(ROWS[0])).density.narrow_eps


def test_products_in_observe_and_draw_initial_keep_full_precision():
    def estimate(matrix):
        def draw(key):
            return jax.random.normal(key, (2,)) @ matrix

        return rcadjax.estimate(0, SAMPLER, draw, lambda x: x @ matrix, 100, 1)

    text = jax.jit(estimate).trace(ROWS[:2]).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert len(products) >= 2 and all("HIGHEST" in line for line in products)


def test_a_sampler_prints_as_one_line():
    assert str(SAMPLER) == "Sampler(rcad_u, step_size=0.1, gamma=1.0, friction=2.0, fd_step=None)"


@pytest.mark.slow
def test_a_complex_mean_has_an_error_for_each_part(monkeypatch):
    monkeypatch.setattr("rcadjax.ensemble.plan._CPU_BLOCK_LIMIT", 100)  # so that sums are merged
    arguments = 0, SAMPLER, lambda key: jax.random.normal(key, (2,))
    whole = rcadjax.estimate(*arguments, lambda x: x[0] + 3j * x[1], 1000, 0)
    parts = rcadjax.estimate(*arguments, lambda x: x * jnp.array([1, 3]), 1000, 0)
    for found, (real, imaginary) in zip(whole[:2], parts[:2], strict=True):
        np.testing.assert_allclose(found, real + 1j * imaginary, rtol=1e-4)
