"""The user's own pools, and what our workers inherit from their owner."""

import contextlib
import itertools
import multiprocessing.pool
import os
import textwrap
import types

import jax
import loky
import numpy as np
import psutil
import pytest
import schwimmbad

import rcadjax
from rcadjax.density.host.calls import Request
from rcadjax.density.positions import Layout
from tests.helpers import finish, normals, numpy_quadratic, start_python


def gradient(model):
    return rcadjax.init(0, rcadjax.rcad_o(model, 0.1), normals(50, 2)).state.memory


class OnlyMap:
    def map(self, function, tasks):
        return map(function, tasks)


@pytest.mark.parametrize("make", [OnlyMap, schwimmbad.SerialPool, multiprocessing.pool.ThreadPool])
def test_any_pool_with_map(make):
    model = rcadjax.host(numpy_quadratic, executor=(pool := make()))
    np.testing.assert_allclose(gradient(model), normals(50, 2), atol=1e-4)
    getattr(pool, "close", bool)()


@pytest.mark.slow
def test_a_worker_that_died_while_idle_is_replaced_and_no_point_is_blamed():
    with rcadjax.host(lambda _: float(os.getpid()), timeout=60) as model:
        first = psutil.Process(int(model(0.0)))
        first.kill()
        first.wait(60)
        assert 0 < model(0.0) != first.pid


@pytest.mark.slow
@pytest.mark.parametrize("where", ["workers", "threads", "processes"])
def test_workers_get_the_callers_x64(x64, where):
    dates = jax.numpy.array([2459000.1])

    def model(x):
        return float(jax.numpy.asarray(dates)[0] - 2459000) + x

    pools = {"threads": multiprocessing.pool.ThreadPool, "processes": loky.ProcessPoolExecutor}
    with pools.get(where, contextlib.nullcontext)(1) as pool:
        options = {"workers": 2} if where == "workers" else {"executor": pool}
        with rcadjax.host(model, **options) as host:
            assert host(0.0) == pytest.approx(0.1)


@pytest.mark.slow
def test_workers_keep_off_the_gpu(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "")
    with rcadjax.host(lambda _: float(os.environ["JAX_PLATFORMS"] == "cpu"), workers=2) as host:
        assert host(0.0) == 1


@pytest.mark.study
def test_pools_of_processes_in_a_script(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        textwrap.dedent("""
        import multiprocessing, os
        import numpy as np, pytest, rcadjax, schwimmbad
        from scipy.special import gammaln

        def model(x):
            if x[0] > 9:
                os._exit(1)
            return gammaln(1) - 0.5 * x @ x

        pools = multiprocessing.Pool(2), schwimmbad.MultiPool(2)
        for pool in pools:
            with pool:
                sampler = rcadjax.rcad_o(rcadjax.host(model, executor=pool), 0.1)
                assert np.allclose(rcadjax.init(0, sampler, np.ones((8, 2))).state.memory, 1)
                with pytest.raises(RuntimeError, match="worker process died"):
                    sampler.init([10, 0])
        """)
    )
    finish(start_python(script))


@pytest.mark.slow
def test_a_lower_limit_on_threads_is_kept(monkeypatch):
    monkeypatch.setattr("rcadjax.density.host.pool.num_cores", lambda: 16)
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("MKL_NUM_THREADS", "64")

    def limit(index):
        return float(os.environ[f"{['OMP', 'OPENBLAS', 'MKL'][int(index)]}_NUM_THREADS"])

    with rcadjax.host(limit, workers=2) as model:
        assert [model(index) for index in range(3)] == [1, 1, 8]


@pytest.mark.slow
@pytest.mark.parametrize(("seconds", "shares"), [(100.0, 16), (1e-3, 2)])
def test_only_a_batch_that_lasts_is_dealt_out_in_many_shares(monkeypatch, seconds, shares):
    clock = itertools.count(step=seconds)
    monkeypatch.setattr(
        "rcadjax.density.host.pool.time", types.SimpleNamespace(monotonic=clock.__next__)
    )
    with rcadjax.host(numpy_quadratic, workers=2) as model:
        gradient(model)
        request, ticks = Request(Layout.of(np.zeros(2)), normals(64, 2, dtype=float)), []
        found = model.channel.evaluator(request, ticks.append)
    np.testing.assert_allclose(found.values, list(map(numpy_quadratic, request.points)))
    assert ticks == [64 // shares] * shares
