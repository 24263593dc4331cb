"""The one way in which files, toys and scan points run side by side."""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from threading import local
from typing import Any, TypeVar

from ._version import __version__
from .errors import InputError

Task = TypeVar("Task")
Result = TypeVar("Result")

# Enough to keep a large cluster busy, and a bound on the results that wait for an earlier one.
MOST_PENDING = 512

_thread = local()


def is_worker() -> bool:
    """Tell whether this runs beside other tasks, and so must not take more cores."""
    return getattr(_thread, "is_worker", False)


@contextmanager
def working_alone() -> Iterator[None]:
    """Keep what runs inside on one thread."""
    before, _thread.is_worker = is_worker(), True
    try:
        yield
    finally:
        _thread.is_worker = before


def _as_worker(function: Callable[[Task], Result], task: Task) -> Result:
    with working_alone():
        return function(task)


def ordered_map(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    executor: Executor | None = None,
    description: str | None = None,
) -> Iterator[Result]:
    """Yield ``function(task)`` in the order of `tasks`, whichever worker finishes first.

    Without an executor the tasks run here. With a `description`, work that takes over a second shows a
    progress bar if standard error is a terminal. The first failure cancels the tasks that have not started.
    """
    if executor is None:
        results: Iterator[Result] = map(function, tasks)
    elif any(kind.__module__.startswith("distributed.") for kind in type(executor).__mro__):
        results = _on_dask(partial(_as_worker, function), tasks, executor)
    else:
        results = _submit_in_order(partial(_as_worker, function), tasks, executor)
    if description and sys.stderr is not None and sys.stderr.isatty():
        from tqdm import tqdm

        results = iter(tqdm(results, description, total=len(tasks), leave=False, delay=1))
    yield from results


def sealed(function: Callable[[Any], Any]) -> Callable[[bytes], tuple[str | None, Any]]:
    """Wrap a function so that it can be sent to a Dask worker, whatever is installed there.

    A worker that cannot unpickle a task dies without a word, and the scheduler unpickles tasks too. So the
    wrapper is sent by value and refers to nothing of ours, and the work travels inside it as bytes. As each
    task checks its own worker, it does not matter when a worker joins.

    The wrapper takes a pickled task. It gives what is wrong with the worker, or else None and the result.
    """
    import cloudpickle

    pickled, version = cloudpickle.dumps(function), __version__

    def mcllh(task: bytes) -> tuple[str | None, Any]:
        import importlib
        import pickle
        import socket
        import sys

        worker = f"a Dask worker on {socket.gethostname()} ({sys.executable})"
        try:
            found = getattr(importlib.import_module("mcllh_root"), "__version__", "of an unknown version")
        except Exception as error:
            return f"{worker} cannot import mcllh-root ({error}); install version {version} there", None
        if found != version:
            return f"{worker} has mcllh-root {found}, but this is version {version}; they must agree", None
        try:
            work, argument = pickle.loads(pickled), pickle.loads(task)
        except Exception as error:
            return f"{worker} lacks something that the work of mcllh-root needs: {error!r}", None
        return None, work(argument)

    return mcllh


def _on_dask(
    function: Callable[[Task], Result], tasks: Sequence[Task], executor: Executor
) -> Iterator[Result]:
    import cloudpickle

    with closing(_submit_in_order(sealed(function), map(cloudpickle.dumps, tasks), executor)) as answers:
        for problem, result in answers:
            if problem:
                raise InputError(problem)
            yield result


def _submit_in_order(
    function: Callable[[Task], Result], tasks: Iterable[Task], executor: Executor
) -> Generator[Result, None, None]:
    waiting = iter(tasks)
    pending: deque[Future[Result]] = deque()
    try:
        while True:
            room = MOST_PENDING - len(pending)
            pending.extend(executor.submit(function, task) for task in islice(waiting, room))
            if not pending:
                return
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
