"""What a density needs to know of the coordinates in which it is evaluated."""

from types import ModuleType
from typing import Protocol

from rcadjax.base import AnyArray


class Chart(Protocol):
    """Positions are place(stretch(y)), and `stretch` is linear. `frames.Affine` is one."""

    @property
    def offset(self) -> AnyArray:
        """Taken off each log-density before it is rounded to the positions' dtype."""

    def stretch(self, y: AnyArray) -> AnyArray: ...

    def axis(self, index: AnyArray) -> AnyArray: ...

    def place(self, stretched: AnyArray, xp: ModuleType = ...) -> tuple[AnyArray, AnyArray]: ...
