"""What is planned for a GPU, on a machine that has none."""

import types

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rcadjax
from rcadjax.density.lapack import never_batched
from rcadjax.ensemble import backends, devices
from rcadjax.ensemble.job import Job
from tests.helpers import normals, quadratic

MILLION = 10**6


@pytest.fixture
def gpu(monkeypatch):
    """The default device is one of 80 GB, of which JAX takes three quarters."""
    card = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 60 * 10**9})
    real = jax.local_devices
    monkeypatch.setattr(
        jax, "local_devices", lambda backend=None: real(backend=backend) if backend else [card]
    )
    monkeypatch.setattr(jax, "devices", lambda backend=None: real(backend="cpu"))


def job_for(logdensity):
    sampler = rcadjax.rcad_o(logdensity, 1e-3)
    return Job.of(
        0, sampler, lambda key: jax.random.uniform(key, (2,)), jnp.sum, MILLION, 1000, None, None
    )


def solved(x, **options):
    decay = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    return quadratic(diffrax.diffeqsolve(decay, diffrax.Tsit5(), 0, 1, 1e-3, x, x[0], **options).ys)


def scanned(x):
    return quadratic(jax.lax.scan(lambda y, _: (y - 1e-3 * x[0] * y, y), x, length=1000)[1])


MODELS = {
    "diffrax": solved,
    "diffrax, saving": lambda x: solved(x, saveat=diffrax.SaveAt(ts=jnp.linspace(0, 1, 1000))),
    "scan": scanned,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_solver_at_a_million_particles_takes_few_blocks(gpu, name):
    job = job_for(MODELS[name])
    cost, block = job.plan.cost, job.plan.block_for(MILLION)
    assert not cost.calls_back and cost.may_raise == name.startswith("diffrax")
    assert MILLION / block <= 20 and MILLION / job._cuts()[0] <= 20
    assert 4 * cost.width * block < 10**9


def test_a_callback_at_every_evaluation_is_still_planned_as_a_host_model(gpu):
    def model(x):
        return jax.pure_callback(np.sum, x[0], x, vmap_method="sequential")

    for logdensity in (model, lambda x: jax.lax.cond(x[0] > 0, model, quadratic, x)):
        assert job_for(logdensity).plan.cost.calls_back


def test_the_plan_follows_the_device_that_holds_the_particles(gpu, monkeypatch):
    planned, choose = [], backends.for_platform
    monkeypatch.setattr(backends, "for_platform", lambda name: planned.append(name) or choose(name))
    sampler, cpu = rcadjax.rcad_o(quadratic, 0.01), jax.local_devices(backend="cpu")[0]
    rcadjax.run(sampler, rcadjax.init(0, sampler, jax.device_put(normals(4, 2), cpu)), 2)
    assert planned == ["cpu", "cpu"] and devices.platform(None) == "gpu"


@pytest.mark.skipif(jax.__version_info__ >= (0, 12, 1), reason="it needs no guard")
def test_the_guard_of_lapack_follows_the_platform_of_the_program():
    program = jax.jit(jax.vmap(never_batched(jnp.linalg.cholesky))).trace(np.ones((5, 2, 2), "f4"))
    loops = [
        "stablehlo.while" in program.lower(lowering_platforms=(p,)).as_text()
        for p in ("cpu", "tpu")
    ]
    assert loops == [True, False]


def test_a_host_model_with_no_cpu_back_end_is_refused_before_any_work(monkeypatch):
    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return jax.devices()

    monkeypatch.setattr(jax, "local_devices", local_devices)
    model = rcadjax.host(np.sum)
    with pytest.raises(RuntimeError, match="JAX_PLATFORMS=cuda,cpu"):
        rcadjax.sample(0, model, np.zeros(2))
    with pytest.raises(RuntimeError, match="JAX_PLATFORMS=cuda,cpu"):
        rcadjax.init(0, rcadjax.rcad_o(model, 0.1), np.zeros((3, 2)))
    assert model.num_evaluations == 0
