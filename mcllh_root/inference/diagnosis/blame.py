"""Which samples and bins are behind the difference between the methods and Poisson.

To first order, a change of the likelihood changes its profile by its value at the profile's points. So no
further fit is needed: each method is evaluated at Poisson's best fit, at the ends of its interval and at 0,
with the simulation error of one sample at a time. The priors are off, so that no sample is blamed for them.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ...histograms.binning import bin_label
from ...model.core import Core
from ...model.description.edits import with_options
from ..fit.pseudo_events import sum_by_sample
from .comparison import MethodFit


@dataclass(frozen=True)
class SampleEffect:
    """One sample over all regions, at Poisson's best fit.

    Attributes
    ----------
    name
        The sample.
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
    exact
        The part of `expected` that is a known mean, and has no events.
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
    exact: float


@dataclass(frozen=True)
class BinEffect:
    """One bin at Poisson's best fit.

    Attributes
    ----------
    region, index, label
        Where it is. The index is flat within the region.
    data, expected, error
        Its count, the simulation's yield, and the error on that.
    on_parameter, on_logl
        As in `SampleEffect`, from the errors of all samples.
    sample
        The one with the largest effect in it.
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

    def by_bin(self, kind: str) -> Floats:
        """Give the size of one `kind` of change in each bin, under the worst method."""
        return np.abs(getattr(self, kind)).max(axis=0, initial=0.0)  # type: ignore[no-any-return]

    def summed(self, kind: str, bins: slice = slice(None)) -> float:
        """Give the size of one `kind` of change over some `bins` together, under the worst method."""
        return float(np.abs(getattr(self, kind)[:, bins].sum(axis=1)).max(initial=0.0))


def profile_points(poisson: MethodFit, parameter: str | None, *, at_zero: bool) -> list[tuple[Floats, float]]:
    """Give Poisson's best fit and then the points of its profile, each with its distance in errors."""
    points = [(poisson.result.best.maximum.point, 0.0)]
    if parameter is not None:
        profile = poisson.result.profile(parameter)
        for value in filter(math.isfinite, (*poisson.interval, *([0.0] if at_zero else []))):
            if math.isfinite(statistic := profile.statistic(value)):
                points.append((profile.at(value).point, max(math.sqrt(statistic), 1.0)))
    return points


class Blame:
    """The effects of the simulation's errors.

    Parameters
    ----------
    poisson, others
        Poisson's fit, and those of the methods under which to measure the effects.
    points
        From `profile_points`.

    Attributes
    ----------
    whole, by_sample
        The effects of all samples' errors together, and of each alone.
    """

    def __init__(
        self, poisson: MethodFit, others: Sequence[MethodFit], points: Sequence[tuple[Floats, float]]
    ) -> None:
        self._core = core = poisson.result.likelihood.core
        best = core.at(points[0][0])
        self._cells, self._split = best.yields, best.by_sample()
        samples = list(dict.fromkeys(name for region in core.regions for name in region.description.datasets))
        bins, distances = len(core.observation.kept), np.array([sigmas for _, sigmas in points[1:]])
        no_rows = np.zeros((len(samples) + 1, 0, bins))
        on_parameter, on_logl = [no_rows], [no_rows]
        for fit in others:
            if not fit.result.likelihood.method.fluctuates:  # it has no error of a sample alone
                continue
            own = fit.result.likelihood.core
            plain = own.edited(with_options(own.description, empty_bins="none", mean_adjustment=False))
            changes = _changes(plain, samples, [np.clip(x, plain.low, plain.high) for x, _ in points])
            # δ√(−2Δlog L) = −δΔlog L / √(−2Δlog L)
            on_parameter.append((changes[:, :1] - changes[:, 1:]) / distances[:, np.newaxis])
            on_logl.append(changes[:, : int(fit.probabilistic)])
        *alone, self.whole = map(Effects, np.concatenate(on_parameter, 1), np.concatenate(on_logl, 1))
        self.by_sample = dict(zip(samples, alone, strict=True))

    def ranked_samples(self, pseudo_shares: Mapping[str, float], kind: str) -> list[SampleEffect]:
        """Give the samples, with the largest effect of that `kind` first."""
        sums = {sample: np.zeros(6) for sample in self.by_sample}
        largest = dict.fromkeys(self.by_sample, 0.0)
        for region in self._core.regions:
            kept = region.description.mask
            for sample, dataset in region.description.datasets.items():
                part = self._split[region.name][sample]
                cells = kept & (dataset.sumw > 0) & (dataset.sumw2 > 0)
                count, sumw, sumw2 = dataset.count[cells], dataset.sumw[cells], dataset.sumw2[cells]
                fitted = part.sumw[kept], part.sumw2[kept], part.sumw[kept & ~cells]
                sums[sample] += [x.sum() for x in (count, sumw, sumw2, *fitted)]
                weights = np.sqrt(sumw2 / count) if dataset.max_weight is None else dataset.max_weight[cells]
                largest[sample] = float((weights * abs(part.sumw[cells] / sumw)).max(initial=largest[sample]))
        rows = []
        for sample, effects in self.by_sample.items():
            events, total, square, expected, variance, exact = sums[sample].tolist()
            rows.append(
                SampleEffect(
                    name=sample,
                    events=events,
                    effective_events=total * total / square if square else 0.0,
                    expected=expected,
                    error=math.sqrt(variance),
                    largest_weight=largest[sample],
                    pseudo_share=pseudo_shares.get(sample, 0.0),
                    on_parameter=effects.summed("on_parameter"),
                    on_logl=effects.summed("on_logl"),
                    exact=exact,
                )
            )
        return sorted(rows, key=lambda row: getattr(row, kind), reverse=True)

    def ranked_bins(self, kind: str, most: int) -> list[BinEffect]:
        """Give the `most` bins with the largest effect of that `kind`."""
        core, sizes = self._core, self.whole.by_bin(kind)
        expected, variance = core.model.by_bin(self._cells.sumw), core.model.by_bin(self._cells.sumw2)
        on_parameter, on_logl = map(self.whole.by_bin, Effects._fields)
        worst = np.argmax([effects.by_bin(kind) for effects in self.by_sample.values()], axis=0)
        places = [(region, i) for region in core.regions for i in range(region.size)]
        rows = []
        for flat in np.argsort(-sizes, kind="stable")[: min(most, np.count_nonzero(sizes))].tolist():
            region, index = places[flat]
            rows.append(
                BinEffect(
                    region=region.name,
                    index=index,
                    label=bin_label(region.description.binning, index),
                    data=float(core.observation.counts[flat]),
                    expected=float(expected[flat]),
                    error=math.sqrt(variance[flat]),
                    on_parameter=float(on_parameter[flat]),
                    on_logl=float(on_logl[flat]),
                    sample=list(self.by_sample)[worst[flat]],
                )
            )
        return rows


def _changes(core: Core, samples: list[str], points: Sequence[Floats]) -> Floats:
    """Give what each sample's error, and last all errors, add to log L, by point and bin."""
    states = [core.at(x) for x in points]
    exact, *others = (
        [x.logl_bins(names) for x in states] for names in ([], *([each] for each in samples), samples)
    )
    with np.errstate(invalid="ignore"):  # −∞ less itself, where nothing can produce the data
        changes: Floats = np.nan_to_num(np.array(others) - exact, posinf=0.0, neginf=0.0)
    return changes


def most_skewed(fit: MethodFit) -> str:
    """Name the sample with the largest third cumulant, which is what matching two moments gets wrong."""
    core = fit.result.likelihood.core
    cells = core.at(fit.result.best.maximum.point).yields
    used = (cells.sumw > 0) & core.observation.kept[core.model.cell_bins]
    third = sum_by_sample(core.model, np.divide(cells.sumw2**2, cells.sumw, out=0 * cells.sumw, where=used))
    return max(third, key=third.__getitem__)
