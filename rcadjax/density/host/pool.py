"""Our own workers: deal out the points, and find the one that crashes a worker or hangs it."""

import dataclasses
import functools
import pathlib
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from rcadjax.base import warn
from rcadjax.density.host.calls import Answer, Model, Request, Tick, invalid, join
from rcadjax.density.host.evaluators import Remote
from rcadjax.density.host.executors import Executor
from rcadjax.density.host.pickling import Payload, require
from rcadjax.density.host.worker import Lost, Worker
from rcadjax.machine import num_cores

_SHARES, _BATCHES = 8, 2  # for each worker: of a plain model's points, and of a vectorized one's
_SHORTEST_SHARE = 0.03  # seconds, since it takes a millisecond or two to hand one over
_PARTS = 4  # into which a batch that was lost is split


@dataclasses.dataclass(frozen=True)
class Options:
    workers: int
    timeout: float | None
    workdir: pathlib.Path | bool


class OnPool(Remote):
    def __init__(self, model: Model, options: Options) -> None:
        super().__init__(model)
        require("loky")
        self.options, self._warned = options, False
        self._seconds = np.inf  # for each point of the last request
        self._workers: list[Worker] = []  # shared with other forms of the model
        self._busy, self._closing = threading.Lock(), threading.Event()

    def __reduce__(self) -> tuple[Any, ...]:
        return OnPool, (self.model, self.options)

    def refresh(self) -> None:
        super().refresh()
        self._warned = False

    def __call__(self, request: Request, tick: Tick) -> Answer:
        try:
            return self._deal_out(request, tick)
        finally:
            if self._closing.is_set():
                self.close()

    def _deal_out(self, request: Request, tick: Tick) -> Answer:
        count, (workers, timeout, workdir) = len(request.points), dataclasses.astuple(self.options)
        began, worth = time.monotonic(), min(count * self._seconds / _SHORTEST_SHARE, _SHARES)
        # Shares for each worker. With a time limit, each is one call of the model.
        each = _BATCHES if self.model.vectorized else count if timeout else int(max(worth, 1))
        shares = np.array_split(np.arange(count), min(count, each * workers))
        idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        pickled, pickling = functools.cache(self._payload), threading.Lock()
        answers, losses = {}, list[str]()

        def payload() -> Payload:
            with pickling:
                return pickled()

        def work(rows: np.ndarray) -> Answer:
            worker = idle.get()
            try:
                return self._answer(worker, payload, request.part(rows), losses)
            finally:
                idle.put(worker)

        with self._busy, ThreadPoolExecutor(workers) as threads:
            while len(self._workers) < workers:
                self._workers.append(Worker(max(1, num_cores() // workers), workdir))
            for worker in self._workers:
                idle.put(worker)
            try:
                for number, answer in Executor(threads).results(work, dict(enumerate(shares))):
                    answers[number] = answer
                    tick(len(answer.values))
            except BaseException:
                self._stop()  # the workers are busy with what nobody wants
                raise
        self._seconds = (time.monotonic() - began) / count
        if losses and not request.lenient and not self._warned:
            self._warned = True
            warn(f"{losses[0]} That point counts as invalid, as will others like it.")
        return join([answers[number] for number in range(len(shares))])

    def _answer(
        self, worker: Worker, payload: Callable[[], Payload], request: Request, losses: list[str]
    ) -> Answer:
        """A point that loses its worker is invalid and noted in `losses`, or else an error."""
        try:
            return worker.evaluate(self._token, payload, request, self.options.timeout)
        except Lost as loss:
            cause, rows = str(loss), np.arange(len(request.points))

        def again(*parts: np.ndarray) -> list[Answer]:
            return [self._answer(worker, payload, request.part(p), losses) for p in parts if len(p)]

        forgiven = self.options.timeout or request.lenient
        if self.model.vectorized and len(rows) > 1:
            answer = join(again(*np.array_split(rows, _PARTS)))
            if forgiven:
                return answer
            raise RuntimeError(
                f"{cause} on the batch {request.show()}. None of them did it again on its own."
            )
        at, kept = min(worker.num_done, len(rows) - 1), self.options.workdir not in (True, False)
        report = f"{cause} at {request.show(at)}." + f" Its folder is {worker.folder}." * kept
        if not forgiven:
            raise RuntimeError(
                f"{report} Mend the model there, or keep it away with `bounds`. With "
                "rcadjax.host(..., timeout=seconds), such a point counts as invalid."
            )
        losses.append(report)
        return join([*again(rows[:at]), invalid(1), *again(rows[at + 1 :])])

    def _stop(self) -> None:
        while self._workers:
            self._workers.pop().close()

    def close(self) -> None:
        """The garbage collector may call this at any time, so it never cuts a job short."""
        self._closing.set()
        if self._busy.acquire(blocking=False):
            try:
                self._closing.clear()
                self._stop()
            finally:
                self._busy.release()
