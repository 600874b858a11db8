"""A jit that keeps only the programs that were most recently used.

JAX keeps every program of a jitted function for as long as that function lives. Each takes about a
megabyte and dozens of memory maps, and a loop over data sets of different lengths never stops
making new ones.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

_KEPT = 128  # a call of `sample` needs a few for its model, and up to some dozens for its dimension


@functools.lru_cache(maxsize=_KEPT)
def _jitted(function: Callable[..., Any], *key: Any) -> Any:
    """A function object of its own, so that JAX's caches let go of its programs along with it."""
    static, donated, options, _ = key
    own = functools.wraps(function)(lambda *arguments: function(*arguments))
    return jax.jit(
        own, static_argnums=static, donate_argnums=donated, compiler_options=dict(options) or None
    )


def _signature(argument: Any) -> Any:
    """A model's operations are part of the structure of the pytree that holds it."""
    leaves, structure = jax.tree.flatten(argument)
    return structure, tuple(getattr(leaf, "shape", ()) for leaf in leaves)


class jit:
    """As `jax.jit`, with positional arguments only."""

    def __init__(
        self,
        function: Callable[..., Any],
        static: tuple[int, ...] = (),
        donated: tuple[int, ...] = (),
        options: tuple[tuple[str, Any], ...] = (),
    ) -> None:
        self._function, self._static, self._settings = function, static, (static, donated, options)

    def _for(self, arguments: tuple[Any, ...]) -> Any:
        key = (a if i in self._static else _signature(a) for i, a in enumerate(arguments))
        return _jitted(self._function, *self._settings, tuple(key))

    def __call__(self, *arguments: Any) -> Any:
        return self._for(arguments)(*arguments)

    def lower(self, *arguments: Any) -> Any:
        return self._for(arguments).lower(*arguments)
