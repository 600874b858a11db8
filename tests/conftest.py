import gc
import os
import pathlib
import shutil
import tempfile
from unittest import mock

import jax
import pytest


def pytest_configure(config):
    """Share compiled programs between modules, workers and subprocesses, for this run only."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["MPLBACKEND"] = "agg"
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    suite = config.getoption("markexpr")
    jax.config.update("jax_disable_most_optimizations", suite == "not (slow or study)")
    small = suite in ("not (slow or study)", "slow and not study")
    if small and jax.__version_info__ < (0, 11) and "XLA_FLAGS" not in os.environ:
        # These emitters compile in half the time, but a study's large `fit` exhausts the memory.
        with mock.patch.dict(os.environ, XLA_FLAGS="--xla_cpu_use_fusion_emitters=false"):
            jax.jit(lambda x: x + 1)(0)  # XLA reads its flags only once


def pytest_collection_finish():
    """Spare the garbage collector the imported modules, and most of its passes while tracing."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Most quick tests take longer to optimise than to run. The others say so."""
    before = jax.config.values["jax_disable_most_optimizations"]
    optimised = item.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", before and not optimised)
    try:
        return (yield)
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    events = []

    def listener(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield events
    jax.monitoring.unregister_event_duration_listener(listener)


@pytest.fixture(scope="module", autouse=True)
def _release_programs():
    """Modules share compiled programs, until those hold half the memory maps that Linux allows."""
    yield
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 2**15:
        jax.clear_caches()
