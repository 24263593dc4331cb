"""One tested point of one or two parameters: what the data say of it, and the toys that it would produce."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._arrays import Floats
from ..._parallel import working_alone
from ...kernels import kernels
from ...kernels.threads import one_thread
from ...model.compiled.observation import Observation
from ...model.methods.cells import EMPTY_SOURCE_COUNT
from ...model.toys import Toys
from ..minimise.maxima import curved_parameters
from ..minimise.minimiser import minimise
from ..minimise.objective import Objective
from .observed import RealExperiment
from .world import World

_FEW_PARAMETERS = 50


def fit_toys(
    objective: Objective, toys: Toys, parameters: list[int], held: Floats, released: Floats
) -> tuple[Floats, Floats]:
    """Give each toy's −2Δlog L with the `parameters` as in `held`, and its cost with them free.

    A cost is −log L less that of a perfect fit. Both are NaN if a fit failed. The free fit starts from the
    held one, and again from each row of `released`. If one of these finds a higher maximum, the held fit is
    repeated from there.
    """
    seen, events = objective.observation, np.maximum(toys.events, EMPTY_SOURCE_COUNT)
    own = Observation(seen.model, seen.counts.copy(), seen.kept, seen.auxiliary, seen.model.simulated_events)
    counts, auxiliary, held, released = map(
        np.ascontiguousarray, (toys.counts, toys.auxiliary, held[np.newaxis], released)
    )
    with one_thread, working_alone():
        found = own.compiled.fit_toys(
            counts,
            events,
            auxiliary,
            objective.free,
            objective.low,
            objective.high,
            parameters,
            held,
            released,
        )
    perfect = (kernels.log_poisson_peak(counts.ravel()).reshape(counts.shape) * seen.kept).sum(axis=1)
    ratio = np.maximum(2 * (found.held[:, 0] - found.free), 0.0)
    return ratio, np.where(np.isnan(ratio), np.nan, found.free + perfect)


@dataclass(frozen=True)
class Hypothesis(World):
    """The world that best explains data and simulation when some parameters are held.

    Attributes
    ----------
    objective
        The real experiment, with the typical weights measured in that world.
    point, parameters
        All values in that world, and the places of the held ones.
    starts
        The values at the free fit to the data, and then rows of others that fit nearly as well.
    possible
        Whether that world can produce the data.
    from_best
        Whether a toy's free fit begins at the `starts` too, as that of the data always does.
    """

    parameters: list[int]
    starts: Floats
    possible: bool
    from_best: bool

    @classmethod
    def fit(cls, experiment: RealExperiment, *values: float) -> Hypothesis:
        """Fit the real experiment with the tested parameters at these `values`."""
        fit, places = experiment.fit, [profile.index for profile in experiment.profiles]
        # Always from the best fit, so that the result does not depend on which values came before.
        objective, held = fit.objective, fit.conditional(dict(zip(places, values, strict=True)))
        if (
            not held.failure
            and (model := objective.observation.model.about(held.point)) is not experiment.core.model
        ):
            objective = replace(objective, observation=objective.observation.under(model))
            held = minimise(objective.holding(places), held.point, near=True)
        # Among many systematics a second start nearly doubles the time, and seldom changes the ratio.
        from_best = objective.free.sum() <= _FEW_PARAMETERS or bool(curved_parameters(experiment.core))
        starts = np.vstack([fit.maximum.point, experiment.starts])
        return cls(
            objective, held.point, places, starts, held.logl > -math.inf, bool(from_best or len(starts) > 1)
        )

    @cached_property
    def observed_statistics(self) -> tuple[float, float]:
        """The data's −2Δlog L and their cost at the free fit. NaN if a fit failed."""
        if not self.possible:
            return math.inf, math.nan
        ratio, cost = self.statistics(self.observed, from_best=True)[0].tolist()
        return ratio, cost

    def statistics(self, toys: Toys, *, from_best: bool) -> Floats:
        """Give a row for each toy: its −2Δlog L at the tested value, and its cost at the free fit."""
        released = self.starts if from_best else self.starts[:0]
        return np.stack(fit_toys(self.objective, toys, self.parameters, self.point, released), axis=1)

    def run(self, seed: int, indices: range) -> Floats:
        """Draw the toys with these indices, and give their `statistics`."""
        return self.statistics(self.generator.draw(seed, indices), from_best=self.from_best)
