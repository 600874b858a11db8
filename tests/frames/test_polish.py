import dataclasses

import jax
import numpy as np
import pytest

from rcadjax.frames.flow import Autoregressive
from rcadjax.frames.memory import Memory
from rcadjax.frames.polish import polish
from rcadjax.frames.warp import Warp
from tests.helpers import normals

F32 = np.dtype(np.float32)


def neck(slope):
    """y2 lies within about exp(2 y1) of slope y0."""
    flow = Autoregressive.identity(np.arange(3), F32, np.random.default_rng(0))
    flow.ridge[1, 2], flow.log_scale[2, 2] = slope, 2
    return dataclasses.replace(Warp.identity(3, F32, dense=False), flow=flow)


@pytest.mark.slow
def test_a_misplaced_ridge_is_put_right_far_beyond_the_data():
    true, rough = neck(1.0), neck(0.98)
    density, draw, z = jax.jit(Warp.log_density), jax.jit(Warp.forward), normals(4096, 3)
    points, particles = draw(rough, z)[0], draw(true, z)[0][:256]
    memory = Memory.empty(256, 3, F32).add(points, density(true, points) + 7)
    polished = jax.jit(polish)(rough, memory, particles, density(true, particles) + 7)
    deep = draw(true, np.where([False, True, False], -4, z))[0]
    before, after = (
        np.median(np.abs(density(warp, deep) - density(true, deep))) for warp in (rough, polished)
    )
    assert before > 100
    assert after < 1
