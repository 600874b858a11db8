"""`fit` and `run` inside the caller's own jit and vmap."""

import copy

import jax
import jax.numpy as jnp
import rcadjax


def one(key, centre):
    return rcadjax.fit(key, lambda x: -2 * (x - centre) ** 2, 0.0, 300, (-10, 30), num_rounds=4)


centres = jnp.array([-1.0, 3.0])
fits = jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0)), centres)
assert fits.converged.all() and fits.num_evaluations[0] > 300
assert jnp.allclose(fits.positions.mean(1), centres, atol=0.12)
assert jnp.allclose(fits.log_evidence, jnp.log(jnp.pi / 2) / 2, atol=0.05)

sampler = rcadjax.rcad_o(lambda x: -0.5 * jnp.sum((x - centres) ** 2), 0.05)
advance = jax.jit(
    lambda ensemble: rcadjax.run(sampler, ensemble, 200)[0],
    compiler_options=rcadjax.compiler_options(),
)
ensemble = advance(copy.deepcopy(rcadjax.init(0, sampler, jnp.zeros((1000, 2)))))
assert jnp.allclose(ensemble.position.mean(0), centres, atol=0.15)

# The first particles alone go on as they do among the rest.
few = jax.tree.map(lambda leaf: leaf[:10] if leaf.ndim else leaf, ensemble)
alone, among = (rcadjax.run(sampler, e, 5)[0].position for e in (few, ensemble))
assert jnp.allclose(alone, among[:10], atol=1e-3)
