import concurrent.futures
import gc
import os
import signal
import textwrap
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
import threadpoolctl

import rcadjax
from tests.helpers import (
    SIX,
    evolve,
    finish,
    normals,
    numpy_quadratic,
    quadratic,
    start_python,
)

START = {"a": normals(6, 2), "b": normals(6)}


def model(xp):
    return lambda p: -xp.sum(xp.cosh(p["a"]), axis=-1) - (p["b"] - p["a"][..., 0]) ** 2


def draws(logdensity, name="rcad_u"):
    return evolve(getattr(rcadjax, name)(logdensity, 0.02, fd_step=0.05), START, 12).position["a"]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name.startswith("rcad") else pytest.mark.slow)
        for name in [*SIX, "svrg_o", "spsa_u"]
    ],
)
def test_numpy_and_jax_give_the_same_draws(name):
    np.testing.assert_allclose(
        draws(rcadjax.host(model(np)), name), draws(model(jnp), name), atol=2e-5
    )


@pytest.mark.study
def test_every_way_of_running_agrees():
    expected = draws(rcadjax.host(model(np)))
    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        for options in (
            {"vectorized": True},
            {"workers": 2},
            {"workers": 2, "vectorized": True},
            {"executor": threads},
        ):
            with rcadjax.host(model(np), **options) as logdensity:
                np.testing.assert_allclose(draws(logdensity), expected, atol=1e-6)


@pytest.mark.study
def test_a_dask_cluster():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        found = draws(rcadjax.host(model(np), executor=client.get_executor()))
        assert client.submit(abs, -1).result() == 1  # still the user's to close
    np.testing.assert_allclose(found, draws(rcadjax.host(model(np))), atol=1e-6)


def test_one_callback_a_step_in_float64():
    batches = []

    def logdensity(p):
        batches.append((type(p["a"]), p["a"].dtype, p["a"].shape, p["b"].shape))
        return model(np)(p)

    draws(rcadjax.host(logdensity, vectorized=True))
    check, step = ((np.ndarray, np.float64, (rows, 2), (rows,)) for rows in (6, 12))
    assert batches[2:] == [check, *[step] * 12, check]


def test_under_jit_and_vmap():
    def final(logdensity):
        def one(h):
            return evolve(rcadjax.rcad_u(logdensity, h, fd_step=0.05), START, 5).position["b"]

        return jax.jit(jax.vmap(one))(jnp.array([0.01, 0.05]))

    np.testing.assert_allclose(final(rcadjax.host(model(np))), final(model(jnp)), atol=2e-5)


def overwrites(x):
    x **= 2
    return -0.5 * x.sum()


@pytest.mark.parametrize(
    "logdensity",
    [
        overwrites,
        lambda x: float(numpy_quadratic(x)),
        lambda x: np.longdouble(numpy_quadratic(x)),
        lambda x: np.array([numpy_quadratic(x)]),
    ],
)
def test_ways_of_writing_a_model(logdensity):
    state = rcadjax.rcad_o(rcadjax.host(logdensity), 0.1).init([1.0, -2.0])
    np.testing.assert_allclose(state.memory, [1, -2], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"workers": 2}, {"vectorized": True}])
def test_a_model_that_raises(options):
    def fragile_solver(x):
        if np.any(x > 7):
            raise ZeroDivisionError("the mesh tangled")
        return np.sum(100 * x, axis=-1)

    with rcadjax.host(fragile_solver, **options) as logdensity:
        sampler = rcadjax.rcd_o(logdensity, 0.01)
        with pytest.raises(ZeroDivisionError, match="tangled") as caught:
            evolve(sampler, np.zeros((4, 1)), 1000)
        shown = "".join(traceback.format_exception(caught.value))
        assert "in fragile_solver" in shown
        assert "The model failed at array([7." in shown
        assert not evolve(sampler, np.zeros((4, 1)), 1).diverged.any()  # and it can be used again


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rcadjax.host(np.sum, workers=0), "workers"),
        (lambda: rcadjax.host(np.sum, workers=2, executor=object()), "not both"),
        (lambda: rcadjax.host(np.sum, executor=2), "executor"),
        (lambda: rcadjax.host(np.sum, vectorized=True), r"must return shape \(1,\)"),
        (lambda: rcadjax.host(np.abs), r"shape \(2,\)"),
        (lambda: jax.tree_util.Partial(rcadjax.host(np.dot), 1.0), "Bind its data"),
    ],
)
def test_misuse(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rcadjax.rcd_o(build(), 0.1).init([0, 0])


@pytest.mark.study
def test_a_large_model_reaches_each_worker_once_and_workers_end_with_it(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "64")
    log = tmp_path / "loads"

    class Heavy:
        def __init__(self):
            self.table = np.ones(100 * 2**20 // 8)

        def __setstate__(self, state):
            self.__dict__.update(state)
            threads = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
            with log.open("a") as file:
                print(os.getpid(), threads, file=file)

        def __call__(self, p):
            return model(np)(p) * self.table[0]

    draws(rcadjax.host(Heavy(), workers=2))
    pids, threads = np.loadtxt(log, int, ndmin=2).T
    assert len(pids) == len(set(pids)) <= 2
    assert threads.max() <= max(1, os.cpu_count() // 2)
    gc.collect()
    assert not any(psutil.pid_exists(int(pid)) for pid in pids)


@pytest.mark.study
def test_a_function_in_main_with_no_fork_and_no_orphans(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        textwrap.dedent("""
        import os, sys, time
        import numpy as np, psutil, rcadjax

        sys.addaudithook(lambda event, _: event == "os.fork" and os._exit(3))

        def model(x):
            return -0.5 * x @ x

        sampler = rcadjax.rcad_o(rcadjax.host(model, workers=2), 0.1)
        assert not rcadjax.init(0, sampler, np.ones((8, 2))).diverged.any()
        print(*(child.pid for child in psutil.Process().children()), flush=True)
        time.sleep(100)
        """)
    )
    process = start_python(script)
    try:
        children = [psutil.Process(int(pid)) for pid in process.stdout.readline().split()]
    finally:
        process.send_signal(signal.SIGKILL)
    assert len(children) >= 2, finish(process)
    process.communicate(timeout=30)  # the pipes close once every child has gone
    _, alive = psutil.wait_procs(children, timeout=5)
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in alive)


def test_differentiating_is_an_error():
    logdensity = rcadjax.host(numpy_quadratic)

    def through_run(h):
        return evolve(rcadjax.rcad_o(logdensity, h), np.ones((2, 1)), 3).position.sum()

    for function in (logdensity, through_run, jax.jit(through_run)):
        with pytest.raises(TypeError, match="no derivative"):
            jax.grad(function)(0.1)


@pytest.mark.slow
def test_workers_take_up_a_changed_model():
    data = {"centre": 0.0}
    with rcadjax.host(lambda x: -0.5 * (x - data["centre"]) ** 2, workers=2) as model:
        for data["centre"] in (1.0, 5.0):
            memory = rcadjax.init(0, rcadjax.rcad_o(model, 0.1), np.zeros(8)).state.memory
            np.testing.assert_allclose(memory, -data["centre"], rtol=1e-5)


def test_a_jax_function_around_a_host_model_compiles_once(compilations):
    model = rcadjax.host(numpy_quadratic)
    for _ in range(2):
        compilations.clear()
        evolve(rcadjax.rcad_o(lambda x: model(x) + quadratic(x), 0.1), np.ones((2, 1)), 2)
    assert not compilations
