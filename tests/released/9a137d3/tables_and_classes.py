"""Starts from pandas and dataclasses, with `args`, `aux`, angles and a fixed parameter."""

import dataclasses
import pickle

import pandas as pd
import numpy as np
import scipy.optimize
import rcadjax


def with_labels(p, centre):
    residual = p - centre  # the labels are in one order
    return -0.5 * (residual**2).sum(), {"total": p["a"] + p.b + p[0] * 0}


centre = pd.Series({"a": -5.0, "b": 5.0})
result = rcadjax.sample(
    0,
    rcadjax.host(with_labels),
    0 * centre,
    256,
    bounds=scipy.optimize.Bounds([-20, -20], [20, 20]),
    tolerance=0.1,
    num_starts=1,
    args=(centre,),
    has_aux=True,
)
assert result.converged
assert np.allclose(result.summary()["mean"], [-5, 5], atol=0.3)
assert np.allclose(result.aux["total"], result.draws["a"] + result.draws["b"])
assert np.allclose([result.best["a"], result.best_logdensity], [-5, 0], atol=0.01)
assert abs(result.log_evidence - np.log(2 * np.pi)) < 4 * result.log_evidence_error
assert result.logdensity.shape == (256, 1)
assert np.array_equal(pickle.loads(pickle.dumps(result)).draws["a"], result.draws["a"])


@dataclasses.dataclass
class Wave:
    strength: float
    phase: float

    def fit(self):
        return self.strength * np.cos(self.phase - 1)


result = rcadjax.sample(
    0,
    rcadjax.host(lambda wave: wave.fit(), vectorized=True),
    Wave(100, 3.0),
    bounds={"strength": (100, 100), "phase": (0, 2 * np.pi)},
    periodic=["phase"],
)
assert result.converged and (result.draws.strength == 100).all()
assert abs(result.draws.phase.mean() - 1) < 0.02 and abs(result.draws.phase.std() - 0.1) < 0.01
assert result.plot().axes
assert result.to_arviz(chains=4).posterior["phase"].shape == (4, 250)
