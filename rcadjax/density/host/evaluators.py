"""Where a host model runs: in this process, or on the user's executor. `pool` has the third way."""

import concurrent.futures as futures
import hashlib
import io
import pickle
import types
import uuid
from typing import Any, Self

import numpy as np

from rcadjax.density.host.calls import Answer, Model, Request, Tick, join
from rcadjax.density.host.pickling import dump, dumps, portable, require

# The models that this process holds as an executor's worker, oldest first.
_MODELS: dict[str, Model] = {}
_MODELS_KEPT = 4


class Evaluator:
    """Runs the model in this process."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def __call__(self, request: Request, tick: Tick) -> Answer:
        return self.model(request, tick)

    def running(self, model: Model) -> Self:
        """An evaluator of another model, on the same workers."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), model=model)
        return other

    def refresh(self) -> None:
        """Take up any change to the model."""

    def close(self) -> None:
        """Release what the evaluator owns."""


class Remote(Evaluator):
    """Runs the model in other processes, which know it by a token that changes when it does."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        require("cloudpickle")
        self._name, self._token = uuid.uuid4().bytes, ""

    def refresh(self) -> None:
        hasher = hashlib.sha256(self._name)
        self._pickle(types.SimpleNamespace(write=hasher.update))
        self._token = hasher.hexdigest()

    def _payload(self) -> bytes:
        self._pickle(buffer := io.BytesIO())
        return buffer.getvalue()

    def _pickle(self, file: Any) -> None:
        try:
            dump(self.model, file)
        except Exception as error:
            raise TypeError(
                f"The model cannot be sent to a worker ({error}). Open files, locks and "
                "connections inside the model, or use `workers=1` with no `timeout` or `workdir`."
            ) from error


def _work(_: str, token: str, payload: bytes | None, request: bytes) -> bytes | None:
    """Evaluate a share of the points, or return None to ask for the model."""
    if payload is not None and token not in _MODELS:
        _MODELS[token] = pickle.loads(payload)
        for stale in list(_MODELS)[:-_MODELS_KEPT]:
            _MODELS.pop(stale, None)
    if (model := _MODELS.get(token)) is None:
        return None
    try:
        return dumps(model(pickle.loads(request)))
    except Exception as error:
        if (sent := portable(error)) is not error:
            raise sent from None
        raise


def _gather(pending: list[futures.Future[Any]], sizes: list[int], tick: Tick) -> list[Any]:
    try:
        for future in futures.as_completed(pending):
            if future.result() is not None:
                tick(sizes[pending.index(future)])
        return [future.result() for future in pending]
    except futures.BrokenExecutor as error:
        raise RuntimeError(
            "A worker process died while it loaded or ran the model: it crashed, exited or ran "
            "out of memory. An executor does not say at which point; `workers=2` in its place will."
        ) from error
    finally:
        for future in pending:
            future.cancel()


class OnExecutor(Remote):
    """A worker is sent the model when it reports not having it."""

    def __init__(self, model: Model, executor: futures.Executor) -> None:
        super().__init__(model)
        self._executor, self._threads = executor, isinstance(executor, futures.ThreadPoolExecutor)

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluator, (self.model,)  # the executor stays behind

    def refresh(self) -> None:
        if not self._threads:
            super().refresh()

    def __call__(self, request: Request, tick: Tick) -> Answer:
        count, submit = len(request.points), self._executor.submit
        rows = np.array_split(np.arange(count), min(count, self._num_shares()))
        shares, sizes = list(map(request.part, rows)), list(map(len, rows))
        if self._threads:
            return join(_gather([submit(self.model, share) for share in shares], sizes, tick))

        def attempt(indices: list[int], payload: bytes | None) -> list[int]:
            """Submit these shares, and return the ones whose worker lacked the model."""
            # The fresh argument keeps Dask from answering a repeated task out of its cache.
            pending = [
                submit(_work, uuid.uuid4().hex, self._token, payload, dumps(shares[i]))
                for i in indices
            ]
            found = _gather(pending, [sizes[i] for i in indices], tick)
            results.update(zip(indices, found, strict=True))
            return [i for i in indices if results[i] is None]

        results: dict[int, Any] = {}
        missed = attempt(list(range(len(shares))), None)
        # Offer the model to twice as many tasks each round, so that most never carry it.
        offers = 1
        while missed:
            attempt(missed[:offers], self._payload())
            missed, offers = attempt(missed[offers:], None), 2 * offers
        return join([pickle.loads(results[i]) for i in range(len(shares))])

    def _num_shares(self) -> int:
        """Two shares a worker, where the executor tells how many it has."""
        executor: Any = self._executor
        if hasattr(executor, "_client"):  # Dask
            return 2 * max(1, sum(executor._client.nthreads().values()))
        return 2 * (getattr(executor, "num_workers", 0) or getattr(executor, "_max_workers", 32))
