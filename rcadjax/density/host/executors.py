"""The user's own workers: a `concurrent.futures` executor, or any pool with `map`."""

import concurrent.futures as futures
from collections.abc import Callable, Iterator
from multiprocessing.pool import ThreadPool
from typing import Any

_DIED = (
    "A worker process died while it loaded or ran the model: it crashed, exited or ran out of "
    "memory. An executor does not say at which point; `workers=2` in its place will."
)


class Executor:
    def __init__(self, pool: Any) -> None:
        if not hasattr(pool, "submit") and not hasattr(pool, "map"):
            raise TypeError(
                "`executor` must be a concurrent.futures executor or a pool with `map`, not "
                f"{pool!r}. For a number of processes, pass `workers`."
            )
        self._pool = pool.get_executor() if hasattr(pool, "get_executor") else pool  # Dask's client
        self.shares_memory = isinstance(pool, futures.ThreadPoolExecutor | ThreadPool)

    def results(
        self, function: Callable[[Any], Any], tasks: dict[int, Any]
    ) -> Iterator[tuple[int, Any]]:
        """The number of each task with its result, as soon as the pool gives it up."""
        if not hasattr(self._pool, "submit"):
            found = self._map(function, list(tasks.values())) if tasks else []
            yield from zip(tasks, found, strict=True)
            return
        pending = {self._pool.submit(function, task): i for i, task in tasks.items()}
        try:
            for future in futures.as_completed(pending):
                yield pending[future], future.result()
        except futures.BrokenExecutor as error:
            raise RuntimeError(_DIED) from error
        finally:
            for future in pending:
                future.cancel()

    def _map(self, function: Callable[[Any], Any], tasks: list[Any]) -> Any:
        pool = self._pool
        if not hasattr(pool, "map_async") or not isinstance(getattr(pool, "_pool", None), list):
            return pool.map(function, tasks)
        # multiprocessing replaces a worker that dies, and then waits for its task for ever.
        workers, pending = set(pool._pool), pool.map_async(function, tasks, 1)
        while not pending.ready():
            workers.update(pool._pool)
            if any(worker.exitcode for worker in workers):
                raise RuntimeError(_DIED)
            pending.wait(0.1)
        return pending.get()
