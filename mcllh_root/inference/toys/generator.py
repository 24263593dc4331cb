"""One choice of the true values, and the experiments that it would produce."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Flags, Floats, Integers
from ...model.compiled.model import Model, Observation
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
        auxiliary = np.where(self._counted | self._gaussian, seen.auxiliary, self._expected_auxiliary)
        return Toys(*(x[np.newaxis] for x in (seen.counts, self.model.simulated_events, auxiliary)))

    @cached_property
    def expected(self) -> Toys:
        """The means from which toys are drawn, flat."""
        seen, sources = self.objective.observation, fitted_sources(self.objective.observation, self.point)
        events = np.where(sources.events > 0, sources.events, EMPTY_SOURCE_COUNT) * _drawn_cells(seen)
        return Toys(sources.counts, events, self._expected_auxiliary)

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
        counts = np.hstack([toys.counts, toys.events, toys.auxiliary[:, self._counted]])
        means, table = self._poisson_means, self.model.constraints[self._gaussian]
        errors = (toys.auxiliary - self.expected.auxiliary)[:, self._gaussian]
        pulls = errors / np.where(errors > 0, table["below"], table["above"])
        for places, factor in self._correlations:
            pulls[:, places] = np.einsum("ij,nj->ni", np.linalg.inv(factor), pulls[:, places])
        terms = np.hstack([means - counts * np.log(np.where(means > 0, means, 1.0)), 0.5 * pulls**2])
        terms[counts[:, means == 0].any(axis=1)] = np.inf
        # In C order, a row's sum does not depend on how many rows there are.
        return np.ascontiguousarray(terms).sum(axis=1)  # type: ignore[no-any-return]

    @cached_property
    def _counted(self) -> Flags:
        """The Poisson constraints whose parameters are free."""
        table = self.model.constraints
        return self.objective.free[table["parameter"]] & (table["scale"] > 0)  # type: ignore[no-any-return]

    @cached_property
    def _gaussian(self) -> Flags:
        """The other constraints whose parameters are free."""
        return self.objective.free[self.model.constraints["parameter"]] & ~self._counted  # type: ignore[no-any-return]

    @cached_property
    def _poisson_means(self) -> Floats:
        counts, events, auxiliary = self.expected
        return np.concatenate([counts, events, auxiliary[self._counted]])

    @cached_property
    def _expected_auxiliary(self) -> Floats:
        """A joint constraint keeps the data of its fixed parameters, and the others' depend on those."""
        seen, sigmas = self.objective.observation, self.model.constraints["above"]
        expected = seen.expected_auxiliary(self.point)
        for rows, free, matrix in self._joint_constraints():
            if free.any():
                fixed = rows[~free]
                pulls = (seen.auxiliary - expected)[fixed] / sigmas[fixed]
                expected[rows] += sigmas[rows] * (
                    matrix[:, ~free] @ np.linalg.solve(matrix[np.ix_(~free, ~free)], pulls)
                )
        return expected

    @cached_property
    def _correlations(self) -> list[tuple[Integers, np.ndarray]]:
        """Each joint constraint's places among the drawn Gaussians, and its Cholesky factor there."""
        places, found = np.cumsum(self._gaussian) - 1, []
        for rows, free, matrix in self._joint_constraints():
            # With the fixed parameters first, the last block is that of the others given those.
            order, fixed = np.argsort(free, kind="stable"), np.count_nonzero(~free)
            found.append(
                (places[rows[free]], np.linalg.cholesky(matrix[np.ix_(order, order)])[fixed:, fixed:])
            )
        return found

    def _joint_constraints(self) -> Iterator[tuple[Integers, Flags, Floats]]:
        """Give each one's rows in the table of constraints, which of those are free, and its correlations."""
        for group in self.model.correlated:
            parameters = [self.model.names.index(name) for name in group.parameters]
            rows = np.searchsorted(self.model.constraints["parameter"], parameters)
            yield rows, self._gaussian[rows], group.array

    def _drawn(self, streams: list[np.random.Generator], each: int) -> Toys:
        means, expected = self._poisson_means, self.expected
        drawn = np.empty((len(streams) * each, len(means)))
        pulls = np.empty((len(drawn), self._gaussian.sum()))
        for first, rng in zip(range(0, len(drawn), each), streams, strict=True):
            rng.standard_normal(out=pulls[first : first + each])
            drawn[first : first + each] = rng.poisson(means, (each, len(means)))
        counts, events, measured = np.split(drawn, np.cumsum([len(x) for x in expected[:2]]), axis=1)
        auxiliary = np.tile(expected.auxiliary, (len(drawn), 1))
        auxiliary[:, self._counted] = measured
        auxiliary[:, self._gaussian] += self._gaussian_errors(pulls)
        return Toys(counts, events, auxiliary)

    def _gaussian_errors(self, pulls: Floats) -> Floats:
        """Turn independent unit normals, in place, into the errors of the constraints' measurements."""
        table = self.model.constraints[self._gaussian]
        for places, factor in self._correlations:
            pulls[:, places] = np.einsum("ij,nj->ni", factor, pulls[:, places])
        errors = pulls * table["above"]
        if (split := table["below"] != table["above"]).any():
            from scipy.special import ndtr, ndtri

            # A measurement above the true value has that value below its mean, so the widths change sides.
            lower, upper, level = table["above"][split], table["below"][split], ndtr(pulls[:, split])
            below, above = level * (lower + upper) / (2 * lower), (1 - level) * (lower + upper) / (2 * upper)
            errors[:, split] = np.where(below < 0.5, lower * ndtri(below), -upper * ndtri(above))
        return errors  # type: ignore[no-any-return]


def _drawn_cells(seen: Observation) -> Flags:
    """Flag the cells whose events are drawn. Saved toys rely on which these are, through their streams."""
    parts = []
    for layout in seen.model.layouts:
        region, drawn = layout.region, np.zeros((len(layout.spans), layout.region.size), dtype=bool)
        drawn[: len(region.filled)] = region.filled.any(axis=1, keepdims=True) & ~region.cells.exact
        parts.append(drawn.ravel() & layout.counts_events)
    return np.concatenate(parts) & seen.kept[seen.model.cell_bins]
