"""Checkpoints of `estimate`."""

import itertools
import pickle
import shutil
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rcadjax
from rcadjax.ensemble import checkpoint as estimates
from rcadjax.ensemble import devices
from rcadjax.ensemble import job as streaming
from rcadjax.kernels.normals import flip
from rcadjax.kernels.random import StoredStream, Stream
from rcadjax.storage import checkpoint, recognition
from tests.data import models
from tests.helpers import ROOT, contents, finish, finish_all, free_address, start_python

DATA = np.linspace(0.0, 1.0, 3000, dtype=np.float32)


def model(data=DATA, wall=50.0):
    def logdensity(p):
        value = -jnp.mean((p["a"] - data) ** 2) - jnp.sum(p["b"] ** 2)
        return jnp.where(p["a"] < wall, value, -jnp.inf)

    return logdensity


def draw(key):
    return {"a": 0.5, "b": jax.random.normal(key, (2,))}


def go(folder=None, **changes):
    arguments = {
        "rng_key": 0,
        "sampler": rcadjax.rcad_u(model(), 0.05),
        "draw_initial": draw,
        "observe": lambda p: {"squares": p["b"] ** 2, "tail": p["a"] > 3.0},
        "num_particles": 23,
        "num_steps": 6,
    }
    return rcadjax.estimate(**arguments | changes, checkpoint=folder)


def assert_equal(found, expected):
    jax.tree.map(np.testing.assert_array_equal, found, expected)


@pytest.fixture(autouse=True)
def small_calls(monkeypatch):
    """Three batches, of three calls each between the first and the last."""
    monkeypatch.setattr(streaming.Job, "_cuts", lambda _: (8, 2))


@pytest.fixture
def calls(monkeypatch):
    """Counts the calls, which take `seconds` each on the clock. Call number `fatal` is stopped."""
    log, original = types.SimpleNamespace(made=0, fatal=None, seconds=30.0), streaming.map_blocks

    def counted(*arguments, **options):
        if log.made == log.fatal:
            raise KeyboardInterrupt
        log.made += 1
        return original(*arguments, **options)

    monkeypatch.setattr(streaming, "map_blocks", counted)
    clock = types.SimpleNamespace(monotonic=lambda: log.made * log.seconds)
    monkeypatch.setattr(estimates, "time", clock)
    return log


def interrupt(calls, folder, fatal, **changes):
    calls.made, calls.fatal = 0, fatal
    with pytest.raises(KeyboardInterrupt):
        go(folder, **changes)
    calls.made, calls.fatal = 0, None


@pytest.mark.parametrize("seconds", [0.1, 17.0, 29.0])
@pytest.mark.slow
def test_stopped_at_any_call_it_goes_on_to_the_same_bits(calls, tmp_path, seconds):
    expected, total, calls.seconds = go(), calls.made, seconds
    assert total == 15
    for fatal in range(total):
        interrupt(calls, tmp_path / str(fatal), fatal)
        assert_equal(go(tmp_path / str(fatal)), expected)
        assert (calls.made - (total - fatal)) * seconds < 60
    calls.made = 0
    assert_equal(go(tmp_path / "0"), expected)
    assert calls.made == 0


@pytest.mark.slow
def test_with_other_kernels_it_goes_on_to_the_same_answer_but_for_rounding(
    calls, tmp_path, monkeypatch
):
    """A GPU's compiler may choose others in a new process."""
    expected = go()
    interrupt(calls, tmp_path, 7)
    monkeypatch.setattr(devices, "platform", lambda _: "gpu")
    found = go(tmp_path)
    assert calls.made < 10
    np.testing.assert_allclose(found.mean["squares"], expected.mean["squares"], rtol=1e-3)


@pytest.mark.parametrize("every", [1, 3])
@pytest.mark.slow
def test_a_trace_goes_on_from_the_middle_of_a_batch(calls, tmp_path, every):
    expected = go(every=every)
    np.testing.assert_allclose(expected.mean["squares"][-1], go().mean["squares"], rtol=1e-5)
    interrupt(calls, tmp_path, 9, every=every)
    assert_equal(go(tmp_path, every=every), expected)


@pytest.mark.slow
def test_another_scale_or_other_bounds_are_refused(tmp_path):
    def sampler(scale=0.5, upper=2.0):
        return rcadjax.rcad_u(model(), 0.05, scale=scale, bounds={"a": (None, upper)})

    assert_equal(go(tmp_path, sampler=sampler()), go(tmp_path, sampler=sampler()))
    for name, changed in {"scale": sampler(scale=0.6), "bounds": sampler(upper=2.1)}.items():
        with pytest.raises(ValueError, match=name):
            go(tmp_path, sampler=changed)


@pytest.mark.slow
def test_a_quick_batch_is_not_stored(calls, tmp_path):
    calls.seconds = 1.0
    interrupt(calls, tmp_path, 13)
    progress = checkpoint.Store(tmp_path, "estimate").latest().lasting["progress"]
    assert (progress["finished"], progress["batch"]) == (16, None)


@pytest.mark.slow
def test_other_batches_go_on_to_the_same_answer_but_for_rounding(calls, tmp_path, monkeypatch):
    expected = go()
    interrupt(calls, tmp_path, 7)
    monkeypatch.setattr(streaming.Job, "_cuts", lambda _: (5, 3))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), go(tmp_path), expected)


ONE_ROW = DATA.copy()
ONE_ROW[1234] += 0.01
CHANGES = [
    ("rng_key", {"rng_key": 1}),
    ("num_particles", {"num_particles": 24}),
    ("num_steps", {"num_steps": 7}),
    ("every", {"every": 2}),
    ("scale", {"sampler": rcadjax.rcad_u(model(), 0.05, scale=2.0)}),
    ("logdensity", {"sampler": rcadjax.rcad_u(model(wall=60.0), 0.05)}),
    ("logdensity", {"sampler": rcadjax.rcad_u(model(ONE_ROW), 0.05)}),
    ("logdensity", {"sampler": rcadjax.rcad_u(lambda p: model()(p) - p["a"] ** 4, 0.05)}),
    ("step_size", {"sampler": rcadjax.rcad_u(model(), 0.0501)}),
    ("schedule", {"sampler": rcadjax.rcad_u(model(), lambda _: 0.05)}),
    ("gamma", {"sampler": rcadjax.rcad_u(model(), 0.05, gamma=0.5)}),
    ("fd_step", {"sampler": rcadjax.rcad_u(model(), 0.05, fd_step=0.1)}),
    ("noise", {"sampler": rcadjax.rcad_u(model(), 0.05, noise="binary")}),
    ("estimator", {"sampler": rcadjax.rcad_u(model(), 0.05, coordinates="cyclic")}),
    ("estimator", {"sampler": rcadjax.svrg_u(model(), 0.05)}),
    ("dynamics", {"sampler": rcadjax.rcad_o(model(), 0.05)}),
    ("draw_initial", {"draw_initial": lambda key: draw(key) | {"a": 0.6}}),
    ("shapes", {"draw_initial": lambda key: draw(key) | {"b": jnp.zeros(3)}}),
    ("observe", {"observe": lambda p: {"squares": p["b"] ** 2, "tail": p["a"] > 4.0}}),
    ("observe", {"observe": lambda p: {"squares": p["b"] ** 4, "tail": p["a"] > 3.0}}),
]


@pytest.mark.slow
def test_another_run_is_refused_and_the_folder_left_whole(calls, tmp_path):
    go(tmp_path / "finished")
    interrupt(calls, tmp_path / "stopped", 3)
    before = contents(tmp_path)
    for (named, changes), name in itertools.product(CHANGES, ("finished", "stopped")):
        with pytest.raises(ValueError, match=f"differs in .*{named}.*left as it is"):
            go(tmp_path / name, **changes)
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_data_are_seen_in_a_jitted_function_in_a_loop(tmp_path):
    def sampler(data, power=2):
        data = jnp.asarray(data)
        misfit = jax.jit(lambda a: jnp.mean((a - data) ** power))
        return rcadjax.rcad_u(lambda p: -jax.lax.map(misfit, p["b"]).sum(), 0.05)

    assert_equal(go(tmp_path, sampler=sampler(DATA)), go(tmp_path, sampler=sampler(DATA)))
    for other in (sampler(ONE_ROW), sampler(DATA, 4)):
        with pytest.raises(ValueError, match="logdensity"):
            go(tmp_path, sampler=other)


def test_data_that_differ_by_rounding_are_the_same(tmp_path):
    rounded = rcadjax.rcad_u(model(DATA * np.float32(1 + 2e-7)), 0.05)
    assert_equal(go(tmp_path), go(tmp_path, sampler=rounded))


def test_after_an_upgrade_of_jax_the_values_decide(tmp_path, monkeypatch):
    expected = go(tmp_path)
    monkeypatch.setattr(recognition, "_TRACER", "a later one")
    assert_equal(go(tmp_path, sampler=rcadjax.rcad_u(lambda p: model()(p) * 1, 0.05)), expected)
    with pytest.raises(ValueError, match="logdensity"):
        go(tmp_path, sampler=rcadjax.rcad_u(model(DATA + 0.01), 0.05))


@pytest.mark.slow
def test_a_host_model_is_known_by_its_values(calls, tmp_path):
    def changes(precision):
        density = rcadjax.host(lambda x: -precision * np.sum(x**2))
        sampler = rcadjax.rcad_o(density, 0.05)
        return {"sampler": sampler, "draw_initial": lambda _: jnp.zeros(2), "observe": jnp.square}

    expected = go(**changes(1.0))
    interrupt(calls, tmp_path, 2, **changes(1.0))
    with pytest.raises(ValueError, match="logdensity"):
        go(tmp_path, **changes(1.01))
    assert_equal(go(tmp_path, **changes(1.0)), expected)


def test_a_folder_with_no_work_in_it_serves_a_mended_model(calls, tmp_path):
    interrupt(calls, tmp_path, 0, rng_key=1)
    assert_equal(go(tmp_path), go())


def test_inside_jit_it_says_why_it_cannot_save(tmp_path):
    with pytest.raises(ValueError, match="never returns to Python"):
        jax.jit(lambda: go(tmp_path / "run"))()
    assert not list(tmp_path.iterdir())


@pytest.fixture
def earlier_noise(monkeypatch):
    """Two words for each pair of normals, so that a stored run can reach the answer that it had."""

    def pairs(stream, purpose, count, dtype, particles_last=False):
        radial, angular = Stream(*stream).words(purpose, count)
        radius = jnp.sqrt(-2 * jnp.log((radial.astype(dtype) + 0.5) * 2.0**-32))
        angle = ((angular % 2**30).astype(dtype) + 0.5) * (np.pi * 2.0**-31)
        return flip(radius * jnp.sin(angle), angular), flip(radius * jnp.cos(angle), angular << 1)

    def block(stream, purpose, count, dtype, particles_last):
        both = jnp.stack(pairs(stream, purpose, count, dtype), 1)
        return jnp.moveaxis(both, 0, -1) if particles_last else both

    monkeypatch.setattr(Stream, "normal_pairs", pairs)
    monkeypatch.setattr(StoredStream, "normal_pairs", block)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.usefixtures("earlier_noise")
def test_a_stored_folder_goes_on(calls, tmp_path):
    """It was stopped at call 8, in the middle of its second batch."""
    shutil.copytree(ROOT / "tests/data/estimate-v2", tmp_path / "run")
    found = go(tmp_path / "run")
    assert calls.made == 7
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-3), found, go())


@pytest.mark.usefixtures("earlier_noise")
@pytest.mark.parametrize("state", ["finished", "stopped"])
def test_a_folder_of_47483be_knows_its_host_model_and_keeps_its_sums(state, tmp_path, monkeypatch):
    def estimate(logdensity):
        sampler = rcadjax.rcad_u(rcadjax.host(logdensity, True), 0.1)
        return rcadjax.estimate(0, sampler, models.start, jnp.square, 600, 40, checkpoint=folder)

    monkeypatch.setattr(streaming.Job, "_cuts", lambda _: (200, 20))
    stored = ROOT / "tests/data/47483be"
    folder = shutil.copytree(stored / f"estimate-{state}", tmp_path / "run")
    with pytest.raises(ValueError, match="differs in logdensity"):
        estimate(lambda x: 1.001 * models.gaussian(x))
    expected = pickle.loads((stored / "shown.pkl").read_bytes())["estimate"]
    np.testing.assert_allclose(
        estimate(models.gaussian)[:2], expected[:2], 1e-4 * (state == "stopped")
    )


SCRIPT = """
import sys, jax, rcadjax
from rcadjax.ensemble import checkpoint as estimates, job
if sys.argv[2:]:
    address, index = sys.argv[2], int(sys.argv[3])
    jax.distributed.initialize(
        address, 2, index, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
estimates._LONGEST, job.Job._cuts = 0.0, lambda _: (1001, 50)
original = estimates.Keeper.offer
def offer(self, progress):
    original(self, progress)
    if sys.argv[4:] and progress.finished and progress.batch and progress.batch.step:
        sys.exit()
estimates.Keeper.offer = offer
sampler = rcadjax.rcad_u(rcadjax.targets.gaussian(5).logdensity, 0.02)
found = rcadjax.estimate(
    0, sampler, lambda key: jax.random.normal(key, (5,)), lambda x: x[0] ** 2, 6000, 1000,
    checkpoint=sys.argv[1],
)
print(float(found.mean), float(found.standard_error))
"""


def answer(output):
    return [float(word) for word in output.splitlines()[-1].split()]


def kill_after_saves(folder, count, **environment):
    process = start_python("-c", SCRIPT, folder, **environment)
    while process.poll() is None and not any(
        int(entry.name[11:17]) > count for entry in folder.glob("checkpoint-*")
    ):
        time.sleep(0.001)
    process.kill()
    finish(process, returncode=-9)


@pytest.mark.study
def test_a_killed_process_goes_on_with_the_same_devices_or_others(tmp_path):
    expected = answer(finish(start_python("-c", SCRIPT, tmp_path / "unbroken")))
    for count in (3, 30):
        kill_after_saves(tmp_path / "killed", count)
    shutil.copytree(tmp_path / "killed", tmp_path / "moved")
    assert answer(finish(start_python("-c", SCRIPT, tmp_path / "killed"))) == expected
    kill_after_saves(tmp_path / "moved", 60, JAX_NUM_CPU_DEVICES="3")
    found = answer(finish(start_python("-c", SCRIPT, tmp_path / "moved", JAX_NUM_CPU_DEVICES="2")))
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.study
def test_two_hosts_stop_and_go_on_together(tmp_path):
    def both(folder, *stop):
        address = free_address()
        return finish_all([start_python("-c", SCRIPT, folder, address, i, *stop) for i in (0, 1)])

    expected = answer(both(tmp_path / "unbroken")[0])
    both(tmp_path / "stopped", "stop")
    assert checkpoint.Store(tmp_path / "stopped", "estimate").latest().lasting["progress"]["batch"]
    assert list(map(answer, both(tmp_path / "stopped"))) == [expected, expected]
