import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rcadjax
from rcadjax.density.pieces import by_pieces
from tests.helpers import normals


def lattice(x, shape):
    x = x.reshape(shape)
    around = sum(jnp.roll(x, shift, axis) for axis in range(x.ndim) for shift in (1, -1))
    return jnp.sum(x * around - x**4)


APART = {
    "a ring": lambda x: jnp.sum((jnp.roll(x, 1) - x) ** 2 / 2 + x**4),
    "two neighbours": lambda x: jnp.mean(jnp.roll(x, 5) * jnp.roll(x, -2) * np.arange(len(x))),
    "a torus": functools.partial(lattice, shape=(9, 9)),
    "fixed ends": lambda x: jnp.sum(jnp.diff(jnp.pad(x, (1, 2), constant_values=3.0)) ** 2),
    "a frame": lambda x: jnp.diff(
        jnp.pad(x.reshape(9, 9), ((0, 1), (2, 0)))[1:, :-3], axis=0
    ).max(),
    "a choice": lambda x: jnp.where(jnp.append(x[3:], x[:3]) > 0, x, 2).sum(),
}
WHOLE = {
    "too many": functools.partial(lattice, shape=(3, 3, 3, 3)),
    "a product": lambda x: jnp.roll(x, 1) @ x,
    "rows": lambda x: jnp.prod(jnp.roll(x.reshape(9, 9), 1, 1).sum(0)[:3]),
    "strides": lambda x: jnp.roll(x, 1)[::2].sum() + jnp.roll(x, 1)[4:4].sum(),
    "a column": lambda x: (jnp.roll(x.reshape(9, 9), 1, 0) * x[:9, None]).sum(),
    "gaps": lambda x: jax.lax.pad(x, np.float32(1), [(-1, 2, 1)]).sum(),
    "one entry": lambda x: jnp.roll(x, 1)[0],
    "a loop": lambda x: jax.lax.scan(lambda c, v: (c / 2 + v, None), 0.0, jnp.roll(x, 1))[0],
}


@pytest.mark.parametrize("name", APART | WHOLE)
def test_a_function_gives_the_same_by_pieces(name):
    function, x = (APART | WHOLE)[name], normals(3, 81)
    program = jax.jit(jax.vmap(functools.partial(by_pieces, function)))
    np.testing.assert_allclose(program(x), jax.jit(jax.vmap(function))(x), rtol=1e-5, atol=1e-5)
    text = program.lower(x).as_text()
    assert name in WHOLE or not ("concatenate" in text or "stablehlo.pad" in text)


def test_a_run_on_cpu_never_joins_a_rolled_ring():
    sampler = rcadjax.rcad_o(lambda x: -APART["a ring"](x), 0.001, noise="binary")
    ensemble = rcadjax.init(0, sampler, normals(5, 37))
    text = jax.jit(lambda e: rcadjax.run(sampler, e, 3)).lower(ensemble).as_text()
    assert not [line for line in text.splitlines() if "concatenate" in line and "x36xf32" in line]
