"""The executors behind ``--jobs`` and ``--scheduler``."""

from __future__ import annotations

import logging
import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager

from .._parallel import sealed
from ..errors import InputError, warn

CONNECT_TIMEOUT = "10s"


def open_executor(jobs: int, scheduler: str | None) -> AbstractContextManager[Executor | None]:
    """Give a ``with`` block's executor: a Dask cluster, or local processes."""
    if jobs < 1:
        raise InputError(f"--jobs must be at least 1, not {jobs}")
    if scheduler is not None:
        return _dask(scheduler)
    return _processes(jobs)


@contextmanager
def _processes(jobs: int) -> Iterator[Executor]:
    others = set(multiprocessing.active_children())
    # Forking is unsafe once uproot or a progress bar has started threads.
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), initializer=_follow_parent)
    try:
        yield pool
    except BaseException as error:
        # A shutdown alone would wait for the running tasks, which may take hours.
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        if isinstance(error, BrokenExecutor):
            raise OSError("a worker process was killed, perhaps for lack of memory") from None
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end when it does, even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def wait() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


@contextmanager
def _dask(address: str) -> Iterator[Executor]:
    try:
        import dask.config
        from distributed import Client, KilledWorker
        from distributed.comm.addressing import get_address_host_port
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install distributed") from None

    # As a default, this yields to the user's own Dask configuration.
    dask.config.update_defaults({"distributed": {"comm": {"timeouts": {"connect": CONNECT_TIMEOUT}}}})
    # Dask logs a traceback for each lost connection. What matters is raised, and so reported in one line.
    if not logging.getLogger(__name__).isEnabledFor(logging.INFO):
        for name in ("distributed", "distributed.client"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        get_address_host_port(address)  # a Client with a malformed address hangs as Python exits
        client = Client(address, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None
    with client:
        if not client.nthreads():  # type: ignore[no-untyped-call]
            warn(f"the Dask scheduler at {address} has no workers yet; waiting for one")
        # Every task checks its worker too. This stops the run before any work, and gives the address.
        answers = client.run(sealed(bool), pickle.dumps(None), on_error="ignore")
        for worker, (problem, _) in answers.items():
            if problem:
                raise InputError(f"{worker}: {problem}")
        try:
            # Not pure: a file may have changed since the cluster last ran the same task.
            yield client.get_executor(pure=False)  # type: ignore[no-untyped-call]
        except KilledWorker:
            raise OSError("a task killed every Dask worker that ran it, perhaps for lack of memory") from None
        except CancelledError:
            raise OSError(f"the Dask scheduler at {address} was lost, or cancelled the work") from None
