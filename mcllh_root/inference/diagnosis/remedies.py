"""What would help: which samples are too thin to trust, how many more events, and which bins to merge."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Flags, Floats
from ...histograms.binning import bin_label
from ...histograms.dataset import Dataset
from ...model.compiled.state import Yields
from ...model.core import Core
from ...model.description.description import RegionDescription
from .blame import BinEffect
from .comparison import MethodFit, compare, same_result, trial_near

# Fewer effective events do not measure a sample's typical weight in a region. With weights that scatter by a
# factor of e, the studies' asymptotic intervals begin to undercover at about 7.
FEWEST_EVENTS = 10.0
# A cell with so many effective events is seldom empty by chance, and has an error under a half.
MERGED_EVENTS = 5.0
# Where a sample has fewer in all, a bin should expect so many times the weight of one of its events.
MERGED_WEIGHTS = 10.0
_FACTORS = [digit * 10**power for power in range(7) for digit in (2, 3, 5, 10)]


@dataclass(frozen=True)
class ThinSample:
    """A sample that has too few events in a region for its error there to be known.

    Attributes
    ----------
    sample, region
        Their names.
    effective_events
        The sample's (Σw)²/Σw² in the region.
    """

    sample: str
    region: str
    effective_events: float


@dataclass(frozen=True)
class Merge:
    """Neighbouring bins that together would no longer hang on single events of a sample.

    Attributes
    ----------
    region, first, last
        The bins, by their flat indices in the region. They differ only along the last axis.
    label
        The same in words.
    sample, effective_events
        The sample that is sparse there, and what it has in the merged bin.
    """

    region: str
    first: int
    last: int
    label: str
    sample: str
    effective_events: float


def thin_samples(core: Core) -> list[ThinSample]:
    """Find each sample and region with some simulated events, but under `FEWEST_EVENTS` effective ones."""
    found = [
        ThinSample(sample, region.name, _effective(*_simulated_sums(region, sample)))
        for region in core.description.regions
        for sample in region.datasets
    ]
    return [each for each in found if 0 < each.effective_events < FEWEST_EVENTS]


def depends_on(fit: MethodFit, thin: Sequence[ThinSample], parameter: str | None) -> bool:
    """Tell whether the result of a `fit` changes if the `thin` samples are taken as exact."""
    chosen = {(each.region, each.sample) for each in thin}
    return bool(chosen) and not same_result(_with_more(fit, chosen, math.inf, parameter), fit)


def events_needed(
    poisson: MethodFit, differing: Sequence[MethodFit], samples: Collection[str], parameter: str | None
) -> float:
    """Find how many times its events each of the `samples` needs, at the same yields, to pass the tests.

    Each of the `differing` methods must then agree with `poisson`. If the other samples' errors keep it from
    that, it must agree with its own result for exact `samples`. The answer is ∞ if no factor will do.
    """
    chosen = {
        (region.name, sample)
        for region in poisson.result.likelihood.core.description.regions
        for sample in samples
    }
    step = 0
    for fit in differing:
        exact = _with_more(fit, chosen, math.inf, parameter)
        goal = poisson if _agree(poisson, exact) else exact

        def suffices(factor: float, fit: MethodFit = fit, goal: MethodFit = goal) -> bool:
            return _agree(goal, _with_more(fit, chosen, factor, parameter))

        if not suffices(_FACTORS[step]):
            step = bisect.bisect_left(_FACTORS, True, lo=step + 1, key=suffices)
        if step == len(_FACTORS):
            return math.inf
    return float(_FACTORS[step])


def _agree(reference: MethodFit, other: MethodFit) -> bool:
    return same_result(reference, other) and all(check.passed for check in compare(reference, [other]))


def _with_more(
    fit: MethodFit, chosen: set[tuple[str, str]], factor: float, parameter: str | None
) -> MethodFit:
    """Fit again with `factor` times the events in the `chosen` pairs of a region and a sample."""
    core = fit.result.likelihood.core
    datasets = {
        region.name: {
            sample: _enlarged(dataset, factor)
            for sample, dataset in region.datasets.items()
            if (region.name, sample) in chosen
        }
        for region in core.description.regions
    }
    return trial_near(fit, core.changed(datasets={x: own for x, own in datasets.items() if own}), parameter)


def _enlarged(dataset: Dataset, factor: float) -> Dataset:
    """Split each event into `factor` equal ones. Infinitely many make the sample exact."""
    if factor == math.inf or dataset.exact:
        return replace(dataset, exact=True)
    events, largest = dataset.events, dataset.max_weight
    if events is not None:
        repeats = np.ones(len(events)) if events.multiplicity is None else events.multiplicity
        events = replace(events, weights=events.weights / factor, multiplicity=repeats * factor)
    return replace(
        dataset,
        count=dataset.count * factor,
        sumw2=dataset.sumw2 / factor,
        max_weight=None if largest is None else largest / factor,
        events=events,
    )


def merges(poisson: MethodFit, bins: Sequence[BinEffect]) -> list[Merge]:
    """Grow each of the `bins` whose worst sample is sparse there, until its single events matter little."""
    core, found = poisson.result.likelihood.core, list[Merge]()
    yields = core.at(poisson.result.best.maximum.point).by_sample()
    regions = {region.name: region for region in core.description.regions}
    free = {region.name: region.mask.ravel().copy() for region in core.description.regions}
    for worst in bins:
        region, usable = regions[worst.region], free[worst.region]
        if usable[worst.index] and (merge := _merge(region, yields[region.name], worst, usable)):
            found.append(merge)
            usable[merge.first : merge.last + 1] = False
    return found


def _merge(
    region: RegionDescription, yields: Mapping[str, Yields], worst: BinEffect, free: Flags
) -> Merge | None:
    binning, own = region.binning, yields[worst.sample]
    if (binning is not None and binning.categories[-1]) or not own.sumw2.any():
        return None
    sumw, sumw2 = _simulated_sums(region, worst.sample)
    total = np.sum([part.sumw.ravel() for part in yields.values()], axis=0)
    heaviest = np.divide(own.sumw2, own.sumw, out=np.zeros(own.sumw.shape), where=own.sumw > 0).max()
    low, high = _free_run(free, worst.index, region.mask.shape[-1])
    run = _shortest_run(
        low, worst.index, high, lambda bins: _effective(sumw[bins], sumw2[bins]) / MERGED_EVENTS
    ) or _shortest_run(low, worst.index, high, lambda bins: total[bins].sum() / (MERGED_WEIGHTS * heaviest))
    if run is None or run.stop - run.start == 1:
        return None
    ends = [bin_label(binning, i) for i in (run.start, run.stop - 1)]
    events = _effective(sumw[run], sumw2[run])
    return Merge(region.name, run.start, run.stop - 1, " to ".join(ends), worst.sample, events)


def _free_run(free: Flags, index: int, row_length: int) -> tuple[int, int]:
    """Give the first and the last of the free bins around one, along the last axis."""
    low = high = index
    while low % row_length and free[low - 1]:
        low -= 1
    while (high + 1) % row_length and free[high + 1]:
        high += 1
    return low, high


def _shortest_run(low: int, index: int, high: int, richness: Callable[[slice], float]) -> slice | None:
    """Find the shortest run around `index` whose `richness` reaches 1, and of those the richest."""

    def richest(length: int) -> slice:
        starts = range(max(low, index - length + 1), min(index, high - length + 1) + 1)
        return max((slice(start, start + length) for start in starts), key=richness)

    lengths = range(1, high - low + 2)
    place = bisect.bisect_left(lengths, True, key=lambda length: richness(richest(length)) >= 1)
    return richest(lengths[place]) if place < len(lengths) else None


def _simulated_sums(region: RegionDescription, sample: str) -> tuple[Floats, Floats]:
    dataset = region.datasets[sample]
    simulated = (region.mask & (dataset.sumw > 0) & (dataset.sumw2 != 0)).ravel()
    return dataset.sumw.ravel() * simulated, dataset.sumw2.ravel() * simulated


def _effective(sumw: Floats, sumw2: Floats) -> float:
    return float(sumw.sum() ** 2 / sumw2.sum()) if sumw2.any() else 0.0
