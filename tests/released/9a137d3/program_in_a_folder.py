"""A model that writes a file of a fixed name, in workers with a time limit."""

import pathlib
from scipy.special import gammaln
import numpy as np
import rcadjax


def simulate(x):
    pathlib.Path("out.txt").write_text(repr(float(gammaln(1) - (x - 3) ** 2 / 2)))
    return float(pathlib.Path("out.txt").read_text())


with rcadjax.host(simulate, workers=2, timeout=60, workdir="runs") as model:
    state = rcadjax.init(0, rcadjax.rcad_o(model, 0.1), np.zeros(4)).state
assert np.allclose(state.memory, -3, atol=1e-3)
assert list(pathlib.Path("runs").glob("*/out.txt"))
