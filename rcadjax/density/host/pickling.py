"""Pickles that another process can read, whatever the script that made them had imported."""

import functools
import importlib
import io
import pickle
import pkgutil
import sys
import traceback
import types
from typing import Any, NamedTuple


class Payload(NamedTuple):
    """A pickled model. Without the caller's `x64`, JAX would round its arrays as it loads them."""

    model: bytes
    x64: bool


def require(name: str) -> types.ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"Worker processes need {name}: install rcadjax with its `host` extra."
        ) from error


def _home(function: Any) -> str | None:
    """The path of a compiled function that has no `__module__`, such as one of SciPy's ufuncs.

    pickle takes the first module that has its name. That may be the script itself, which
    multiprocessing also lists as `__mp_main__`, and which no worker runs.
    """
    if not callable(function) or getattr(function, "__module__", None) is not None:
        return None
    name, script = getattr(function, "__name__", None), sys.modules["__main__"]
    if isinstance(name, str) and vars(script).get(name) is function:
        for path, module in list(sys.modules.items()):
            if module is not script and getattr(module, "__dict__", {}).get(name) is function:
                return f"{path}:{name}"
    return None


@functools.cache
def _pickler() -> Any:
    class Pickler(require("cloudpickle").Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            home = _home(value)
            return (pkgutil.resolve_name, (home,)) if home else super().reducer_override(value)

    return Pickler


def dump(value: Any, file: Any) -> None:
    _pickler()(file, protocol=5).dump(value)


def dumps(value: Any) -> bytes:
    dump(value, buffer := io.BytesIO())
    return buffer.getvalue()


def portable(error: Exception) -> Exception:
    """The exception itself, if another process can rebuild it."""
    try:
        pickle.loads(dumps(error))
    except Exception:
        return RuntimeError("".join(traceback.format_exception(error)))
    return error
