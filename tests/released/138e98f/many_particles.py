"""One particle, an ensemble and `estimate`, against the library's own exact answers."""

import rcadjax
import jax
import jax.numpy as jnp
from rcadjax import targets, theory

target = targets.gaussian(4, precision=2.0)
sampler = rcadjax.rcad_u(target.logdensity, 0.05)
exact = theory.stationary_variance("rcad_u", 4, 0.05, precision=2.0, gamma=1.0)
assert theory.critical_step_size("rcad_u", 4, precision=2.0) > 0.05

state, info = sampler.step(jax.random.key(1), sampler.init([0, 0, 0, 0], jax.random.key(0)))
assert state.position.shape == info.flux.shape == (4,) and not info.diverged

ensemble = rcadjax.init(0, sampler, jnp.zeros((4000, 4)), devices=jax.devices())
ensemble, trace = rcadjax.run(sampler, ensemble, 400, jnp.square, 200, donate=True)
assert abs(trace[-1].mean() - exact) < 0.025
assert ensemble.step == 400 and ensemble.num_particles == 4000
assert ensemble.velocity.shape == (4000, 4) and not ensemble.diverged.any()

mean, error, diverged = rcadjax.estimate(
    0,
    sampler,
    draw_initial=lambda key: jax.random.normal(key, (4,)),
    observe=lambda x: jnp.mean(x**2),
    num_particles=1e4,
    num_steps=400,
    devices=None,
    progress=False,
)
assert abs(mean - exact) < 4 * error and diverged == 0
