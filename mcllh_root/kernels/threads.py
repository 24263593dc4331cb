"""How many threads the linear algebra and the passes over events get.

That is one, so that results are the same bit for bit however many cores there are. Only a large model has
more, unless it is in a worker or a toy.
"""

from __future__ import annotations

import os
import sys
from functools import cache
from threading import Lock
from typing import Any

from .._parallel import is_worker
from ..errors import InputError
from .lapack import routines

# Dense rows of the Hessian, below which a second thread gains next to nothing.
_LARGE = 600
# Those of other libraries count too, since a batch system may set any one of them.
_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "SLURM_CPUS_PER_TASK", "NSLOTS")


@cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    routines()  # loads the BLAS that the kernels use
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _Wishes:
    """The thread counts that contexts now want. BLAS has one setting for the process, so the least holds."""

    def __init__(self) -> None:
        self.before: list[int] = []
        self.reset()
        os.register_at_fork(after_in_child=self.reset)

    def reset(self) -> None:
        self.lock, self.now = Lock(), self.before
        self.counts: list[int] = []

    def apply(self) -> None:
        wanted = [min(self.counts)] * len(self.before) if self.counts else self.before
        if wanted != self.now:
            for library, count in zip(_libraries(), wanted, strict=True):
                library.set_num_threads(count)
            self.now = wanted


_wishes = _Wishes()


class Threads:
    """A context in which BLAS has at most `count` threads. The last one to be left restores the setting."""

    def __init__(self, count: int) -> None:
        self.count = count

    def __enter__(self) -> None:
        with _wishes.lock:
            if not _wishes.counts:
                _wishes.before = _wishes.now = [library.get_num_threads() for library in _libraries()]
            _wishes.counts.append(self.count)
            _wishes.apply()

    def __exit__(self, *_: object) -> None:
        with _wishes.lock:
            if self.count in _wishes.counts:  # not in a child that was forked inside
                _wishes.counts.remove(self.count)
                _wishes.apply()


one_thread = Threads(1)


def threads_for(rows: int) -> Threads:
    """Give the context for the matrices of a model with so many dense rows."""
    return one_thread if rows < _LARGE else Threads(allowed_cores())


def allowed_cores() -> int:
    """Give how many threads the user, the batch system and any workers beside this one leave to a fit."""
    processes = sys.modules.get("multiprocessing")
    if is_worker() or (processes and processes.parent_process()):
        return 1
    if given := os.environ.get("MCLLH_THREADS", "").strip():
        if not given.isdecimal() or int(given) < 1:
            raise InputError(f"MCLLH_THREADS must be a whole number of at least 1, not {given!r}")
        return int(given)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    stated = (os.environ.get(name, "").split(",")[0].strip() for name in _VARIABLES)
    with _wishes.lock:  # the user's own setting, and not that of a context of ours
        own = _wishes.before if _wishes.counts else [x.get_num_threads() for x in _libraries()]
    return min(filter(None, [cores, *(int(x) for x in stated if x.isdecimal()), *own]))
