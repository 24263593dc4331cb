"""Toys as whole analyses with resampled events, which any method can fit, to measure its coverage."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...errors import InputError
from ...model._arrays import Floats, Integers
from ...model.dataset import Dataset
from ...model.events import Events, cell_sums
from ...model.inputs import Inputs
from ...model.likelihood import Likelihood, _assembled
from ...model.methods import Method, get_method
from ...model.region import Region
from ...model.systematics import Rate, read_systematics
from ..minimum import minimise
from .hypothesis import Hypothesis
from .sample import Sample
from .streams import stream

_USUAL_METHODS = ("poisson", "asy", "barlow_beeston", "gen2")


class Ratio(NamedTuple):
    """``−2 Δlog L`` of a tested value, and the best value and ``−log L`` there. All NaN if a fit failed."""

    ratio: float
    estimate: float
    cost: float


def likelihood_ratio(llh: Likelihood, parameter: str, tested: Floats, start: Floats | None = None) -> Ratio:
    """Fit with the parameter held as in `tested`, then freely, from there or from a better `start`."""
    index, scale = list(llh.parameters).index(parameter), 0.1 * np.maximum(np.abs(tested), 1.0)
    idle = [name for name in llh.unconstrained if not llh.parameters[name].constraint]
    free = np.array([not p.fixed and name not in idle for name, p in llh.parameters.items()])
    held = minimise(llh, tested, free & (np.arange(len(free)) != index), scale)
    if start is None or -2 * llh.logl_at(start) > held.cost:
        start = held.point
    best = minimise(llh, start, free, scale)
    # An infinite cost is no failure: the tested value cannot produce the data.
    if best.failure or (held.failure and held.cost < math.inf):
        return Ratio(math.nan, math.nan, math.nan)
    return Ratio(max(held.cost - best.cost, 0.0), float(best.point[index]), best.cost / 2)


def usable_methods(llh: Likelihood, given: Iterable[Any] | None) -> tuple[dict[str, Method], dict[str, str]]:
    """Name the methods that can run on this analysis, and give the others' reasons."""
    if given is None:
        given = [*(region.method for region in llh.regions.values()), *_USUAL_METHODS]
    usable, refused = {}, {}
    for method in map(get_method, [given] if isinstance(given, str | Method) else given):
        try:
            llh._replaced(method=method)
            usable[str(method)] = method
        except InputError as error:
            refused[str(method)] = str(error)
    return usable, refused


@dataclass(frozen=True)
class MethodToys:
    """The toys of a hypothesis, for one method. A toy's index gives every method the same experiment."""

    batch_size: ClassVar[int] = 25

    llh: Likelihood
    hypothesis: Hypothesis
    method: Method

    @property
    def statistic(self) -> str:
        """The name under which these toys are saved."""
        resampled = [sample.dataset.events is not None for sample in self.hypothesis.model.samples]
        return f"coverage 1 {json.dumps([self.method.name, self.method.options, resampled])}"

    def run(self, seed: int, indices: range) -> Floats:
        """Give a row for each toy: the method's likelihood ratio at the true value, and its best cost."""
        hypothesis, results = self.hypothesis, np.full((len(indices), 2), math.nan)
        name = hypothesis.model.names[hypothesis.parameter]
        for row, index in enumerate(indices):
            try:
                found = likelihood_ratio(self.analysis(seed, index), name, hypothesis.point)
            except InputError:  # such as a negative cell that the analysis refuses; it counts as a failed fit
                continue
            results[row] = found.ratio, found.cost
        return results

    def analysis(self, seed: int, index: int) -> Likelihood:
        """Draw one toy as a likelihood."""
        model, rng = self.hypothesis.model, stream(seed, index, 1)
        drawn = self.hypothesis.draw(seed, range(index, index + 1))
        counts, cells = drawn.counts[0], np.stack([self.hypothesis.events, drawn.events[0]])
        modelled, regions = {region.name: region for region in model.regions}, []
        for inputs in (region.inputs for region in self.llh._regions):
            data, datasets = np.zeros(inputs.counts.shape), {}
            if region := modelled.get(inputs.name):
                data.flat[region.bins], counts = np.split(counts, [len(region.bins)])
                for sample in region.samples:
                    (expected, events), cells = np.split(cells, [len(region.bins)], axis=1)
                    if sample.simulated.any():
                        datasets[sample.name] = _simulate(sample, expected, events, rng)
            systematics = _moved_systematics(inputs, datasets)
            changes = {"data": data, "datasets": datasets, "systematics": systematics, "method": self.method}
            regions.append(Region(inputs.changed(**changes)))
        declared = {name: vars(parameter) for name, parameter in self.llh.parameters.items()}
        for i, centre in zip(model.constrained, drawn.centres[0].tolist(), strict=True):
            keys = declared[model.names[i]]
            declared[model.names[i]] = keys | {"constraint": keys["constraint"]._replace(mean=centre)}
        return _assembled(regions, declared)


def _simulate(sample: Sample, expected: Floats, drawn: Floats, rng: np.random.Generator) -> Dataset:
    """Make a new dataset, in whose cells `expected` effective events are expected."""
    original, size = sample.dataset, sample.dataset.sumw.size
    events = None if sample.exact.any() else original.events
    if events is not None and events.multiplicity is None:
        return _resample(sample, original, events, expected, rng)
    count, weight = np.zeros(size), np.zeros(size)
    count[sample.bins] = np.where(sample.exact, 1.0, drawn)
    weight[sample.bins] = sample.nominal * (count[sample.bins] > 0)
    sumw, sumw2 = count * weight, count * weight**2
    count[sample.bins[sample.exact]], sumw2[sample.bins[sample.exact]] = np.inf, 0.0
    if events is not None:
        events = Events(np.append(0, np.cumsum(sumw > 0)), weight[sumw > 0], count[sumw > 0])
    return _dataset(original, count, sumw, sumw2, weight, events)


def _resample(
    sample: Sample, original: Dataset, events: Events, expected: Floats, rng: np.random.Generator
) -> Dataset:
    """Draw events whose weights scatter about a cell's typical one as those of its whole block do.

    A cell with one event or none would otherwise show no spread of weights at all.
    """
    size = original.sumw.size
    place = np.full(size, -1)
    place[sample.bins[sample.simulated]] = np.flatnonzero(sample.simulated)
    cell_of = np.repeat(place, np.diff(events.offsets))
    factors = np.ones(len(events))
    if sample.reference is not None:
        factors = sample.region.reweights[sample.row].factors(sample.reference)
    pool = np.flatnonzero((cell_of >= 0) & (factors > 0))
    relative = np.zeros(len(events))
    relative[pool] = events.weights[pool] * factors[pool] / sample.typical[cell_of[pool]]

    pool_block = sample.block[cell_of[pool]]
    blocks = sample.block.max() + 1
    members = np.bincount(pool_block, minlength=blocks)
    mean = np.bincount(pool_block, relative[pool], blocks) / members
    cells = np.repeat(np.arange(len(expected)), rng.poisson(expected / mean[sample.block]))
    block = sample.block[cells]
    by_block = pool[np.argsort(pool_block, kind="stable")]
    picked = by_block[(np.cumsum(members) - members)[block] + rng.integers(members[block])]

    # An event from another cell lends only its weight. The columns come from this cell, or its donor.
    strength = np.abs(relative[pool])
    source = np.where(
        cell_of[picked] == cells,
        picked,
        pool[_weighted_pick(cell_of[pool], strength, sample.donor[cells], rng)],
    )
    weights = relative[picked] * sample.typical[cells] / factors[source]
    index = sample.bins[cells]
    drawn = Events.sort(index, weights, size, {name: x[source] for name, x in events.columns.items()})
    return _dataset(original, *cell_sums(index, weights, size), drawn)


def _weighted_pick(group: Integers, weights: Floats, wanted: Integers, rng: np.random.Generator) -> Integers:
    """Pick a member of each `wanted` group, in proportion to its weight. `group` is sorted."""
    first, stop = np.searchsorted(group, wanted), np.searchsorted(group, wanted, "right")
    below = np.append(0.0, np.cumsum(weights))
    picked = np.searchsorted(below, rng.uniform(below[first], below[stop]), "right") - 1
    return np.asarray(np.clip(picked, first, stop - 1))


def _dataset(
    like: Dataset, count: Floats, sumw: Floats, sumw2: Floats, largest: Floats, events: Events | None
) -> Dataset:
    sums = {"count": count, "sumw": sumw, "sumw2": sumw2, "max_weight": largest}
    shaped: dict[str, Any] = {name: x.reshape(like.shape) for name, x in sums.items()}
    return Dataset(**shaped, events=events, binning=like.binning)


def _moved_systematics(inputs: Inputs, datasets: dict[str, Dataset]) -> dict[str, list[dict[str, Any]]]:
    """Give the systematics again, with each shape the same factor on a new dataset as it was on the old."""
    moved: dict[str, list[dict[str, Any]]] = {name: [] for name in inputs.systematics}
    for name, effects in read_systematics(inputs.systematics, inputs.datasets, inputs.name).items():
        old = inputs.datasets[name].sumw
        new = datasets[name].sumw if name in datasets else old
        for effect in effects:
            entry: dict[str, Any] = {"samples": [name]}
            if isinstance(effect, Rate):
                entry["rate"] = [effect.down, effect.up]
            else:
                for side, varied in (("down", effect.down), ("up", effect.up)):
                    ratio = np.divide(varied.reshape(old.shape), old, out=np.ones(old.shape), where=old > 0)
                    entry[side] = Dataset.from_moments(new * ratio, np.zeros(old.shape))
            moved[effect.parameter].append(entry)
    return moved
