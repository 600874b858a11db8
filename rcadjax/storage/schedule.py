"""When to save: at each change of stage, and otherwise as often as costs little time."""

import contextlib
import time
from collections.abc import Iterator

_SHORTEST_INTERVAL = 2.0  # seconds
_WORK_PER_SAVE = 20  # so that saving takes at most a twentieth of the time


class Schedule:
    def __init__(self) -> None:
        self._stage, self._due = "", 0.0

    def is_due(self, stage: str) -> bool:
        return stage != self._stage or time.monotonic() >= self._due

    @contextlib.contextmanager
    def saving(self, stage: str) -> Iterator[None]:
        started = time.monotonic()
        yield
        now = time.monotonic()
        self._stage = stage
        self._due = now + max(_SHORTEST_INTERVAL, _WORK_PER_SAVE * (now - started))
