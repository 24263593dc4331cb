"""One choice of the true values, and the experiments that it would produce."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ...model.compiled.model import Model
from ...model.description.measurements import Conditioned
from ...model.methods.cells import EMPTY_SOURCE_COUNT
from ..minimise.objective import Objective
from .observed import fitted_sources
from .streams import stream

# So many toys of a limit or a discovery share a random stream. Saved toys rely on it.
BLOCK = 50
# The most numbers that a batch of toys may hold or reweight.
_MOST_NUMBERS = 1_000_000
_LARGEST_BATCH = 250


class Toys(NamedTuple):
    """A row for each experiment: its counts, each cell's simulated events, and its auxiliary data."""

    counts: Floats
    events: Floats
    auxiliary: Floats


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
        seen = self.objective.observation
        auxiliary = np.where(
            self._terms.counted | self._terms.gaussian, seen.auxiliary, self.expected.auxiliary
        )
        return Toys(*(x[np.newaxis] for x in (seen.counts, self.model.simulated_events, auxiliary)))

    @cached_property
    def expected(self) -> Toys:
        """The means from which toys are drawn, flat."""
        seen, sources = self.objective.observation, fitted_sources(self.objective.observation, self.point)
        events = np.where(sources.events > 0, sources.events, EMPTY_SOURCE_COUNT)
        drawn = self.model.drawn_cells & seen.kept[self.model.cell_bins]
        return Toys(sources.counts, events * drawn, self._terms.expected(self.point, seen.auxiliary))

    @property
    def batch_size(self) -> int:
        """How many toys to fit at once."""
        reweighted = sum(len(x.events) for region in self.model.regions for x in region.reweights.values())
        # A batch takes seconds, which outweighs sending its events to a worker and compiling them there.
        numbers = reweighted // 50 + len(self.model.cell_bins) + len(self.point) ** 2
        return min(max(_MOST_NUMBERS // numbers, 10), _LARGEST_BATCH)

    def draw(self, seed: int, indices: range) -> Toys:
        """Draw data, simulation and auxiliary data, each toy from its own stream."""
        return self._drawn([stream(seed, index) for index in indices], 1)

    def draw_in_blocks(self, seed: int, indices: range, label: float) -> Toys:
        """Draw from one stream for each `BLOCK` of indices and each `label`, which is much quicker."""
        blocks = range(indices.start // BLOCK, (indices.stop - 1) // BLOCK + 1)
        bits, first = int(np.float64(label).view(np.uint64)), indices.start % BLOCK
        toys = self._drawn([stream(seed, block, 2, bits) for block in blocks], BLOCK)
        return Toys(*(x[first : first + len(indices)] for x in toys))

    def cost(self, toys: Toys) -> Floats:
        """Give −log of each toy's probability, less a term that is the same in every world of this model."""
        counts, means = np.hstack(toys[:2]), np.concatenate(self.expected[:2])
        terms = means - counts * np.log(np.where(means > 0, means, 1.0))
        terms[counts[:, means == 0].any(axis=1)] = np.inf
        terms = np.hstack([terms, self._terms.cost(self.expected.auxiliary, toys.auxiliary)])
        # In C order, a row's sum does not depend on how many rows there are.
        return np.ascontiguousarray(terms).sum(axis=1)  # type: ignore[no-any-return]

    @cached_property
    def _terms(self) -> Conditioned:
        return self.model.constraints.given(self.objective.free)

    def _drawn(self, streams: list[np.random.Generator], each: int) -> Toys:
        expected, terms = self.expected, self._terms
        means = np.concatenate([expected.counts, expected.events, expected.auxiliary[terms.counted]])
        drawn = np.empty((len(streams) * each, len(means)))
        normals = np.empty((len(drawn), terms.gaussian.sum()))
        for first, rng in zip(range(0, len(drawn), each), streams, strict=True):
            rng.standard_normal(out=normals[first : first + each])
            drawn[first : first + each] = rng.poisson(means, (each, len(means)))
        counts, events, measured = np.split(drawn, np.cumsum([len(x) for x in expected[:2]]), axis=1)
        return Toys(counts, events, terms.draw(expected.auxiliary, measured, normals))
