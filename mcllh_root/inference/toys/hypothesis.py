"""One tested value of a parameter: what the data say of it, and the toys that it would produce."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...kernels import kernels
from ...model._arrays import Floats
from ...model.blas import one_thread
from ...model.compiled import Model, Observation
from ...model.priors import EMPTY_SOURCE_COUNT, Flags
from ..fit.minimiser import minimise
from ..fit.newton import Objective
from .experiment import Experiment, fitted_sources, simulated_events
from .streams import stream

# The most numbers that a batch of toys may hold or reweight.
_MOST_NUMBERS = 1_000_000
_LARGEST_BATCH = 250


class Toys(NamedTuple):
    """A row for each experiment: its counts, each cell's simulated events, and its auxiliary data."""

    counts: Floats
    events: Floats
    auxiliary: Floats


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

    The free fit starts from the best of those, and again from each row of `released`.
    """
    seen, events = objective.observation, np.maximum(toys.events, EMPTY_SOURCE_COUNT)
    own = Observation(seen.model, seen.counts.copy(), seen.kept, seen.auxiliary, simulated_events(seen.model))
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
class Hypothesis:
    """The world that best explains data and simulation when one parameter is held at a value.

    Attributes
    ----------
    objective
        The real experiment, with the typical weights measured in that world.
    point, best
        All parameters in that world, and at the free fit.
    possible
        Whether that world can produce the data.
    """

    objective: Objective
    parameter: int
    point: Floats
    best: Floats
    possible: bool

    @classmethod
    def fit(cls, experiment: Experiment, value: float) -> Hypothesis:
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
        return cls(objective, profile.index, held.point, profile.fit.maximum.point, held.logl > -math.inf)

    @property
    def model(self) -> Model:
        """The compiled model."""
        return self.objective.observation.model

    @cached_property
    def _fluctuating(self) -> Flags:
        """The constraints whose parameters are free."""
        return self.objective.free[self.model.constraints["parameter"]]  # type: ignore[no-any-return]

    @cached_property
    def observed(self) -> Toys:
        """The real experiment as a toy. As in those, the constraints of fixed parameters cost nothing."""
        seen = self.objective.observation
        auxiliary = np.where(self._fluctuating, seen.auxiliary, seen.expected_auxiliary(self.point))
        return Toys(*(x[np.newaxis] for x in (seen.counts, simulated_events(self.model), auxiliary)))

    @cached_property
    def observed_statistics(self) -> tuple[float, float]:
        """The data's −2Δlog L and their cost at the free fit. NaN if a fit failed."""
        ratio, cost = self.statistics(self.observed)[0].tolist() if self.possible else (math.inf, math.nan)
        return ratio, cost

    @cached_property
    def expected(self) -> Toys:
        """The means from which toys are drawn, flat."""
        seen, sources = self.objective.observation, fitted_sources(self.objective.observation, self.point)
        events = np.where(sources.events > 0, sources.events, EMPTY_SOURCE_COUNT) * _drawn_cells(seen)
        return Toys(sources.counts, events, seen.expected_auxiliary(self.point))

    @property
    def batch_size(self) -> int:
        """How many toys to fit at once."""
        reweighted = sum(len(x.events) for region in self.model.regions for x in region.reweights.values())
        # A batch takes seconds, which outweighs sending its events to a worker and compiling them there.
        numbers = reweighted // 50 + len(self.model.cell_bins) + len(self.point) ** 2
        return min(max(_MOST_NUMBERS // numbers, 10), _LARGEST_BATCH)

    def draw(self, seed: int, indices: range) -> Toys:
        """Draw data, simulation and auxiliary data, each toy from its own stream."""
        counts, events, expected = self.expected
        counted = self._fluctuating & (self.model.constraints["scale"] > 0)
        gaussian, means = self._fluctuating & ~counted, np.concatenate([counts, events, expected[counted]])
        drawn, pulls = np.empty((len(indices), len(means))), np.empty((len(indices), gaussian.sum()))
        for row, index in enumerate(indices):
            rng = stream(seed, index)
            rng.standard_normal(out=pulls[row])
            drawn[row] = rng.poisson(means)
        counts, events, measured = np.split(drawn, np.cumsum([len(counts), len(events)]), axis=1)
        auxiliary = np.tile(expected, (len(indices), 1))
        auxiliary[:, counted] = measured
        auxiliary[:, gaussian] += _gaussian_errors(self.model, gaussian, pulls)
        return Toys(counts, events, auxiliary)

    def statistics(self, toys: Toys) -> Floats:
        """Give a row for each toy: its −2Δlog L at the tested value, and its cost at the free fit."""
        found = fit_toys(self.objective, toys, self.parameter, self.point[np.newaxis], self.best[np.newaxis])
        ratio = np.maximum(2 * (found.held[:, 0] - found.free), 0.0)
        return np.stack([ratio, np.where(np.isnan(ratio), np.nan, found.free)], axis=1)

    def run(self, seed: int, indices: range) -> Floats:
        """Draw the toys with these indices, and give their `statistics`."""
        return self.statistics(self.draw(seed, indices))


def _drawn_cells(seen: Observation) -> Flags:
    """Flag the cells whose events are drawn. Saved toys rely on which these are, through their streams."""
    parts = []
    for layout in seen.model.layouts:
        region, drawn = layout.region, np.zeros((len(layout.spans), layout.region.size), dtype=bool)
        drawn[: len(region.filled)] = region.filled.any(axis=1, keepdims=True) & ~region.cells.exact
        parts.append(drawn.ravel() & layout.counts_events)
    return np.concatenate(parts) & seen.kept[seen.model.cell_bins]  # type: ignore[no-any-return]


def _gaussian_errors(model: Model, chosen: Flags, pulls: Floats) -> Floats:
    """Turn independent unit normals into the errors of the `chosen` constraints' measurements."""
    table, pulls = model.constraints[chosen], pulls.copy()
    columns = {model.names[parameter]: i for i, parameter in enumerate(table["parameter"].tolist())}
    for group in (group.among(columns) for group in model.correlated):
        places = [columns[name] for name in group.parameters]
        pulls[:, places] = np.einsum("ij,nj->ni", np.linalg.cholesky(group.array), pulls[:, places])
    errors = pulls * table["above"]
    if (split := table["below"] != table["above"]).any():
        from scipy.special import ndtr, ndtri

        # A measurement above the true value has that value below its mean, so the widths change sides.
        lower, upper, level = table["above"][split], table["below"][split], ndtr(pulls[:, split])
        below, above = level * (lower + upper) / (2 * lower), (1 - level) * (lower + upper) / (2 * upper)
        errors[:, split] = np.where(below < 0.5, lower * ndtri(below), -upper * ndtri(above))
    return errors  # type: ignore[no-any-return]
