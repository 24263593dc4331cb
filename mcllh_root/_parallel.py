"""The one way in which files, toys and scan points run side by side."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from itertools import islice
from typing import TypeVar

from tqdm import tqdm

Task = TypeVar("Task")
Result = TypeVar("Result")

# Enough to keep a large cluster busy, and a bound on the results that wait for an earlier one.
MOST_PENDING = 512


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
    results = map(function, tasks) if executor is None else _submit_in_order(function, tasks, executor)
    hidden = None if description else True  # None hides the bar off a terminal
    yield from tqdm(results, description, total=len(tasks), disable=hidden, leave=False, delay=1)


def _submit_in_order(
    function: Callable[[Task], Result], tasks: Sequence[Task], executor: Executor
) -> Iterator[Result]:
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
