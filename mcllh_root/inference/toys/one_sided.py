"""The one-sided tests of a search, as at the LHC (ATL-PHYS-PUB-2011-11): toys with a signal and without.

The strength stays at 0 or above in every fit. All toys and the data are fitted under one model, whose typical
weights are measured at the best fit, so that both kinds of toy have the same test statistic.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._arrays import Floats
from ...errors import InputError
from ...model.toys import Toys
from ..fit.limits import background_only
from ..minimise.profile import FitError, Profile
from .hypothesis import fit_toys
from .observed import RealExperiment
from .runner import Job, Runner
from .world import World

_MOST_FAILED = 0.1


@dataclass(frozen=True)
class OneSidedTest:
    """A `signal` against the `background` alone. A limit tests the first, and a discovery the second."""

    background: World
    signal: World
    best: Floats
    parameter: int
    for_limit: bool

    @property
    def value(self) -> float:
        """The signal's strength."""
        return float(self.signal.point[self.parameter])

    def statistics(self, toys: Toys, *more_starts: Floats) -> Floats:
        """Give each toy's q̃ or q₀ (Cowan et al., arXiv:1007.1727, equations 16 and 12), or NaN."""
        objective, held, starts = self.signal.objective, self.signal.point, list(more_starts)
        if self.for_limit:  # q̃ is 0 if the best value is above the tested one, so the fit may stop there
            high = objective.high.copy()
            high[self.parameter] = self.value
            objective = replace(objective, high=high)
        else:  # the gradient may vanish at 0, so the free fit also starts from a signal
            held, starts = self.background.point, [self.signal.point, *starts]
        released = objective.inside(np.reshape(starts, (-1, len(held))))
        return fit_toys(objective, toys, [self.parameter], held, released)[0]

    def observed(self) -> float:
        """Give the test statistic of the data, whose free fit also starts from their `best` values."""
        statistic = float(self.statistics(self.signal.observed, self.best, self.background.point)[0])
        if math.isnan(statistic):
            name = self.signal.model.names[self.parameter]
            raise FitError(f"the fit to the data failed at {name} = {self.value * self.for_limit:g}")
        return statistic

    def run(self, seed: int, indices: range, *, with_signal: bool) -> Floats:
        """Draw toys, and give for each its test statistic, and its cost with the signal less that without."""
        world = self.signal if with_signal else self.background
        toys = world.generator.draw_in_blocks(seed, indices, self.value * with_signal)
        return np.stack(
            [self.statistics(toys), self.signal.generator.cost(toys) - self.background.generator.cost(toys)],
            axis=1,
        )


class SignalSearch:
    """An experiment whose parameter is the strength of a signal.

    Attributes
    ----------
    experiment, runner
        As given.
    background
        The world that fits the data best without a signal.
    """

    def __init__(self, experiment: RealExperiment, runner: Runner, edition: str) -> None:
        profile = experiment.profile
        if not profile.limits[0] <= 0 < profile.limits[1]:
            raise InputError(
                f"parameter {profile.name!r} cannot be a signal's strength, which runs up from 0: its limits "
                f"are [{profile.limits[0]:g}, {profile.limits[1]:g}]"
            )
        self.experiment, self.runner, self._edition = experiment, runner, edition
        low = profile.fit.objective.low.copy()
        low[profile.index] = 0.0
        self._objective = replace(profile.fit.objective, low=low)
        self.background = World(self._objective, background_only(Profile(profile.fit, profile.index)))

    def test(self, value: float, *, for_limit: bool) -> OneSidedTest:
        """Set the world that fits the data best with a signal of `value` against the background."""
        profile = self.experiment.profile
        held = profile.fit.conditional({profile.index: value})
        if held.failure:
            raise FitError(f"the fit to the data failed at {profile.name} = {value:g}: {held.failure}")
        signal = World(self._objective, held.point)
        return OneSidedTest(self.background, signal, profile.fit.maximum.point, profile.index, for_limit)

    def results(self, tests: Sequence[OneSidedTest]) -> list[tuple[Floats, Floats]]:
        """Give each test's toys without the signal and with it."""
        jobs = [self._job(test, with_signal) for test in tests for with_signal in (False, True)]
        found = self.runner.results(jobs)
        for job, results in zip(jobs, found, strict=True):
            if np.isnan(results[:, 0]).mean() > _MOST_FAILED:
                raise FitError(f"{job.description}: too many fits failed for the rest to stand for all")
        return list(zip(found[::2], found[1::2], strict=True))

    def _job(self, test: OneSidedTest, with_signal: bool) -> Job:
        purpose, kind = "limit" if test.for_limit else "discovery", "signal" if with_signal else "background"
        return Job(
            f"{purpose} {self._edition} {kind}",
            test.value,
            partial(test.run, with_signal=with_signal),
            test.signal.batch_size,
            f"{kind} toys for the {purpose} at {self.experiment.profile.name} = {test.value:.5g}",
        )
