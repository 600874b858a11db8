"""The programs that `sample` compiles, recorded from a run on the CPU.

Import this before rcadjax, whose jitted functions are made when it is imported.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.extend.core

TRACES: dict[str, Any] = {}  # the first jaxpr of each program
_jit = jax.jit


class _Recorded:
    def __init__(self, function: Callable[..., Any], jitted: Any) -> None:
        self.name, self.jitted = function.__qualname__.strip("_"), jitted
        self.name = f"{function.__module__.rpartition('.')[2]}.{self.name}"

    def __getattr__(self, name: str) -> Any:
        return getattr(self.jitted, name)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        leaves = jax.tree.leaves((arguments, options))
        if self.name not in TRACES and not any(isinstance(x, jax.core.Tracer) for x in leaves):
            TRACES[self.name] = self.jitted.trace(*arguments, **options).jaxpr
        return self.jitted(*arguments, **options)


def _recording_jit(function: Any = None, /, **options: Any) -> Any:
    if function is None:
        return functools.partial(_recording_jit, **options)
    jitted, module = _jit(function, **options), getattr(function, "__module__", "")
    ours = module.startswith("rcadjax.posterior")
    return _Recorded(function, jitted) if ours else jitted


def recording() -> Any:
    return mock.patch.object(jax, "jit", _recording_jit)


with recording():
    importlib.import_module("rcadjax")
