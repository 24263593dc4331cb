"""The likelihood behind the calibration's test statistic, for many pseudo-experiments at once.

It is Barlow and Beeston's, with each cell counted in units of its typical weight. So a cell with no simulated
event is a source too, of about the weight that an event there would have had.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...kernels import kernels
from ...model._arrays import Floats, Integers
from ...model.likelihood import Likelihood
from ...model.parameters import Parameter
from ...model.priors import EMPTY_SOURCE_COUNT, classify
from ...model.region import LARGEST_WEIGHT, Region
from .minimise import Local, Minima, minimise
from .sample import Sample


@dataclass(frozen=True)
class Observations:
    """A row for each experiment: its counts, each cell's effective events, and the constraints' means."""

    counts: Floats
    events: Floats
    centres: Floats

    def __len__(self) -> int:
        return len(self.counts)

    def take(self, rows: Integers) -> Observations:
        """Pick rows, which may repeat."""
        return Observations(self.counts[rows], self.events[rows], self.centres[rows])


@dataclass(frozen=True)
class ToyRegion:
    """The flat bins of one region that take part, with their data and samples."""

    name: str
    bins: Integers
    counts: Floats
    samples: tuple[Sample, ...]

    @classmethod
    def of(cls, region: Region, parameters: Mapping[str, Parameter]) -> ToyRegion:
        """Keep the bins that any sample can reach, which leaves out only those where all are exactly 0."""
        inputs = region.inputs
        cells = classify(
            list(inputs.datasets.values()),
            inputs.mask.ravel(),
            empty_bins="none",
            mean_adjustment=False,
            empty_sources=True,
        )
        bins, rows = (
            np.flatnonzero(cells.occupied_bins),
            np.flatnonzero((cells.simulated | cells.exact).any(axis=1)),
        )
        samples = tuple(Sample.of(region, row, bins, parameters) for row in rows.tolist())
        return cls(inputs.name, bins, inputs.counts.ravel()[bins], samples)


@dataclass(frozen=True)
class Sources:
    """One region's profile, by sample, experiment and bin. A sample adds ``events * weights`` to the mean."""

    cost: Floats
    pull: Floats
    events: Floats
    weights: Floats
    variance: Floats
    slopes: list[dict[int, Floats]]


@dataclass(frozen=True)
class ToyModel:
    """All regions and parameters of an analysis. Its cost is ``−log L`` less that of a perfect fit."""

    regions: tuple[ToyRegion, ...]
    names: tuple[str, ...]
    start: Floats
    low: Floats
    high: Floats
    constrained: Integers
    means: Floats
    sigmas: Floats

    @classmethod
    def of(cls, llh: Likelihood) -> ToyModel:
        """Prepare a likelihood. Use `about` before anything else."""
        names, parameters = tuple(llh.parameters), list(llh.parameters.values())
        regions = (ToyRegion.of(region, llh.parameters) for region in llh._regions)
        low, high = np.array(llh.bounds).T
        constraints = {i: p.constraint for i, p in enumerate(parameters) if p.constraint and not p.fixed}
        return cls(
            regions=tuple(region for region in regions if region.samples),
            names=names,
            start=llh.start,
            low=low,
            high=high,
            constrained=np.array(list(constraints), dtype=np.int64),
            means=np.array([constraint.mean for constraint in constraints.values()]),
            sigmas=np.array([constraint.sigma for constraint in constraints.values()]),
        )

    def about(self, point: Floats) -> ToyModel:
        """Measure the typical weights with the events reweighted to `point`."""
        regions = (
            replace(region, samples=tuple(sample.about(point) for sample in region.samples))
            for region in self.regions
        )
        return replace(self, regions=tuple(regions))

    @property
    def samples(self) -> list[Sample]:
        """The samples of all regions, in order."""
        return [sample for region in self.regions for sample in region.samples]

    @property
    def reweighted_entries(self) -> int:
        """How many events each evaluation reweights."""
        return sum(sample.reweighted_entries for sample in self.samples)

    @property
    def observed(self) -> Observations:
        """The real experiment."""
        counts = np.concatenate([region.counts for region in self.regions])
        events = np.concatenate([sample.events for sample in self.samples])
        return Observations(counts[None], events[None], self.means[None])

    def fit(self, seen: Observations, start: Floats, hold: int | None = None) -> Minima:
        """Fit each experiment from its row of `start`, with one parameter held there if asked."""
        low, high = np.tile(self.low, (len(seen), 1)), np.tile(self.high, (len(seen), 1))
        if hold is not None:
            low[:, hold] = high[:, hold] = start[:, hold]
        return minimise(lambda points, rows: self.evaluate(seen.take(rows), points), start, low, high)

    def evaluate(self, seen: Observations, points: Floats) -> Local:
        """Give each experiment's cost at its row of `points`, with the gradient and the information."""
        rows, size = points.shape
        cost, gradient, curvature = np.zeros(rows), np.zeros((rows, size)), np.zeros((rows, size, size))
        with np.errstate(all="ignore"):
            for sources in self.profile(seen, points):
                jacobian = np.zeros((rows, size, sources.pull.shape[1]))
                for events, slopes in zip(sources.events, sources.slopes, strict=True):
                    for parameter, slope in slopes.items():
                        jacobian[:, parameter] += events * slope
                cost += sources.cost
                gradient += (jacobian * sources.pull[:, None]).sum(axis=2)
                # The floor keeps a bin with no mean and no data from seeming infinitely informative.
                curvature += (jacobian / np.maximum(sources.variance, 1.0)[:, None]) @ jacobian.transpose(
                    0, 2, 1
                )
            pulls = (points[:, self.constrained] - seen.centres) / self.sigmas
            cost += 0.5 * (pulls**2).sum(axis=1)
        gradient[:, self.constrained] += pulls / self.sigmas
        curvature[:, self.constrained, self.constrained] += self.sigmas**-2
        allowed = (
            np.isfinite(cost) & np.isfinite(gradient).all(axis=1) & np.isfinite(curvature).all(axis=(1, 2))
        )
        return Local(np.where(allowed, cost, np.inf), gradient, curvature)

    def profile(self, seen: Observations, points: Floats) -> Iterator[Sources]:
        """Find the most likely number of events in every cell, region by region."""
        bins = cells = 0
        for region in self.regions:
            shape = (len(seen), len(region.samples), len(region.bins))
            counts = seen.counts[:, bins : bins + shape[2]]
            events = seen.events[:, cells : cells + shape[1] * shape[2]].reshape(shape).transpose(1, 0, 2)
            bins, cells = bins + shape[2], cells + shape[1] * shape[2]
            yield _profile(region, counts, events, points)


def _profile(region: ToyRegion, counts: Floats, events: Floats, points: Floats) -> Sources:
    evaluated = [sample.weights(points) for sample in region.samples]
    weights = np.stack([weight for weight, _ in evaluated])
    allowed = ((weights >= 0) & (weights < LARGEST_WEIGHT)).all(axis=(0, 2))
    weights[:, ~allowed] = 1.0
    exact = np.stack([sample.exact for sample in region.samples])[:, None]
    events = np.where(exact, 1.0, np.maximum(events, EMPTY_SOURCE_COUNT))

    # All experiments go through the kernel as one row of bins. A last source of nothing reads out the root t.
    mean, scale, count, slope = np.zeros((4, len(weights) + 1, *counts.shape))
    mean[:-1], scale[:-1], count[:-1] = events * weights, weights * ~exact, events * ~exact
    flat, logl = np.ascontiguousarray(counts).ravel(), np.empty(counts.shape)
    plan = kernels.Plan(kernels.Family.PROFILE, flat, len(mean), mean.ravel(), scale.ravel(), count.ravel())
    plan.evaluate([1.0] * len(mean), gradient=True, logl=logl.ravel(), slope=slope.ravel())
    cost = (kernels.log_poisson_peak(flat).reshape(counts.shape) - logl).sum(axis=1)

    # A source's slope is −t/(1 + w t), and its most likely number of events n/(1 + w t).
    fitted = events * np.where(slope[-1] == 0, 1.0, slope[:-1] / slope[-1])
    variance = (fitted * weights * (1 + scale[:-1])).sum(axis=0)
    slopes = [slope for _, slope in evaluated]
    return Sources(np.where(allowed, cost, np.inf), -slope[-1], fitted, weights, variance, slopes)
