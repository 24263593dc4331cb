"""The true means that best explain the real experiment, at one choice of the parameters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Floats
from ...model.compiled.model import Model
from ...model.methods.cells import EMPTY_SOURCE_COUNT
from ...model.toys import ToyGenerator, Toys
from ..minimise.objective import Objective
from .observed import fitted_sources

# The most numbers that a batch of toys may hold or reweight.
_MOST_NUMBERS = 1_000_000
_LARGEST_BATCH = 250


@dataclass(frozen=True)
class World:
    """The true means that best explain the experiment of an `objective`, with its parameters at `point`."""

    objective: Objective
    point: Floats

    @property
    def model(self) -> Model:
        """The compiled model."""
        return self.objective.observation.model

    @cached_property
    def observed(self) -> Toys:
        """The real experiment as a toy. The constraints of fixed parameters have the same data in all."""
        seen, terms = self.objective.observation, self.generator.terms
        auxiliary = np.where(terms.counted | terms.gaussian, seen.auxiliary, self.expected.auxiliary)
        return Toys(*(x[np.newaxis] for x in (seen.counts, self.model.simulated_events, auxiliary)))

    @cached_property
    def expected(self) -> Toys:
        """The means from which toys are drawn, flat."""
        seen, sources = self.objective.observation, fitted_sources(self.objective.observation, self.point)
        events = np.where(sources.events > 0, sources.events, EMPTY_SOURCE_COUNT)
        drawn = self.model.drawn_cells & seen.kept[self.model.cell_bins]
        terms = self.model.constraints.given(self.objective.free)
        return Toys(sources.counts, events * drawn, terms.expected(self.point, seen.auxiliary))

    @cached_property
    def generator(self) -> ToyGenerator:
        """What draws this world's toys."""
        return ToyGenerator(self.model, self.objective.free, self.expected)

    @property
    def batch_size(self) -> int:
        """How many toys to fit at once."""
        reweighted = sum(len(x.events) for region in self.model.regions for x in region.reweights.values())
        # A batch takes seconds, which outweighs sending its events to a worker and compiling them there.
        numbers = reweighted // 50 + len(self.model.cell_bins) + len(self.point) ** 2
        return min(max(_MOST_NUMBERS // numbers, 10), _LARGEST_BATCH)
