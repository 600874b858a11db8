"""Errors that a JAX model raises as it runs, such as that of a Diffrax solve with too few steps."""

import contextlib
import logging
from collections.abc import Iterator

from rcadjax.base import warn

_LOGGER = logging.getLogger("jax._src.callback")  # which prints a traceback for each
_REMEDY = (
    "Pass `throw=False` to the solver, and return -inf where its `result` is not successful; or "
    "give it more steps, or the parameters `bounds`."
)


@contextlib.contextmanager
def one_message() -> Iterator[None]:
    """Report Equinox's errors once: as an error if one ends the body, or else as a warning."""
    causes: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        error = record.exc_info[1] if record.exc_info else None
        if not type(error).__module__.startswith("equinox"):
            return True
        causes.append(str(error).strip().splitlines()[0])
        return False

    _LOGGER.addFilter(keep)
    try:
        yield
    except Exception as error:
        if causes and causes[-1] in str(error):
            raise type(error)(f'The model failed: "{causes[-1]}" {_REMEDY}') from None
        raise
    finally:
        _LOGGER.removeFilter(keep)
    if causes:
        warn(f'The model failed at far points, which counted as invalid: "{causes[0]}" {_REMEDY}')
