"""One tested value of a parameter: what the data say of it, and the toys that it would produce."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ...kernels import kernels
from ...model.compiled.blas import one_thread
from ...model.compiled.observation import Observation
from ...model.methods.cells import EMPTY_SOURCE_COUNT
from ...model.toys import Toys
from ..minimise.maxima import curved_parameters
from ..minimise.minimiser import minimise
from ..minimise.objective import Objective
from .observed import RealExperiment
from .world import World

_FEW_PARAMETERS = 50


class ToyFits(NamedTuple):
    """A row for each experiment. A cost is −log L less that of a perfect fit, and NaN if the fit failed.

    Attributes
    ----------
    held
        The cost with the parameter held, with a column for each point that it was held at.
    free, estimate
        The cost with the parameter free, and its best value.
    """

    held: Floats
    free: Floats
    estimate: Floats


def fit_toys(objective: Objective, toys: Toys, parameter: int, held: Floats, released: Floats) -> ToyFits:
    """Fit each toy from each row of `held` with the `parameter` staying there, and then with it free.

    The free fit starts from the best of those, and again from each row of `released`. If one of these finds
    a higher maximum, the held fits are repeated from there.
    """
    seen, events = objective.observation, np.maximum(toys.events, EMPTY_SOURCE_COUNT)
    own = Observation(seen.model, seen.counts.copy(), seen.kept, seen.auxiliary, seen.model.simulated_events)
    counts, auxiliary, held, released = map(
        np.ascontiguousarray, (toys.counts, toys.auxiliary, held, released)
    )
    with one_thread:
        found = own.compiled.fit_toys(
            counts,
            events,
            auxiliary,
            objective.free,
            objective.low,
            objective.high,
            parameter,
            held,
            released,
        )
    perfect = (kernels.log_poisson_peak(counts.ravel()).reshape(counts.shape) * seen.kept).sum(axis=1)
    return ToyFits(found[:, :-2] + perfect[:, np.newaxis], found[:, -2] + perfect, found[:, -1])


@dataclass(frozen=True)
class Hypothesis(World):
    """The world that best explains data and simulation when one parameter is held at a value.

    Attributes
    ----------
    objective
        The real experiment, with the typical weights measured in that world.
    point, best
        All parameters in that world, and at the free fit.
    possible
        Whether that world can produce the data.
    from_best
        Whether a toy's free fit starts from `best` too, as that of the data always does.
    """

    parameter: int
    best: Floats
    possible: bool
    from_best: bool

    @classmethod
    def fit(cls, experiment: RealExperiment, value: float) -> Hypothesis:
        """Fit the real experiment with the parameter at `value`."""
        profile = experiment.profile
        # Always from the best fit, so that the result does not depend on which values came before.
        objective, held = profile.fit.objective, profile.fit.conditional({profile.index: value})
        if (
            not held.failure
            and (model := objective.observation.model.about(held.point)) is not experiment.core.model
        ):
            objective = replace(objective, observation=objective.observation.under(model))
            held = minimise(objective.holding([profile.index]), held.point, near=True)
        # Among many systematics a second start nearly doubles the time, and seldom changes the ratio.
        from_best = objective.free.sum() <= _FEW_PARAMETERS or bool(curved_parameters(experiment.core))
        possible = held.logl > -math.inf
        return cls(objective, held.point, profile.index, profile.fit.maximum.point, possible, bool(from_best))

    @cached_property
    def observed_statistics(self) -> tuple[float, float]:
        """The data's −2Δlog L and their cost at the free fit. NaN if a fit failed."""
        if not self.possible:
            return math.inf, math.nan
        ratio, cost = self.statistics(self.observed, from_best=True)[0].tolist()
        return ratio, cost

    def statistics(self, toys: Toys, *, from_best: bool) -> Floats:
        """Give a row for each toy: its −2Δlog L at the tested value, and its cost at the free fit."""
        released = np.tile(self.best, (int(from_best), 1))
        found = fit_toys(self.objective, toys, self.parameter, self.point[np.newaxis], released)
        ratio = np.maximum(2 * (found.held[:, 0] - found.free), 0.0)
        return np.stack([ratio, np.where(np.isnan(ratio), np.nan, found.free)], axis=1)

    def run(self, seed: int, indices: range) -> Floats:
        """Draw the toys with these indices, and give their `statistics`."""
        return self.statistics(self.generator.draw(seed, indices), from_best=self.from_best)
