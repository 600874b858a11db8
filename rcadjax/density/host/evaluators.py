"""Where a host model runs: in this process, in a pool of its own, or on the user's executor."""

import concurrent.futures as futures
import dataclasses
import hashlib
import importlib
import io
import os
import pickle
import threading
import time
import traceback
import types
import uuid
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rcadjax.base import LogDensity
from rcadjax.density.device import as_scalar, forgiving
from rcadjax.density.positions import Layout
from rcadjax.machine import num_cores

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
# The models that this process holds as a worker, oldest first.
_MODELS: dict[str, "Model"] = {}
_MODELS_KEPT = 4


def _require(name: str) -> types.ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"Worker processes need {name}: install rcadjax with its `host` extra."
        ) from error


@dataclasses.dataclass(frozen=True)
class Model:
    """The user's function, evaluated at the rows of a matrix."""

    function: LogDensity
    vectorized: bool

    def __call__(self, layout: Layout, points: np.ndarray, lenient: bool = False) -> np.ndarray:
        """If `lenient`, a point at which the model raises gets NaN."""
        evaluate = self._batch if self.vectorized else self._each
        if not lenient:
            return evaluate(layout, points)
        parts = [points] if self.vectorized else points[:, None]
        return np.concatenate([forgiving(lambda x: evaluate(layout, x), part) for part in parts])

    def _each(self, layout: Layout, points: np.ndarray) -> np.ndarray:
        values = np.empty(len(points))
        leaves = jax.tree.leaves(layout.unflatten(points.copy()))
        for i in range(len(points)):
            try:
                value = self.function(layout.structure.unflatten([leaf[i, ...] for leaf in leaves]))
                values[i] = value if isinstance(value, float) else as_scalar(value, "logdensity")
            except Exception as error:
                error.add_note(f"The model failed at {_show(layout, points[i])}")
                raise
        return values

    def _batch(self, layout: Layout, points: np.ndarray) -> np.ndarray:
        try:
            values = self.function(layout.unflatten(points.copy()))
        except Exception as error:
            error.add_note(f"The model failed at {_show(layout, self._culprit(layout, points))}")
            raise
        if isinstance(values, tuple) or np.shape(values) not in ((len(points),), (len(points), 1)):
            shown = "a tuple" if isinstance(values, tuple) else f"shape {np.shape(values)}"
            raise ValueError(
                f"With `vectorized=True`, `logdensity` must return shape ({len(points)},) for "
                f"{len(points)} positions, not {shown}. Sum over every axis but the first."
            )
        return np.asarray(values, np.float64).ravel()

    def _culprit(self, layout: Layout, points: np.ndarray) -> np.ndarray:
        """Narrow a failing batch by halves, as far as one half fails on its own."""
        for half in np.array_split(points, 2) if len(points) > 1 else ():
            try:
                self.function(layout.unflatten(half.copy()))
            except Exception:
                return self._culprit(layout, half)
        return points[0] if len(points) == 1 else points


def _show(layout: Layout, point: np.ndarray) -> str:
    with np.printoptions(floatmode="unique"):
        return repr(layout.unflatten(point))


class Evaluator:
    """Runs the model in this process."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def __call__(self, layout: Layout, points: np.ndarray, lenient: bool) -> np.ndarray:
        return self.model(layout, points, lenient)

    def refresh(self) -> None:
        """Take up any change to the model."""

    def close(self) -> None:
        """Release what the evaluator owns."""


def _install(token: str, payload: bytes) -> None:
    if token not in _MODELS:
        _MODELS[token] = pickle.loads(payload)
        for stale in list(_MODELS)[:-_MODELS_KEPT]:
            _MODELS.pop(stale, None)


def _start_worker(token: str, payload: bytes, owner: int) -> None:
    def follow_owner() -> None:
        while os.getppid() == owner:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=follow_owner, daemon=True).start()
    _install(token, payload)


def _work(
    _: str, token: str, payload: bytes | None, layout: bytes, points: np.ndarray, lenient: bool
) -> Any:
    """Evaluate a share of the points, or return None to ask for the model."""
    if payload is not None:
        _install(token, payload)
    model = _MODELS.get(token)
    if model is None:
        return None
    try:
        return model(pickle.loads(layout), points, lenient)
    except Exception as error:
        try:
            pickle.loads(_require("cloudpickle").dumps(error))
        except Exception:
            # An exception that cannot be rebuilt would break the pool on its way back.
            raise RuntimeError("".join(traceback.format_exception(error))) from None
        raise


def _gather(pending: list[futures.Future[Any]]) -> list[Any]:
    try:
        for future in futures.as_completed(pending):
            future.result()
        return [future.result() for future in pending]
    except futures.BrokenExecutor as error:
        raise RuntimeError(
            "A worker process died while it loaded or ran the model: it crashed, exited or ran "
            "out of memory. Run with `workers=1` to see why."
        ) from error
    finally:
        for future in pending:
            future.cancel()


class OnExecutor(Evaluator):
    """Runs the model on an executor. A worker is sent the model when it reports not having it."""

    def __init__(self, model: Model, executor: futures.Executor | None) -> None:
        super().__init__(model)
        self._executor, self._name = executor, uuid.uuid4().bytes
        self._token = ""  # names the model in the workers, and changes when it does
        self._dumps: Callable[[Any], bytes] = _require("cloudpickle").dumps

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluator, (self.model,)  # the executor stays behind

    def refresh(self) -> None:
        if not isinstance(self._executor, futures.ThreadPoolExecutor):
            hasher = hashlib.sha256(self._name)
            self._pickle(types.SimpleNamespace(write=hasher.update))
            self._token = hasher.hexdigest()

    def __call__(self, layout: Layout, points: np.ndarray, lenient: bool) -> np.ndarray:
        executor = self._running()
        shares = np.array_split(points, min(len(points), self._num_shares()))
        if isinstance(executor, futures.ThreadPoolExecutor):
            tasks = [executor.submit(self.model, layout, share, lenient) for share in shares]
            return np.concatenate(_gather(tasks))
        sent = self._dumps(layout)

        def attempt(indices: list[int], payload: bytes | None) -> list[int]:
            """Submit these shares, and return the ones whose worker lacked the model."""
            # The fresh argument keeps Dask from answering a repeated task out of its cache.
            pending = [
                executor.submit(
                    _work, uuid.uuid4().hex, self._token, payload, sent, shares[i], lenient
                )
                for i in indices
            ]
            results.update(zip(indices, _gather(pending), strict=True))
            return [i for i in indices if results[i] is None]

        results: dict[int, Any] = {}
        missed = attempt(list(range(len(shares))), None)
        # Offer the model to twice as many tasks each round, so that most never carry it.
        offers = 1
        while missed:
            attempt(missed[:offers], self._payload())
            missed, offers = attempt(missed[offers:], None), 2 * offers
        return np.concatenate([results[i] for i in range(len(shares))])

    def _payload(self) -> bytes:
        self._pickle(buffer := io.BytesIO())
        return buffer.getvalue()

    def _pickle(self, file: Any) -> None:
        try:
            _require("cloudpickle").dump(self.model, file, protocol=5)
        except Exception as error:
            raise TypeError(
                f"The model cannot be sent to a worker ({error}). Open files, locks and "
                "connections inside the model, or use `workers=1`."
            ) from error

    def _running(self) -> futures.Executor:
        assert self._executor is not None
        return self._executor

    def _num_shares(self) -> int:
        """Two shares a worker, where the executor tells how many it has."""
        executor: Any = self._executor
        if hasattr(executor, "_client"):  # Dask
            return 2 * max(1, sum(executor._client.nthreads().values()))
        return 2 * (getattr(executor, "num_workers", 0) or getattr(executor, "_max_workers", 32))


class OnPool(OnExecutor):
    """Runs the model on a loky pool, whose workers receive it as they start."""

    def __init__(self, model: Model, workers: int) -> None:
        super().__init__(model, None)
        self._loky = _require("loky")
        self._workers = workers
        self._stop: Callable[[], object] = lambda: None

    def __reduce__(self) -> tuple[Any, ...]:
        return OnPool, (self.model, self._workers)

    def __call__(self, layout: Layout, points: np.ndarray, lenient: bool) -> np.ndarray:
        try:
            return super().__call__(layout, points, lenient)
        except BaseException:
            self.close()  # the pool is broken, or busy with work that nobody wants
            raise

    def close(self) -> None:
        self._stop()
        self._executor = None

    def _running(self) -> futures.Executor:
        if self._executor is None:
            threads = str(max(1, num_cores() // self._workers))
            self._executor = pool = self._loky.ProcessPoolExecutor(
                self._workers,
                initializer=_start_worker,
                initargs=(self._token, self._payload(), os.getpid()),
                env=dict.fromkeys(_THREAD_VARIABLES, threads),
            )
            self._stop = weakref.finalize(self, pool.shutdown, kill_workers=True)
        return self._executor


def make_evaluator(
    function: LogDensity, vectorized: bool, workers: int, executor: futures.Executor | None
) -> Evaluator:
    model = Model(function, vectorized)
    if executor is not None:
        return OnExecutor(model, executor)
    return OnPool(model, workers) if workers > 1 else Evaluator(model)
