import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rcadjax
from tests.helpers import (
    ROOT,
    SIX,
    evolve,
    finish,
    finish_all,
    free_address,
    normals,
    quadratic,
    start_python,
)


@pytest.mark.study
def test_one_and_four_devices_agree():
    assert finish(start_python(ROOT / "tests/ensemble/four_devices.py")).strip() == "agreed"


@pytest.mark.study
def test_one_and_two_processes_agree():
    command = [ROOT / "examples/multi_host.py", "--particles", 1003, "--steps", 20]
    command += ["--coordinator", free_address(), "--processes", 2]
    outputs = finish_all([start_python(*command, "--index", i) for i in range(2)])
    found = {line.split()[0]: float(line.split()[1]) for line in outputs[0].splitlines()[-4:]}

    sampler = rcadjax.rcad_u(rcadjax.targets.gaussian(10).logdensity, 0.01)
    alone = rcadjax.estimate(
        0, sampler, lambda key: 0.5 + jax.random.normal(key, (10,)), lambda x: x[0] ** 2, 1003, 20
    )
    expected = {
        "devices": 2,
        "mean": float(alone.mean),
        "standard_error": float(alone.standard_error),
        "last_particle": float(evolve(sampler, np.zeros((1001, 10)), 20).position[-1, 0]),
    }
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("noise", ["gaussian", "binary"])
@pytest.mark.parametrize("name", [*SIX, "svrg_u", "spsa_o"])
@pytest.mark.study
def test_lowers_for_cuda_and_tpu(name, noise):
    matrix = normals(6, 6)
    sampler = getattr(rcadjax, name)(lambda x: quadratic(matrix @ x), 0.001, noise=noise)

    def program(x):
        return rcadjax.run(sampler, rcadjax.init(0, sampler, x), 10, jnp.sum, 5)[1]

    with jax.enable_x64(name == "rcad_u"):  # even with x64 on, float32 work stays float32
        sampler = jax.tree.map(np.float32, sampler)
        shape = jax.ShapeDtypeStruct((10**5, 6), np.float32)
        text = jax.export.export(jax.jit(program), platforms=["cuda", "tpu"])(shape).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"xf64>|custom_call|stablehlo\.(send|recv|outfeed)", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
