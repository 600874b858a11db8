"""Where a host model runs: in this process, or on the user's executor. `pool` has the third way."""

import functools
import hashlib
import io
import pickle
import types
import uuid
from collections.abc import Callable, Iterable
from typing import Any, Self

import jax
import numpy as np

from rcadjax.base import x64_enabled
from rcadjax.density.host.calls import Answer, Model, Request, Tick, ignore, join
from rcadjax.density.host.executors import Executor
from rcadjax.density.host.pickling import Payload, dump, dumps, portable, require

# The models that this process holds as an executor's worker, oldest first, each with its x64.
_MODELS: dict[str, tuple[bool, Model]] = {}
_MODELS_KEPT = 4
_MOST_TASKS, _VECTORIZED_CHUNK = 256, 32  # for one batch of points; the fewest points in a task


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
        self._name, self._token, self._x64 = uuid.uuid4().bytes, "", x64_enabled()

    def refresh(self) -> None:
        self._x64 = x64_enabled()
        hasher = hashlib.sha256(self._name + bytes([self._x64]))
        self._pickle(types.SimpleNamespace(write=hasher.update))
        self._token = hasher.hexdigest()

    def _payload(self) -> Payload:
        self._pickle(buffer := io.BytesIO())
        return Payload(buffer.getvalue(), self._x64)

    def _pickle(self, file: Any) -> None:
        try:
            dump(self.model, file)
        except Exception as error:
            raise TypeError(
                f"The model cannot be sent to a worker ({error}). Open files, locks and "
                "connections inside the model, or use `workers=1` with no `timeout` or `workdir`."
            ) from error


def _with_x64(x64: bool, model: Model, request: Request, tick: Tick = ignore) -> Answer:
    """The caller's setting, which another process or thread does not share."""
    with jax.enable_x64(x64):
        return model(request, tick)


def load(token: str, payload: Payload, kept: int = _MODELS_KEPT) -> None:
    """In a worker: hold this model from now on, and no more than `kept` in all."""
    if token not in _MODELS:
        with jax.enable_x64(payload.x64):
            _MODELS[token] = payload.x64, pickle.loads(payload.model)
        for stale in list(_MODELS)[:-kept]:
            _MODELS.pop(stale, None)


def evaluate(token: str, request: bytes, tick: Tick = ignore) -> bytes | None:
    """In a worker: the pickled answer, or None to ask for the model."""
    if (held := _MODELS.get(token)) is None:
        return None
    try:
        return dumps(_with_x64(*held, pickle.loads(request), tick))
    except Exception as error:
        if (sent := portable(error)) is not error:
            raise sent from None
        raise


def _work(task: tuple[str, str, Payload | None, bytes]) -> bytes | None:
    _, token, payload, request = task
    if payload is not None:
        load(token, payload)
    return evaluate(token, request)


class OnExecutor(Remote):
    """A worker is sent the model when it reports not having it."""

    def __init__(self, model: Model, executor: Any) -> None:
        super().__init__(model)
        self._executor = Executor(executor)

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluator, (self.model,)  # the executor stays behind

    def refresh(self) -> None:
        if not self._executor.shares_memory:
            super().refresh()

    def __call__(self, request: Request, tick: Tick) -> Answer:
        count, executor = len(request.points), self._executor
        chunk = max(_VECTORIZED_CHUNK if self.model.vectorized else 1, -(-count // _MOST_TASKS))
        rows = np.split(np.arange(count), range(chunk, count, chunk))
        shares, results = list(map(request.part, rows)), {}

        def work(function: Callable[[Any], Any], tasks: dict[int, Any]) -> list[int]:
            """Hand out these shares, and return the ones whose worker lacked the model."""
            for i, result in executor.results(function, tasks):
                if result is not None:
                    results[i] = result if executor.shares_memory else pickle.loads(result)
                    tick(len(rows[i]))
            return [i for i in tasks if i not in results]

        def send(indices: Iterable[int], payload: Payload | None) -> list[int]:
            # The fresh first item keeps Dask from answering a repeated task out of its cache.
            tasks = {i: (uuid.uuid4().hex, self._token, payload, dumps(shares[i])) for i in indices}
            return work(_work, tasks)

        if executor.shares_memory:
            here = functools.partial(_with_x64, x64_enabled(), self.model)
            missed = work(here, dict(enumerate(shares)))
        else:
            missed = send(range(len(shares)), None)
        # Offer the model to twice as many tasks each round, so that most never carry it.
        offers = 1
        while missed:
            send(missed[:offers], self._payload())
            missed, offers = send(missed[offers:], None), 2 * offers
        return join([results[i] for i in range(len(shares))])
