"""Scripts that were written for a release run unchanged, and what it pickled still loads."""

import importlib
import pickle

import jax
import numpy as np
import pytest

import rcadjax
from tests.helpers import DATA, ROOT, evolve, finish, start_python

SCRIPTS = sorted((ROOT / "tests" / "released").glob("*/*.py"))


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_released_script_runs(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    finish(start_python(script))


@pytest.mark.parametrize("release", ["138e98f", "9a137d3"])
@pytest.mark.slow
def test_a_released_pickle_loads_whole(release):
    """Each holds a result and what that release made of it: a table, and three steps in float64."""
    result, summary, onward, estimate = pickle.loads((DATA / f"pickle-{release}.pkl").read_bytes())
    assert isinstance(result, rcadjax.Result) and result.converged
    assert summary.names == result.summary().names
    np.testing.assert_allclose(result.summary()["mean"], summary["mean"], atol=1e-6)
    with jax.enable_x64(True):
        x = result.positions.astype(np.float64)
        found = jax.jit(evolve, static_argnums=2)(result.sampler, x, 3).position
    np.testing.assert_allclose(found, onward, atol=1e-5)
    assert estimate.mean == 1 and estimate.num_diverged == 0


@pytest.mark.parametrize(
    "path",
    [
        "checkpoint.load",
        "density.host.host",
        "ensemble.estimate.estimate",
        "ensemble.run.Ensemble",
        "inference.result.Result",
        "result.Result",
        "sample.sample",
        "streaming.estimate",
    ],
)
def test_a_public_name_is_still_where_a_release_had_it(path):
    module, _, name = f"rcadjax.{path}".rpartition(".")
    assert getattr(importlib.import_module(module), name) is getattr(rcadjax, name)
