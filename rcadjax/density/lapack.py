"""A way round a deadlock in the linear algebra of older JAX releases on CPU.

A batched LAPACK call waits on a thread pool in which it is itself running, so two at once can wait
for ever. That happens in JAX 0.10.1, and not in 0.12.1.
"""

import functools
from typing import cast

import jax
from jax import lax
from jax.custom_batching import sequential_vmap

from rcadjax import loops
from rcadjax.base import AnyArray, Function, PyTree, is_traced


def never_batched(function: Function) -> Function:
    """Where the deadlock could arise, make vmap of `function` a loop."""

    @functools.wraps(function)
    def guarded(*arrays: AnyArray) -> PyTree:
        if not is_traced(arrays[0]) or jax.__version_info__ >= (0, 12, 1):
            return function(*arrays)
        looped = sequential_vmap(lambda *a: function(*a))
        return lax.platform_dependent(*loops.varying(arrays), cpu=looped, default=function)

    return cast(Function, guarded)
