"""Work on a matrix that waits until someone reads its result."""

from collections.abc import Callable
from typing import ClassVar, Generic, TypeVar
from weakref import WeakSet

from ..operators.base import Matrix

Result = TypeVar("Result")

_MOST_HELD = 2.4e6  # the ``cost`` of 256 MiB of dense entries


class Deferred(Generic[Result]):
    """It keeps the matrix alive, so no more may wait once much is held."""

    _waiting: ClassVar["WeakSet[Deferred[object]]"] = WeakSet()

    def __init__(self, matrix: Matrix, work: Callable[[], Result]) -> None:
        self.cost, self.run = matrix.batch * matrix.cost, work
        self._waiting.add(self)  # type: ignore[arg-type]

    @classmethod
    def has_room(cls) -> bool:
        costs = [each.cost for each in list(cls._waiting)]
        # In a loop, the last result is alive while the next is worked out.
        return len(costs) < 2 or sum(costs) <= _MOST_HELD
