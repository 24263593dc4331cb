"""Which samples and bins are behind the difference between the methods and Poisson.

To first order, a change of the likelihood changes its profile by its value at the profile's points. So no
further fit is needed: each method is evaluated at Poisson's best fit, at the ends of its interval and at 0,
with the simulation error of one sample at a time.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..model._arrays import Floats
from ..model.likelihood import Likelihood, likelihood_of
from .comparison import MethodFit
from .variants import own_values, simulated_bins


@dataclass(frozen=True)
class SampleEffect:
    """One sample over all regions, at Poisson's best fit.

    Attributes
    ----------
    events, effective_events
        Its simulated events, and (Σw)²/Σw². Both leave out exact cells, and are at the nominal weights.
    expected, error
        Its yield, and the simulation's error on that.
    largest_weight
        In data events.
    pseudo_share
        Its pseudo-events' share of the whole expectation, under the method that has the most.
    on_parameter, on_logl
        The largest change, under any method, that its simulation error alone makes: to the profile of the
        parameter in question, in standard deviations and to first order; and to log L.
    """

    name: str
    events: float
    effective_events: float
    expected: float
    error: float
    largest_weight: float
    pseudo_share: float
    on_parameter: float
    on_logl: float


@dataclass(frozen=True)
class BinEffect:
    """One bin at Poisson's best fit. `index` is flat, and `sample` has the largest effect in it.

    `on_parameter` and `on_logl` are as in `SampleEffect`, from the errors of all samples.
    """

    region: str
    index: int
    label: str
    data: float
    expected: float
    error: float
    on_parameter: float
    on_logl: float
    sample: str


class Effects(NamedTuple):
    """Changes by bin, flat over all regions, with a row for each method and profile point."""

    on_parameter: Floats
    on_logl: Floats

    def largest(self, *, summed: bool) -> tuple[Floats, Floats]:
        """Give the size of each change under the worst method, by bin or `summed` over the bins."""
        on_parameter, on_logl = (
            np.abs(x.sum(axis=1) if summed else x).max(axis=0, initial=0.0) for x in self
        )
        return on_parameter, on_logl


class Blame:
    """The effects of the simulation's errors under the methods of `others`.

    Attributes
    ----------
    differences
        For each probabilistic method, each bin's log L less Poisson's.
    whole, by_sample
        The effects of all samples' errors together, and of each alone.
    """

    def __init__(
        self, poisson: MethodFit, others: Sequence[MethodFit], parameter: str | None, *, at_zero: bool
    ) -> None:
        self._poisson, self._others = poisson, others
        result = poisson.result
        self._points, self._sigmas = [result.values], []
        if parameter is not None:
            profile = result.profile(parameter)
            for value in (*poisson.interval, *([0.0] if at_zero else [])):
                if math.isfinite(value) and math.isfinite(rise := profile.statistic(value)):
                    self._points.append(
                        dict(zip(result.values, profile.at(value).point.tolist(), strict=True))
                    )
                    self._sigmas.append(max(math.sqrt(rise), 1.0))
        self.samples = list(dict.fromkeys(x for r in result.likelihood.regions.values() for x in r.datasets))
        self._exact = [self._bins(_only(fit.result.likelihood, None)) for fit in others]
        self.whole = self._effects([fit.result.likelihood for fit in others])
        self.by_sample = {
            sample: self._effects([_only(fit.result.likelihood, sample) for fit in others])
            for sample in self.samples
        }
        probabilistic = [fit.method for fit in others if fit.probabilistic]
        self.differences = dict(zip(probabilistic, self.whole.on_logl, strict=True))

    def _bins(self, llh: Likelihood) -> Floats:
        return np.array([llh.logl_bins(**point).ravel() for point in self._points])

    def _effects(self, variants: Sequence[Likelihood]) -> Effects:
        on_parameter, on_logl = [], []
        for variant, exact in zip(variants, self._exact, strict=True):
            best, *away = self._bins(variant) - exact
            # δ√(−2 Δlog L) = −δΔlog L / √(−2 Δlog L)
            on_parameter += [
                (best - there) / sigmas for there, sigmas in zip(away, self._sigmas, strict=True)
            ]
            on_logl += [best] if variant.method.probabilistic else []
        size = self._poisson.result.likelihood.left_out.size
        return Effects(np.reshape(on_parameter, (-1, size)), np.reshape(on_logl, (-1, size)))

    def ranked_samples(self, pseudo_shares: Mapping[str, float], key: str) -> list[SampleEffect]:
        """Give the samples, with the largest effect of the kind `key` first."""
        result = self._poisson.result
        sums = {sample: np.zeros(5) for sample in self.samples}
        largest = dict.fromkeys(self.samples, 0.0)
        for region in result.likelihood.regions.values():
            for sample, part in region.yields(**own_values(region, result.values)).items():
                dataset, kept = region.datasets[sample], region.mask
                cells = kept & (dataset.sumw > 0) & (dataset.sumw2 > 0)
                count, sumw, sumw2 = dataset.count[cells], dataset.sumw[cells], dataset.sumw2[cells]
                sums[sample] += [x.sum() for x in (count, sumw, sumw2, part.sumw[kept], part.sumw2[kept])]
                weights = np.sqrt(sumw2 / count) if dataset.max_weight is None else dataset.max_weight[cells]
                largest[sample] = float((weights * (part.sumw[cells] / sumw)).max(initial=largest[sample]))
        rows = []
        for sample in self.samples:
            events, total, square, expected, variance = sums[sample].tolist()
            effective = total * total / square if square else 0.0
            effects = map(float, self.by_sample[sample].largest(summed=True))
            share = pseudo_shares.get(sample, 0.0)
            rows.append(
                SampleEffect(
                    sample, events, effective, expected, math.sqrt(variance), largest[sample], share, *effects
                )
            )
        return sorted(rows, key=lambda row: getattr(row, key), reverse=True)

    def ranked_bins(self, key: str, most: int) -> list[BinEffect]:
        """Give the `most` bins with the largest effect of the kind `key`."""
        result, kind = self._poisson.result, Effects._fields.index(key)
        effects = self.whole.largest(summed=False)
        worst = np.argmax([self.by_sample[x].largest(summed=False)[kind] for x in self.samples], axis=0)
        ranked = [
            i for i in np.argsort(-effects[kind], kind="stable")[:most].tolist() if effects[kind][i] > 0
        ]
        rows, first = {}, 0
        for name, region in result.likelihood.regions.items():
            parts = region.yields(**own_values(region, result.values)).values()
            for i in (i - first for i in ranked if 0 <= i - first < region.data.size):
                rows[first + i] = BinEffect(
                    name,
                    i,
                    bin_label(region, i),
                    float(region.data.flat[i]),
                    float(sum(part.sumw.flat[i] for part in parts)),
                    math.sqrt(sum(part.sumw2.flat[i] for part in parts)),
                    float(effects[0][first + i]),
                    float(effects[1][first + i]),
                    self.samples[worst[first + i]],
                )
            first += region.data.size
        return [rows[i] for i in ranked]


def bin_label(region: Likelihood, index: int) -> str:
    """Name a bin by its edges, or else by its flat index."""
    return str(index) if region.binning is None else region.binning.describe(index)


def unsimulated_data(llh: Likelihood) -> dict[str, float]:
    """Give the data in each bin that has some, and no simulation."""
    regions = llh.regions
    return {
        bin_label(region, i) + f" of {name}" * (len(regions) > 1): float(region.data.flat[i])
        for name, region in regions.items()
        for i in np.flatnonzero(region.mask & ~simulated_bins(region) & (region.data > 0)).tolist()
    }


def absent_samples(llh: Likelihood) -> list[str]:
    """Name the samples that have no filled cell in any region."""
    filled: dict[str, bool] = {}
    for region in llh.regions.values():
        for sample, dataset in region.datasets.items():
            filled[sample] = filled.get(sample, False) or bool((dataset.sumw[region.mask] > 0).any())
    return [sample for sample, present in filled.items() if not present]


def most_skewed(fit: MethodFit) -> str:
    """Name the sample with the largest third cumulant, which is what matching two moments gets wrong."""
    third: dict[str, float] = {}
    for region in fit.result.likelihood.regions.values():
        for sample, part in region.yields(**own_values(region, fit.result.values)).items():
            cells = region.mask & (part.sumw > 0)
            third[sample] = third.get(sample, 0.0) + float((part.sumw2[cells] ** 2 / part.sumw[cells]).sum())
    return max(third, key=third.__getitem__)


def _only(llh: Likelihood, uncertain: str | None) -> Likelihood:
    """Take every sample but one as exact."""
    datasets = {
        name: {
            sample: dataclasses.replace(x, exact=True)
            for sample, x in region.datasets.items()
            if sample != uncertain
        }
        for name, region in llh.regions.items()
    }
    return likelihood_of(llh.core.changed(datasets=datasets))
