"""The state that a host model's callbacks share with the code that waits for them."""

import contextlib
import threading
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from rcadjax.base import is_eager
from rcadjax.density.positions import Layout
from rcadjax.density.workers import Evaluator


class Channel:
    """Counts evaluations, and carries the model's exception past JAX, which would lose its cause.

    Once there is a failure, the callbacks return NaN at once and the program runs out quickly.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self.num_evaluations = 0
        self.failure: BaseException | None = None
        self._lock = threading.Lock()
        self._watchers = 0

    def evaluate(self, layout: Layout, points: np.ndarray) -> np.ndarray:
        with self._lock:
            values = self.evaluator(layout, points)
            self.num_evaluations += len(points)
        return values

    @contextlib.contextmanager
    def keeping_failure(self) -> Iterator[None]:
        """For the callback's side."""
        try:
            yield
        except BaseException as error:
            if not self._watchers:
                raise  # inside the user's own jit, only JAX can report it
            self.failure = error

    @contextlib.contextmanager
    def reporting_failures(self) -> Iterator[None]:
        """Raise here what the model raises meanwhile. The body must wait for its results."""
        if not is_eager():
            yield
            return
        self._watchers += 1
        try:
            yield
        except KeyboardInterrupt as interrupt:
            # The program may still be running. Work on a device is in order, so this waits for it.
            self.failure = interrupt
            (jnp.zeros(()) + 1).block_until_ready()
            raise
        finally:
            self._watchers -= 1
            failure, self.failure = self.failure, None
        if failure is not None:
            raise failure
