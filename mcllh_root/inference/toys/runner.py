"""Running the toys that a store lacks, in batches and side by side."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ..._parallel import ordered_map
from ...errors import warn
from .store import Batch, Store, Tested


class Job(NamedTuple):
    """One kind of toy at one value.

    Attributes
    ----------
    statistic, value
        What its toys are filed under.
    run
        Takes a seed and a range of at most `batch_size` indices, and gives two numbers for each toy.
    description
        For the progress bar and warnings.
    """

    statistic: str
    value: Tested
    run: Callable[[int, range], Floats]
    batch_size: int
    description: str


@dataclass
class Runner:
    """Gives the results of the toys with some `indices`, and counts those that it had to run."""

    store: Store
    indices: range
    seed: int
    executor: Executor | None
    toys_run: int = 0

    def results(self, jobs: Sequence[Job], count: int | None = None) -> list[Floats]:
        """Give each job's results, with a row for each of the first `count` toys. Warn of new failures."""
        indices = self.indices[:count]
        tasks = [(job, self.seed, batch) for job in jobs for batch in self._missing(job, indices)]
        description = jobs[0].description if len(jobs) == 1 else "toys"
        finished = ordered_map(_run, tasks, self.executor, description) if tasks else ()
        for results, (job, _, batch) in zip(finished, tasks, strict=True):
            self.store.add(Batch(job.statistic, job.value, batch.start, results))
            self.toys_run += len(batch)
        found = [self.store.get(job.statistic, job.value, indices)[0] for job in jobs]
        for job, results in zip(jobs, found, strict=True):
            if (failed := np.isnan(results[:, 0]).sum()) and any(job is task[0] for task in tasks):
                warn(f"{job.description}: a fit failed in {failed} of {len(results)} toys")
        return found

    def _missing(self, job: Job, indices: range) -> list[range]:
        known = self.store.get(job.statistic, job.value, indices)[1]
        missing = np.flatnonzero(~known) + indices.start
        breaks = np.flatnonzero((np.diff(missing) > 1) | (missing[1:] % job.batch_size == 0)) + 1
        return [range(part[0], part[-1] + 1) for part in np.split(missing, breaks) if len(part)]


def _run(task: tuple[Job, int, range]) -> Floats:
    job, seed, indices = task
    return job.run(seed, indices)
