"""The latest results of passes over events."""

from __future__ import annotations

from collections.abc import Hashable
from threading import Lock
from typing import Generic, TypeVar

T = TypeVar("T")

# Toys start their fits from the same values, so enough passes are kept to outlast the fits of one toy.
_MOST_PASSES = 64
_MOST_BYTES = 2**24


class Recent(Generic[T]):
    """Keeps the results that were put last, each of at most `nbytes`. Any number of threads may use it."""

    def __init__(self, nbytes: int) -> None:
        self._capacity = min(_MOST_PASSES, 1 + _MOST_BYTES // max(nbytes, 1))
        self._results: dict[Hashable, tuple[int, T]] = {}
        self._lock = Lock()

    def get(self, key: Hashable, order: int) -> tuple[int, T] | None:
        """Give a result with its order of derivatives, if it is kept with at least that `order`."""
        known = self._results.get(key)
        return known if known is not None and known[0] >= order else None

    def put(self, key: Hashable, known: tuple[int, T]) -> T:
        """Keep an order of derivatives and the result, and give that back."""
        with self._lock:
            self._results.pop(key, None)
            self._results[key] = known
            if len(self._results) > self._capacity:
                del self._results[next(iter(self._results))]
        return known[1]
