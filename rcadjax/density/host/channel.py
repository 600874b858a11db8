"""The state that a host model's callbacks share with the code that waits for them."""

import concurrent.futures as futures
import contextlib
import queue
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax.base import T, is_eager, x64_enabled
from rcadjax.density.host.audits import Audit
from rcadjax.density.host.calls import Answer, Model, Request, Tick, ignore
from rcadjax.density.host.evaluators import Evaluator
from rcadjax.density.named import has_labels

_FIRST_AUDIT = 256  # evaluations
_Errand = tuple[Callable[[], Any], futures.Future[Any]]


def _settings() -> tuple[bool, Any]:
    return x64_enabled(), getattr(jax.config, "jax_default_device", None)


class Channel:
    """Counts evaluations, and carries the model's exception past JAX, which would lose its cause.

    Once there is a failure, the callbacks return NaN at once and the program runs out quickly.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        num_evaluations: int = 0,
        log_prior: Callable[[Request], np.ndarray] | None = None,
    ) -> None:
        self.log_prior = log_prior  # added here, so that workers need none of its libraries
        self.evaluator = evaluator
        self.num_evaluations = num_evaluations
        self.failure: BaseException | None = None
        self._lock, self._serving, self._posting = (threading.Lock() for _ in range(3))
        self._watchers = 0
        self._requests: queue.SimpleQueue[_Errand | None] | None = None
        self._caller = threading.local()
        self._origins: tuple[Channel, ...] = ()  # which count this one's evaluations too
        self.tick: Tick = ignore
        self._last: tuple[Request, np.ndarray] | None = None  # a batch, while an audit is due
        self._next_audit = _FIRST_AUDIT

    def __reduce__(self) -> tuple[Any, ...]:
        return Channel, (self.evaluator, self.num_evaluations, self.log_prior)

    def running(self, model: Model) -> "Channel":
        """A channel to another form of the model, on the same workers."""
        other = Channel(self.evaluator.running(model))
        other._origins, other._lock = (self, *self._origins), self._lock
        return other

    def evaluate(self, request: Request) -> Answer:
        x64, device, errors = getattr(self._caller, "settings", (*_settings(), np.geterr()))
        with self._lock, jax.enable_x64(x64), jax.default_device(device), np.errstate(**errors):
            answer = self.evaluator(request, self.tick)
            for channel in (self, *self._origins):
                channel.num_evaluations += len(request.points)
        if self.log_prior is None:
            return answer
        return answer._replace(values=answer.values + self.log_prior(request))

    def note(self, request: Request, values: np.ndarray) -> None:
        """Keep a callback's batch for an audit. `sample` serves its callbacks, and has its own."""
        if self.num_evaluations >= self._next_audit and self._requests is None:
            self._last = request, values

    def audit(self) -> None:
        """Check the batch that was last kept. Audits grow rarer, and so cost next to nothing."""
        last, self._last, vectorized = self._last, None, self.evaluator.model.vectorized
        if last is None or not (vectorized or has_labels(last[0].layout.structure)):
            return
        Audit(lambda request: self.evaluate(request).values, *last, vectorized).check_value()
        self._next_audit = 4 * self.num_evaluations

    @contextlib.contextmanager
    def keeping_settings(self) -> Iterator[None]:
        """On this thread, the model sees the caller's JAX and NumPy settings, not ours.

        NumPy's warnings are the exception, since a search tries absurd points on purpose.
        """
        errors = {kind: "ignore" if way == "warn" else way for kind, way in np.geterr().items()}
        self._caller.settings = *_settings(), errors
        try:
            yield
        finally:
            del self._caller.settings

    def answer(self, work: Callable[[], T]) -> T | None:
        """For the callback's side: do `work`, on any serving thread. None after a failure."""
        if self.failure is not None:
            return None
        reply: futures.Future[T] = futures.Future()
        with self._posting:
            if (requests := self._requests) is not None:
                requests.put((work, reply))
        try:
            return work() if requests is None else reply.result()
        except BaseException as error:
            if not self._watchers:
                raise  # inside the user's own jit, only JAX can report it
            self.failure = self.failure or error
            return None

    def serve(self, program: Callable[[], T]) -> T:
        """Run `program` on a helper thread, and the model that it calls back on this one.

        XLA's threads flush tiny numbers to zero, and may not use a database connection or the like
        that the model opened here.
        """
        requests: queue.SimpleQueue[_Errand | None] = queue.SimpleQueue()
        x64, device = _settings()

        def run() -> T:
            try:
                with jax.enable_x64(x64), jax.default_device(device):
                    return jax.block_until_ready(program())
            finally:
                self._stop_serving(requests)

        with self._serving, self.reporting_failures(), futures.ThreadPoolExecutor(1) as helper:
            self._requests, request = requests, None
            try:
                running = helper.submit(run)
                while (request := requests.get()) is not None:
                    request[1].set_result(request[0]())
            except BaseException as error:  # the model's own, or Ctrl-C
                self.failure = error
                self._stop_serving(requests)
                for waiting in (request, *(requests.get() for _ in range(requests.qsize()))):
                    if waiting is not None and not waiting[1].done():
                        waiting[1].set_result(None)
        return running.result()

    def _stop_serving(self, requests: queue.SimpleQueue[_Errand | None]) -> None:
        with self._posting:
            self._requests = None
            requests.put(None)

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
        self.audit()
