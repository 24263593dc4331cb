"""Linear algebra on one thread, so that results are the same bit for bit however many cores there are."""

from __future__ import annotations

import os
from functools import cache
from threading import Lock
from typing import Any


@cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401 (loads the BLAS that the kernels use)
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _OneThread:
    """A context in which BLAS runs on the calling thread. The last thread to leave restores the setting."""

    def __init__(self) -> None:
        self._restore: list[tuple[Any, int]] = []
        self._reset()
        os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock, self._inside = Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._restore = [(x, threads) for x in _libraries() if (threads := x.get_num_threads()) != 1]
                for library, _ in self._restore:
                    library.set_num_threads(1)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside = max(self._inside - 1, 0)
            for library, threads in () if self._inside else self._restore:
                library.set_num_threads(threads)


one_thread = _OneThread()
