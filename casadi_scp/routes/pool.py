"""Workers that serve one solve at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

Worker = TypeVar("Worker")


class Pool(Generic[Worker]):
    """Keeps idle workers, and makes another when a second thread asks. The first is made at once."""

    def __init__(self, make: Callable[[], Worker]) -> None:
        self._make, self._idle = make, [make()]

    def take(self) -> Worker:
        try:
            return self._idle.pop()
        except IndexError:
            return self._make()

    def give_back(self, worker: Worker) -> None:
        self._idle.append(worker)
