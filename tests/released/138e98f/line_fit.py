"""A closure over data, every argument of `sample`, and all that its result holds."""

import jax
import jax.numpy as jnp
import numpy as np
from rcadjax import init, load, run, sample

x = np.linspace(-1, 1, 41)
y = 2 * x + 1


def posterior(x, y, noise):
    def logdensity(p):
        return -0.5 * jnp.sum((y - p["slope"] * x - p["level"]) ** 2) / noise**2

    return logdensity


start = {"slope": 1, "level": 0.5}
rough = np.random.default_rng(0).uniform(0.5, 3, (2, 100))
arguments = jax.random.PRNGKey(1), posterior(x, y, 0.5), start, 256, 4, {"slope": (-5, None)}
options = {
    "surrogate": posterior(x, y, 0.6),
    "initial_ensemble": {"slope": rough[0], "level": rough[1]},
    "max_evaluations": 10**8,
    "devices": jax.devices()[:1],
}
result = sample(*arguments, 0.05, "auto", "run", False, **options)

assert result.converged and not result.message
assert result.draws["slope"].shape == (256, 4)
assert abs(result.draws["slope"].mean() - 2) < 0.03
assert abs(result.draws["level"].std() / (0.5 / 41**0.5) - 1) < 0.15
assert abs(result.bias["level"]) < 0.05
assert 0 < result.num_warmup_evaluations <= result.num_evaluations
assert (result.num_divergences, result.num_invalid, result.invalid_position) == (0, 0, None)
assert "slope" in str(result.summary())

for again in (load("run"), sample(*arguments, 0.05, "auto", "run", False, **options)):
    assert np.array_equal(again.draws["level"], result.draws["level"])

ensemble, trace = run(result.sampler, init(2, result.sampler, result.positions), 50, lambda p: p)
assert abs(trace["level"].mean() - 1) < 0.02
