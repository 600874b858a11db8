"""One worker process, from both ends of its pipe. It can be killed without harm to the others."""

import contextlib
import multiprocessing
import os
import pathlib
import pickle
import shutil
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import jax
import numpy as np

from rcadjax.density.host.calls import Answer, Request
from rcadjax.density.host.pickling import Payload, dumps, portable, require

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
_LOADED = "loaded"


class Died(Exception):
    """The process has gone. The message says how."""


class _WorkerTraceback(Exception):
    """Shown as the cause of an exception that was raised in a worker."""


def _thread_limits(share: int) -> dict[str, str]:
    """At most a worker's share of the cores, and no more than the user has allowed."""
    limits = {}
    for name in _THREAD_VARIABLES:
        theirs = os.environ.get(name) or os.environ.get("OMP_NUM_THREADS", "")  # as BLAS reads them
        first = theirs.split(",")[0].strip()
        limits[name] = str(min(share, int(first) or share) if first.isdigit() else share)
    return limits


def _follow(owner: int, lifeline: Connection, scratch: pathlib.Path) -> None:
    """End with the owner. `getppid` never changes on Windows, and a fork may hold the pipe."""
    with contextlib.suppress(OSError):
        while os.getppid() == owner and not lifeline.poll(0.2):
            pass
    shutil.rmtree(scratch, ignore_errors=True)
    if os.name == "posix":
        os.killpg(0, signal.SIGKILL)
    os._exit(1)


def _serve(
    pipe: Connection, lifeline: Connection, owner: int, counter: pathlib.Path, folder: str | None
) -> None:
    if os.name == "posix":
        os.setsid()  # so that the programs which the model starts can be killed with it
        os.set_inheritable(pipe.fileno(), False)
    multiprocessing.current_process().daemon = False  # the model may have processes of its own
    threading.Thread(target=_follow, args=(owner, lifeline, counter.parent), daemon=True).start()
    sys.path[:] = map(os.path.abspath, sys.path)
    home, done = os.getcwd(), np.asarray(np.memmap(counter, np.int64, "r+"))

    def tick(count: int) -> None:
        done[0] += count

    while True:
        try:
            payload, request = pipe.recv()
        except (EOFError, OSError):
            threading.Event().wait()  # until `_follow` or the owner ends this process
        try:
            if payload is not None:
                os.chdir(home)  # importing the model's module may read files
                jax.config.update("jax_enable_x64", payload.x64)
                model, payload = pickle.loads(payload.model), None
                os.chdir(folder or home)
                pipe.send(_LOADED)
            reply = dumps(model(pickle.loads(request), tick))
        except Exception as error:
            reply = dumps((portable(error), "".join(traceback.format_exception(error))))
        with contextlib.suppress(AttributeError, OSError, ValueError):
            sys.stdout.flush()
        done[0] = 0
        pipe.send_bytes(reply)


class Worker:
    """`counter` is a file through which the process tells how far it is in its share."""

    def __init__(self, threads: int, counter: pathlib.Path, folder: str | None) -> None:
        self._counter = counter
        self._token: str | None = None
        self.loading, self.started = True, 0.0  # when its present evaluation began
        counter.write_bytes(bytes(8))
        self.pipe, theirs = multiprocessing.Pipe()
        lifeline, self._lifeline = multiprocessing.Pipe(duplex=False)  # nothing is ever sent
        context = require("loky.backend").get_context("loky")
        self._process = context.Process(
            target=_serve,
            args=(theirs, lifeline, os.getpid(), counter, folder),
            # JAX would claim most of a GPU's memory in each worker.
            env=_thread_limits(threads) | {"JAX_PLATFORMS": "cpu"},
            daemon=True,
        )
        self._process.start()
        theirs.close()
        lifeline.close()

    @property
    def alive(self) -> bool:
        return self._process.is_alive()

    @property
    def num_done(self) -> int:
        return int(np.fromfile(self._counter, np.int64)[0])

    def begin(self, token: str, payload: Callable[[], Payload], request: Request) -> None:
        self.loading = token != self._token
        with contextlib.suppress(ConnectionError):  # `poll` then finds it dead
            self.pipe.send((payload() if self.loading else None, dumps(request)))
        self._token, self.started = token, time.monotonic()

    def poll(self) -> Answer | None:
        """The answer, if it is ready. Raises what the model raised, or `Died`."""
        alive = self.alive
        try:
            reply: Any = self.pipe.recv() if self.pipe.poll() else None
        except (EOFError, ConnectionError):
            reply, alive = None, False
        if isinstance(reply, Answer):
            return reply
        if reply == _LOADED:
            self.loading, self.started = False, time.monotonic()
        elif reply is not None:
            raise reply[0] from _WorkerTraceback("\n" + reply[1])
        elif not alive:
            raise Died(self._ending())
        return None

    def _ending(self) -> str:
        self._process.join(5)
        code = self._process.exitcode
        if code is None:
            return "it closed its pipe"
        if code >= 0:
            return f"exit code {code}"
        memory = ", as when memory runs out" if code == -9 else ""
        return f"signal {-code}: {signal.strsignal(-code)}{memory}"

    def kill(self) -> None:
        """End the process, and every program that it has started."""
        if self.alive:
            require("loky.backend.utils").kill_process_tree(self._process)
        if os.name == "posix":  # the programs of a dead process are no longer its children
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.join()
        self.pipe.close()
        self._lifeline.close()
