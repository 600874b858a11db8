import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rcadjax.density import indexing
from rcadjax.density.parts import Parts, by_parts, whole
from tests.helpers import normals

FUNCTIONS = {
    "entries": lambda x: jnp.where(jnp.arange(len(x)) == 4, 2.0, jnp.exp(x) * x[::-1]),
    "sums": lambda x: ((x + 3).sum(), (x - 3).max(), (x + 3).min(), (x != 1).all(), (x == 1).any()),
    "a sum within a sum": lambda x: jnp.sum((x - x.mean()) ** 2 * np.arange(len(x))),
    "products": lambda x: (x @ x, normals(3, len(x)) @ x, jnp.outer(x, x)),
    "others": lambda x: (jnp.cumsum(x), x[1:] - x[:-1], jnp.logaddexp(0, x), jnp.sort(x), x > 0),
    "a loop": lambda x: jax.lax.scan(lambda c, v: (c * 0.5 + v, c), 0.0, jax.jit(jnp.sin)(x)),
}


@pytest.mark.parametrize(("size", "count"), [(6, 2), (7, 2), (7, 4)])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_gives_the_same_by_parts(name, size, count):
    function, x = FUNCTIONS[name], normals(4, size)
    parted = jax.jit(jax.vmap(lambda x: whole(by_parts(function, Parts.of(x, size, count)))))
    pairs = map(jax.tree.leaves, (parted(x), jax.jit(jax.vmap(function))(x)))
    for found, expected in zip(*pairs, strict=True):
        assert found.dtype == expected.dtype
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


def test_a_separable_model_never_joins_the_parts():
    def model(x):
        return -0.5 * x @ x + jnp.sum(jnp.where(x > 0, jnp.log1p(x**2), 0))

    def joins(model):
        program = jax.jit(lambda v: by_parts(model, v)).lower(Parts.of(jnp.ones(10), 10, 2))
        return bool(re.search(r"stablehlo.pad.*-> tensor<10xf32>", program.as_text()))

    assert not joins(model) and joins(jnp.cumsum)


def test_the_spare_entry_of_an_odd_vector_spoils_no_derivative():
    def total(scale):
        x = Parts((jnp.full(2, 4.0), jnp.array([4.0, -5.0])), 3)
        return by_parts(lambda x: jnp.sqrt(scale * x).sum(), x)

    assert jax.value_and_grad(total)(1.0) == (6, 3)


@pytest.mark.parametrize("indices", [3, [0], [5, 0, 2], list(range(11, -1, -1))])
def test_a_masked_pass_picks_what_a_gather_does(indices):
    odd = np.array([-np.inf, 1, np.nan, -3, 0, np.inf, *range(6)], np.float32)
    for array in (odd, np.arange(2**32 - 12, 2**32, dtype=np.uint32), odd > 0, normals(12, 3)):
        found = indexing.masked(jnp.asarray(array), jnp.asarray(indices))
        np.testing.assert_array_equal(found, array[indices], strict=True)
