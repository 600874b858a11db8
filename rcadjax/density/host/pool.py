"""Our own worker processes, which know the point that each one is at, and for how long."""

import collections
import dataclasses
import functools
import multiprocessing.connection
import pathlib
import shutil
import tempfile
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from rcadjax.base import warn
from rcadjax.density.host.calls import Answer, Model, Request, Tick, invalid, join
from rcadjax.density.host.evaluators import Remote
from rcadjax.density.host.pickling import Payload, require
from rcadjax.density.host.worker import Died, Worker
from rcadjax.machine import num_cores

_SHARES, _BATCHES = 8, 2  # for each worker: of a plain model's points, and of a vectorized one's
_PARTS = 4  # into which a batch that was lost is split
_LONGEST_WAIT = 0.1  # seconds between looks at the clock and at the processes


@dataclasses.dataclass(frozen=True)
class Options:
    workers: int
    timeout: float | None
    workdir: pathlib.Path | bool


def _stop(workers: dict[int, Worker], scratch: pathlib.Path) -> None:
    while workers:
        workers.popitem()[1].kill()
    shutil.rmtree(scratch, ignore_errors=True)


class Pool:
    """A worker starts in each slot as it is needed. Its successors there keep its folder."""

    def __init__(self, options: Options) -> None:
        self.options, self.lock, self.closing = options, threading.Lock(), False
        self._workers: dict[int, Worker] = {}
        self._folders: dict[int, str] = {}
        self._scratch: pathlib.Path | None = None
        self._stop: Callable[[], object] = lambda: None

    def worker(self, slot: int) -> Worker:
        if self._scratch is None:
            self._scratch = pathlib.Path(tempfile.mkdtemp(prefix="rcadjax-"))
            self._stop = weakref.finalize(self, _stop, self._workers, self._scratch)
        if slot in self._workers and not self._workers[slot].alive:
            self.kill(slot)
        if slot not in self._workers:
            if (workdir := self.options.workdir) and slot not in self._folders:
                parent = self._scratch if workdir is True else workdir
                parent.mkdir(parents=True, exist_ok=True)
                self._folders[slot] = tempfile.mkdtemp(prefix=f"worker-{slot}-", dir=parent)
            threads = max(1, num_cores() // self.options.workers)
            counter = self._scratch / f"done-{slot}"
            self._workers[slot] = Worker(threads, counter, self._folders.get(slot))
        return self._workers[slot]

    def kill(self, slot: int) -> None:
        self._workers.pop(slot).kill()

    def stop(self) -> None:
        self._stop()
        self._scratch, self.closing = None, False
        self._folders.clear()

    def where(self, slot: int) -> str:
        kept = isinstance(self.options.workdir, pathlib.Path)
        return f" Its folder is {self._folders[slot]}." if kept else ""


class OnPool(Remote):
    def __init__(self, model: Model, options: Options) -> None:
        super().__init__(model)
        require("loky")
        self._pool, self._warned = Pool(options), False

    def __reduce__(self) -> tuple[Any, ...]:
        return OnPool, (self.model, self._pool.options)

    def refresh(self) -> None:
        super().refresh()
        self._warned = False

    def __call__(self, request: Request, tick: Tick) -> Answer:
        pool = self._pool
        with pool.lock:
            try:
                job = _Job(pool, self._token, self._payload, self.model.vectorized, request)
                answer = job.run(tick)
            except BaseException:
                pool.closing = True  # its workers are busy with what nobody wants
                raise
            finally:
                if pool.closing:
                    pool.stop()
        if job.first_loss and not request.lenient and not self._warned:
            self._warned = True
            warn(f"{job.first_loss} That point counts as invalid, as will others like it.")
        return answer

    def close(self) -> None:
        """The garbage collector may call this at any time, so it never cuts a job short."""
        self._pool.closing = True
        if self._pool.lock.acquire(blocking=False):
            try:
                self._pool.stop()
            finally:
                self._pool.lock.release()


class _Job:
    """One request, dealt out in shares of rows to whichever worker is free."""

    def __init__(
        self,
        pool: Pool,
        token: str,
        payload: Callable[[], Payload],
        batched: bool,
        request: Request,
    ) -> None:
        self._pool, self._token, self._payload = pool, token, functools.cache(payload)
        self._request, self._batched, self._timeout = request, batched, pool.options.timeout
        count, workers = len(request.points), pool.options.workers
        # With a time limit, each share is one call of the model.
        shares = _BATCHES * workers if batched else count if self._timeout else _SHARES * workers
        self._waiting = collections.deque(np.array_split(np.arange(count), min(count, shares)))
        self._busy: dict[int, tuple[Worker, np.ndarray]] = {}
        self._answers: dict[int, Answer] = {}  # by the first row of each
        self._unexplained = ""  # the death of a worker on a batch, while its point is sought
        self.first_loss = ""

    def run(self, tick: Tick) -> Answer:
        while self._waiting or self._busy:
            self._deal()
            pipes = [worker.pipe for worker, _ in self._busy.values()]
            ready = multiprocessing.connection.wait(pipes, _LONGEST_WAIT)
            for slot, (worker, rows) in list(self._busy.items()):
                if not ready or worker.pipe in ready or self._is_late(worker):
                    self._collect(slot)
                    if slot not in self._busy and rows[0] in self._answers:
                        tick(len(self._answers[rows[0]].values))
        if self._unexplained:
            raise RuntimeError(f"{self._unexplained} None of them did it again on its own.")
        return join([self._answers[row] for row in sorted(self._answers)])

    def _deal(self) -> None:
        free = [slot for slot in range(self._pool.options.workers) if slot not in self._busy]
        # All are started before any is waited for.
        for slot, worker in [(slot, self._pool.worker(slot)) for slot in free]:
            if self._waiting:
                self._busy[slot] = worker, (rows := self._waiting.popleft())
                worker.begin(self._token, self._payload, self._request.part(rows))

    def _is_late(self, worker: Worker) -> bool:
        limit = self._timeout
        return bool(limit and not worker.loading and time.monotonic() - worker.started > limit)

    def _collect(self, slot: int) -> None:
        worker, rows = self._busy[slot]
        try:
            answer = worker.poll()
        except Died as death:
            if worker.loading:
                raise RuntimeError(
                    f"A worker process died while it loaded the model: {death}. Check that the "
                    "model's modules can be imported in a new process, and that there is memory "
                    "for a copy in each."
                ) from None
            return self._lose(slot, f"A worker process died ({death})")
        if answer is not None:
            self._answers[rows[0]] = answer
            del self._busy[slot]
        elif self._is_late(worker):
            self._lose(slot, f"The model took longer than `timeout` ({self._timeout:g} s)")

    def _lose(self, slot: int, what: str) -> None:
        """Replace a worker. Its point is invalid, or else an error."""
        worker, rows = self._busy.pop(slot)
        at = min(worker.num_done, len(rows) - 1)
        self._pool.kill(slot)
        forgiven = self._timeout or self._request.lenient
        if self._batched and len(rows) > 1:
            if not forgiven:
                self._unexplained = f"{what} on the batch {self._request.show(rows)}."
            self._waiting.extendleft(np.array_split(rows, min(len(rows), _PARTS)))
            return
        report = f"{what} at {self._request.show(rows[at])}.{self._pool.where(slot)}"
        if not forgiven:
            raise RuntimeError(
                f"{report} Mend the model there, or keep it away with `bounds`. With "
                "rcadjax.host(..., timeout=seconds), such a point counts as invalid."
            )
        self.first_loss = self.first_loss or report
        self._answers[rows[at]] = invalid(1)
        self._waiting.extend(part for part in (rows[:at], rows[at + 1 :]) if len(part))
