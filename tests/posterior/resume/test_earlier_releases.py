"""What an earlier release stored opens whole, and goes on to the right answer.

Each fixture was written by the release that it is named for, with what that release showed of it.
"""

import contextlib
import pickle
import pickletools
import shutil

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import rcadjax
from rcadjax.posterior.resume import samplers
from rcadjax.storage import checkpoint, migrations
from tests.data import models
from tests.helpers import DATA, assert_moments, contents, evolve, flat, normals, z_score
from tests.posterior.resume.test_checkpoint import assert_same, go

RELEASE = DATA / "47483be"
SHOWN = pickle.loads((RELEASE / "shown.pkl").read_bytes())
EXPECTED = [special.i1(4) / special.i0(4), 0, 4, 20, 3, 10]


def statistics(p):
    angle, rate, shift = (np.asarray(p[name]) for name in ("angle", "rate", "shift"))
    return np.stack([np.cos(angle), np.sin(angle), rate, rate**2, shift, shift**2], -1)


def assert_as_shown(result, name):
    for field, value in SHOWN[name].items():
        found = str(result.summary()) if field == "summary" else getattr(result, field)
        jax.tree.map(np.testing.assert_array_equal, found, value)


def assert_invariant(sampler):
    rng, count = np.random.default_rng(0), 10_000
    start = {
        "angle": rng.vonmises(0, 4, count) % (2 * np.pi),
        "fixed": np.full(count, 2.0),
        "rate": rng.gamma(4, size=count),
        "shift": rng.normal(3, 1, count),
    }
    end = evolve(sampler, start, 20).position
    assert np.corrcoef(start["rate"], end["rate"])[0, 1] < 0.2
    assert z_score(statistics(end), EXPECTED).max() < 4


def resume(folder, model=models.every_feature, **changes):
    return rcadjax.sample(0, model, models.START, checkpoint=folder, **models.OPTIONS | changes)


@pytest.fixture
def copy(tmp_path):
    return lambda folder: shutil.copytree(folder, tmp_path / folder.name)


@pytest.fixture(scope="module")
def objects():
    return pickle.loads((RELEASE / "objects.pkl").read_bytes())


@pytest.mark.parametrize(
    "stage", ["searching", "warming", "checking", "measuring", "drawing", "finished"]
)
def test_a_folder_loads_as_it_did(stage):
    assert_as_shown(rcadjax.load(RELEASE / stage), stage)


def test_a_finished_folder_gives_its_result_and_an_exact_sampler(copy):
    before = contents(folder := copy(RELEASE / "finished"))
    assert_as_shown(result := resume(folder), "finished")
    assert_invariant(result.sampler)
    with pytest.raises(ValueError, match="differs in logdensity"):
        resume(folder, args=(3.1,))
    assert contents(folder) == before


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["warming", "checking", "drawing", "finished"])
def test_a_run_goes_on_with_its_draws_and_its_count(stage, copy):
    result, then = resume(folder := copy(RELEASE / stage), num_draws=40), SHOWN[stage]
    assert result.converged and result.num_evaluations > then["num_evaluations"] + 64 * 34
    assert z_score(statistics(result.draws).mean(1), EXPECTED).max() < 4
    np.testing.assert_allclose(result.aux["double"], 2 * result.draws["rate"])
    if stage in ("drawing", "finished"):
        old = then["draws"]["rate"]
        np.testing.assert_array_equal(result.draws["rate"][:, : old.shape[1]], old)
    assert_same(rcadjax.load(folder), result)


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["searching", "measuring"])
def test_a_named_method_goes_on(stage, copy):
    options = {"method": "lmc_u", "tolerance": 0.1, "checkpoint": copy(RELEASE / stage)}
    with pytest.raises(ValueError, match="differs in logdensity"):
        rcadjax.sample(0, lambda x: models.gaussian(x) + 1, np.ones(2), 64, **options)
    assert_moments(rcadjax.sample(0, models.gaussian, np.ones(2), 64, 20, **options), 0, 1, 0.1)


@pytest.mark.slow
def test_a_run_that_was_taken_over_can_be_stopped_again_and_keeps_its_count(copy, tmp_path):
    model, spent = rcadjax.host(models.on_host, True), SHOWN["drawing"]["num_evaluations"]
    whole = resume(shutil.copytree(RELEASE / "drawing", tmp_path / "whole"), model)
    assert whole.num_evaluations - spent <= model.num_evaluations < whole.num_evaluations
    folder = copy(RELEASE / "drawing")
    with pytest.warns(UserWarning, match="max_evaluations"):
        stopped = resume(folder, model, max_evaluations=spent + 20)
    chex.assert_trees_all_close(stopped.draws, SHOWN["drawing"]["draws"])
    assert_same(resume(folder, model), whole)


@pytest.mark.slow
def test_draws_that_a_later_release_contradicts_have_not_converged(tmp_path, monkeypatch):
    """The first run is too hasty to find the second mode, which no stored point touches."""

    def model(weight):
        def logdensity(x):
            return np.logaddexp(-0.5 * x**2, np.log(weight) - 0.5 * (x - 12) ** 2)

        return rcadjax.host(logdensity, True)

    options = {"num_particles": 256, "tolerance": 0.1, "checkpoint": tmp_path}
    first = rcadjax.sample(0, model(1e-300), 0.0, **options)
    monkeypatch.setattr(checkpoint, "RELEASE", "a later one")
    monkeypatch.setattr("rcadjax.storage.recognition.changed_far", lambda *_: "")
    with pytest.warns(UserWarning, match="first 1 draws.*disagree"):
        more = rcadjax.sample(0, model(1.0), 0.0, num_draws=3, **options)
    assert not more.converged and (more.draws[:, :1] == first.draws).all()


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_format_still_opens_and_resumes(version, copy):
    """Each fixture's older checkpoint is from mid-run, and its newer one is finished."""
    folder = copy(DATA / f"checkpoint-v{version}")
    expected = np.loadtxt(DATA / f"checkpoint-v{version}-draws.txt", np.float32)
    before, loaded, again = contents(folder), rcadjax.load(folder), go(folder)
    np.testing.assert_array_equal(loaded.draws["pair"][1], expected)
    assert loaded.converged
    assert_same(again, loaded)
    assert str(again.summary()) == str(loaded.summary())
    assert contents(folder) == before
    x = evolve(again.sampler, jax.tree.map(lambda leaf: leaf.repeat(40, 0), again.positions), 20)
    assert z_score(x.position["a"] ** 2, 1).max() < 4

    shutil.rmtree(max(folder.iterdir()))
    spent = checkpoint.Store(folder).latest().lasting["num_evaluations"]
    resumed = go(folder)
    assert_moments(resumed, 0, 1)
    assert spent < resumed.num_evaluations
    assert_same(rcadjax.load(folder), resumed)


@pytest.mark.parametrize("version", [1, 2])
def test_more_draws_from_a_file_with_no_values(version, copy):
    old = rcadjax.load(folder := copy(DATA / f"checkpoint-v{version}"))
    assert np.isnan(old.logdensity).all() and old.best is None and old.aux is None
    more = go(folder, num_draws=12)
    np.testing.assert_array_equal(more.draws["a"][:, :3], old.draws["a"])
    np.testing.assert_array_equal(more.bias["a"], old.bias["a"])
    np.testing.assert_allclose(more.logdensity, -(flat(more.draws) ** 2).sum(2) / 2, rtol=1e-5)
    assert more.logdensity.shape == (50, 12)
    assert_moments(more, 0, 1)


@pytest.mark.slow
def test_an_unfinished_version_2_run_with_an_angle_goes_on(copy):
    folder, model = copy(DATA / "checkpoint-v2-angle"), rcadjax.host(models.on_host, True)
    options = {"prior": None, "bounds": models.OPTIONS["bounds"] | {"rate": (0, 9)}}
    with pytest.raises(ValueError, match="differs in logdensity"):
        resume(folder, model, args=(3.1,), **options)
    result = resume(folder, model, num_draws=40, **options)
    assert result.converged
    assert z_score(statistics(result.draws).mean(1), EXPECTED)[[0, 1, 4, 5]].max() < 4


def test_an_unfinished_version_1_run_goes_on_from_its_particles(copy):
    shutil.rmtree(max((folder := copy(DATA / "checkpoint-v1")).iterdir()))
    stored = migrations.read_version_1(max(folder.iterdir()))
    x = stored["state-frame-centre"] + stored["state-particles-z"] @ stored["state-frame-axes"]
    spent = checkpoint.Store(folder).latest().lasting["num_evaluations"]
    with pytest.warns(UserWarning, match="max_evaluations"):
        placed = go(folder, max_evaluations=spent + 100)
    assert placed.num_evaluations > spent
    np.testing.assert_allclose(placed.positions["a"], x[:, :2], atol=1e-5)


@pytest.mark.parametrize("name", ["jax", "host"])
def test_a_pickled_result_is_whole_and_its_sampler_exact(name, objects):
    assert_as_shown(result := objects["results"][name], name)
    with result.sampler.density if name == "host" else contextlib.nullcontext():
        assert_invariant(result.sampler)


def test_the_sampler_of_a_named_method_becomes_exact(objects):
    assert_as_shown(result := objects["results"]["named"], "named")
    assert z_score(evolve(result.sampler, normals(10**5, 2), 10).position ** 2, 1).max() < 4


def test_pickled_ensembles_and_fits_are_whole(objects):
    for name, shown in SHOWN["ensembles"].items():
        found = {field: getattr(objects["ensembles"][name], field) for field in shown}
        chex.assert_trees_all_equal(found, shown)
    assert isinstance(objects["fit"], rcadjax.Fit)
    chex.assert_trees_all_equal(vars(objects["fit"]), SHOWN["fit"])
    tuned, sampler = objects["ensembles"]["tuned"], objects["results"]["jax"].sampler
    moved = rcadjax.run(sampler, tuned, 0)[0].position
    chex.assert_trees_all_close(moved, tuned.position, atol=1e-3)


@pytest.mark.parametrize("release", ["138e98f", "9a137d3"])
@pytest.mark.slow
def test_an_older_pickle_is_whole_and_goes_on(release):
    result, summary, _, estimate = pickle.loads((DATA / f"pickle-{release}.pkl").read_bytes())
    assert isinstance(result, rcadjax.Result) and result.converged
    assert summary.names == result.summary().names
    np.testing.assert_allclose(result.summary()["mean"], summary["mean"], atol=1e-6)
    assert estimate.mean == 1 and estimate.num_diverged == 0
    d = result.positions.shape[1]
    start = normals(20_000, d) + (release == "9a137d3") * np.resize([[-6], [6]], (20_000, 1))
    end = evolve(result.sampler, start, 20).position
    assert (end != start).any(1).mean() > 0.9
    assert z_score(np.hstack([end - start, end**2 - start**2]), 0).max() < 4

    ensemble, *shown = pickle.loads((DATA / f"ensemble-{release}.pkl").read_bytes())
    chex.assert_trees_all_equal([ensemble.position, ensemble.velocity], shown)
    onward, _ = rcadjax.run(rcadjax.rcad_u(models.gaussian, 0.1), ensemble, 5)
    assert onward.step == 10 and not onward.diverged.any()


def test_todays_pickle_names_no_internals_and_opens_in_a_later_release(objects, monkeypatch):
    stored = pickle.dumps(result := objects["results"]["jax"])
    texts = (stored, result.__getstate__()["sampler"])
    names = {str(word) for text in texts for _, word, _ in pickletools.genops(text)}
    assert {name for name in names if name.startswith("rcadjax")} == {"rcadjax.results.result"}
    same = pickle.loads(stored).sampler
    chex.assert_trees_all_equal(same.frame, result.sampler.frame)
    monkeypatch.setattr(samplers, "RELEASE", "a later one")
    assert_as_shown(later := pickle.loads(stored), "jax")
    assert_invariant(later.sampler)


@pytest.mark.slow
@pytest.mark.parametrize("state", ["finished", "stopped"])
def test_an_estimate_by_a_tuned_sampler_keeps_its_sums(state, objects, copy):
    arguments = 0, objects["results"]["named"].sampler, models.start, jnp.square, 600, 40
    found = rcadjax.estimate(*arguments, checkpoint=copy(RELEASE / f"estimate-tuned-{state}"))
    assert (abs(found.mean - 1) < 4 * found.standard_error).all()
    assert state == "stopped" or (found.mean == SHOWN["estimate-tuned"][0]).all()
