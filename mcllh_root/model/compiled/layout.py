"""All of a region's terms in the flat arrays that a kernel takes."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np

from ..._arrays import Flags, Floats
from ...errors import InputError
from ...histograms.dataset import Dataset
from ...kernels import kernels
from ..description.parameters import Parameter
from ..methods.terms import CellTerms, EventTerms, Terms, TypicalTerms, Weights
from ..reweighting.algebra import Jets, finite
from .region import Region

# The kernels square weights, and multiply them by up to 1e70 for real counts.
LARGEST_WEIGHT = 1e70
_MOST_DERIVATIVES = 2e8  # of which a few arrays are held at once
_FADED = 1e-100  # a cell that is reweighted to less than this share has no weights left for a shape to scale


class Layout:
    """The nominal terms of a region, one dataset (row) after another.

    Parameters
    ----------
    region, parameters
        The region, and the parameters of its reweightings.
    reference
        The values at which typical weights are measured.
    has_known
        End in a row of exact terms of mean 1, whose factor is each bin's known mean.
    traced
        The rows whose events stay apart, as those of a reweighted one do.

    Attributes
    ----------
    terms
        For the rows whose terms may be made anew, and for all that have typical weights.
    """

    def __init__(
        self,
        region: Region,
        parameters: Mapping[str, Parameter],
        reference: Mapping[str, float],
        *,
        has_known: bool,
        traced: Collection[int] = (),
    ) -> None:
        self.region, self.has_known = region, has_known
        self.reference, self._parameters = reference, parameters
        method, cells, datasets = region.description.method, region.cells, list(region.datasets)
        filling = [row for row, owner in enumerate(region.owners) if row != owner]
        if has_known or filling:
            ones, exact = (
                Dataset.from_moments(np.ones(region.size), np.zeros(region.size)),
                cells.exact.copy(),
            )
            for row in filling:
                datasets[row], shapes = ones, region.morphs[region.owners[row]].shapes
                exact[row] = shapes.fills_empty & region.description.mask.ravel()
            cells = replace(cells, exact=exact)
        if has_known:
            datasets.append(ones)
            cells = cells.with_exact_row(cells.occupied_bins | region.fills_empty)
        live = {*region.moving, *traced}
        rows: list[Terms]
        self.offsets, self.counts_events = None, method.counts_events
        if method.needs_events:
            rows = [
                EventTerms(x, cells, row, method, merge=row not in live) for row, x in enumerate(datasets)
            ]
            sizes = [np.bincount(terms.cell_index(), minlength=region.size) for terms in rows]
            self.offsets = np.cumsum(np.concatenate([[0], *sizes]))
        elif self.counts_events:
            rows = [
                TypicalTerms(x, region.cells, row, method, self.weights(row, reference))
                for row, x in enumerate(region.datasets[: len(region.datasets) - len(filling)])
            ]
            rows += [
                TypicalTerms(ones, cells, row, method, Weights.of(ones))
                for row in range(len(rows), len(datasets))
            ]
        else:
            form = method.cell_form(cells)
            rows = [CellTerms(x, cells, row, method, form) for row, x in enumerate(datasets)]
        self.terms = {row: terms for row, terms in enumerate(rows) if row in live or self.counts_events}
        means, scales = zip(*(terms.arrays(Weights.of(terms.dataset)) for terms in rows), strict=True)
        stops = np.cumsum([mean.size for mean in means]).tolist()
        self.spans = [slice(stop - mean.size, stop) for stop, mean in zip(stops, means, strict=True)]
        self.mean, self.scale = np.concatenate(means, axis=None), np.concatenate(scales, axis=None)
        extras = [terms.extra for terms in rows if terms.extra is not None]
        self.extra = np.concatenate(extras) if extras else None
        self._constant, self._options = method.constant(cells), method.kernel_options()
        self._latest: dict[int, tuple[list[float], tuple[Floats, Floats]]] = {}

    def plan(
        self, counts: Floats, kept: Flags, events: Floats | None = None, varying: Flags | None = None
    ) -> kernels.Plan:
        """Set the terms against flat `counts`.

        Sources of a typical weight may have other `events`. All terms but the `varying` ones are made exact.
        """
        mean, scale, extra, method = self.mean, self.scale, self.extra, self.region.description.method
        if varying is not None:  # as `EventTerms` and `CellTerms` have it for an exact cell
            exact = float(method.needs_events and method.probabilistic)
            scale, extra = scale * varying, None if extra is None else np.where(varying, extra, exact)
        if events is not None and extra is not None and self.counts_events:
            mean, extra = np.where(extra > 0, events * self.scale, mean), np.where(extra > 0, events, 0.0)
        family, rows, bins = method.family, len(self.spans), kept.nonzero()[0]
        return kernels.Plan(
            family, counts, rows, mean, scale, extra, self.offsets, bins, self._constant, self._options
        )

    def bin_logl(
        self,
        values: Mapping[str, float],
        counts: Floats,
        kept: Flags,
        uncertain: Collection[int] | None = None,
    ) -> Callable[[Floats], Floats]:
        """Give the bins' log L as a function of the cells' factors, with errors in `uncertain` rows."""
        varying = np.full(len(self.mean), uncertain is None)
        for row in uncertain or ():
            varying[self.spans[row]] = True
        plan, (mean, scale) = self.plan(counts, kept, varying=varying), self.current(values)

        def logl(factors: Floats) -> Floats:
            found = np.zeros(len(counts))
            plan.evaluate(
                [1.0] * len(self.spans), mean=mean, scale=scale * varying, cell_scale=factors, logl=found
            )
            return found

        return logl

    def nominal_cells(self) -> Floats:
        """Give rows of each cell's Σw, Σw², events and mean, and flags for pseudo-events and any mean."""
        region = self.region
        arrays = np.zeros((6, len(self.spans), region.size))
        for row, dataset in enumerate(region.datasets):
            arrays[:3, row] = dataset.sumw.ravel(), dataset.sumw2.ravel(), dataset.count.ravel()
        arrays[:3] = np.where(arrays[0] > 0, arrays[:3], 0.0)
        arrays[3] = self.cell_means(self.mean).reshape(-1, region.size)
        arrays[4:, : len(region.datasets)] = region.cells.pseudo, region.cells.pseudo | region.filled
        return arrays.reshape(6, -1)

    def reweighted_cells(self, values: Mapping[str, float], nominal: Floats) -> Floats:
        """Give rows of each cell's Σw, Σw², mean, and known mean that no kernel adds, before its factor.

        `nominal` has the rows of `nominal_cells`.
        """
        region = self.region
        arrays = np.zeros((4, len(self.spans), region.size))
        arrays[:2] = nominal[:2].reshape(2, -1, region.size)
        arrays[2] = self.cell_means(self.current(values)[0]).reshape(-1, region.size)
        for row in region.reweights:
            weights = self.weights(row, values)
            assert weights.sumw2 is not None
            arrays[:2, row] = (
                (arrays[:2, row] > 0) * (weights.sumw[0] > 0) * [weights.sumw[0], weights.sumw2[0]]
            )
            if (morph := region.morphs.get(row)) is not None:
                (found,), shapes = morph.yields(values, 0, self._parameters), morph.shapes
                _, faded = self._divisor(row, weights, Jets(0, 0))
                sumw = np.where(faded, shapes.nominal, weights.sumw[0])
                sumw2 = np.where(faded, region.datasets[row].sumw2.ravel(), weights.sumw2[0])
                filled = (shapes.nominal > 0) & (region.datasets[row].sumw2.ravel() > 0)
                ratio = np.divide(found, sumw, out=np.zeros(region.size), where=filled)
                arrays[:2, row] = found * (shapes.nominal > 0), ratio * ratio * sumw2
                arrays[3, row] = found * shapes.fills_empty
        return arrays.reshape(4, -1)

    def largest_norm(self, row: int) -> float:
        """Give the largest factor on a dataset that the kernels can compute with."""
        return LARGEST_WEIGHT / float(
            max(x[self.spans[row]].max(initial=1.0) for x in (self.mean, self.scale))
        )

    def weights(
        self, row: int, values: Mapping[str, float], order: int = 0, *, terms: Terms | None = None
    ) -> Weights:
        """Give a dataset's weights with derivatives up to `order`: all sums, or what its `terms` need."""
        reweight = self.region.reweights.get(row)
        if reweight is None:
            return Weights.of(self.region.datasets[row])
        squares, largest = terms is None or terms.needs_squares, terms is None or terms.has_pseudo
        moments = reweight.moments(values, order, self._parameters, squares=squares, largest=largest)
        if (moments.sumw if moments.sumw2 is None else moments.sumw2)[0].max() > LARGEST_WEIGHT:
            point = [values[name] for name in reweight.parameters]
            raise InputError(f"{reweight.where} gives weights too large to compute with, at {point}")
        factors = None
        if terms is not None and terms.needs_events:
            factors = finite(reweight.event_factors(values, order, self._parameters))
        sumw2, heaviest = (None if jet is None else finite(jet) for jet in moments[1:])
        return Weights(finite(moments.sumw), sumw2, heaviest, factors, max(len(reweight.parameters), 1))

    def jets(self, row: int, values: Mapping[str, float], order: int) -> tuple[Floats, Floats]:
        """Give the means and scales of a row that moves, made anew only if its own parameters have moved."""
        point = [values[name] for name in self.region.moving[row]]
        length = Jets(len(point), order).length
        latest = self._latest.get(row)  # one immutable record, so threads may replace it freely
        if latest is None or latest[0] != point or len(latest[1][0]) < length:
            mean, scale = self._new_jets(row, values, order)
            latest = self._latest[row] = point, (np.ascontiguousarray(mean), np.ascontiguousarray(scale))
        return latest[1][0][:length], latest[1][1][:length]

    def _new_jets(self, row: int, values: Mapping[str, float], order: int) -> tuple[Floats, Floats]:
        region, terms, span = self.region, self.terms[row], self.spans[row]
        if (morph := region.morphs.get(region.owners[row])) is None:
            return terms.arrays(self.weights(row, values, order, terms=terms))
        cells, (jets, own) = terms.cell_index(), morph.jets(order)
        if jets.length * len(cells) > _MOST_DERIVATIVES:
            raise InputError(
                f"{region.description.method.name} would need {jets.length} derivatives for each of "
                f"{len(cells)} terms of a reweighted sample with shapes; use fewer shapes, bins or events, "
                "or a method that needs only sums of weights, such as gen2"
            )
        if row not in region.reweights:
            mean = morph.yields(values, order, self._parameters).take(cells, axis=1) * self.mean[span]
            return mean, np.zeros(mean.shape)
        weights = self.weights(row, values, order, terms=terms)
        divisor, faded = self._divisor(row, weights, own)
        with np.errstate(over="ignore", invalid="ignore"):
            ratio = jets.product(morph.yields(values, order, self._parameters), own.reciprocal(divisor), own)
            if not (filled := region.filled[row]).all():  # pseudo-events and empty sources take no shape
                ratio = np.where(filled, ratio, jets.constant(np.ones(region.size)))
            ratio, found = ratio.take(cells, axis=1), []
            for jet, nominal in zip(terms.arrays(weights), (self.mean[span], self.scale[span]), strict=True):
                if faded.any():
                    jet = np.where((faded & filled)[cells], own.constant(nominal), jet)
                found.append(finite(jets.product(ratio, jet, own)) if jet.any() else np.zeros(ratio.shape))
        return found[0], found[1]

    def _divisor(self, row: int, weights: Weights, jets: Jets) -> tuple[Floats, Flags]:
        """Give the Σw that a shape's yield is divided by, and flag the cells in which that is the nominal."""
        nominal, sumw = self.region.datasets[row].sumw.ravel(), weights.sumw[: jets.length]
        faded = (nominal <= 0) | (sumw[0] <= _FADED * nominal)
        if faded.any():
            sumw = np.where(faded, jets.constant(np.where(nominal > 0, nominal, 1.0)), sumw)
        return sumw, faded

    def shape_factors(self, row: int, values: Mapping[str, float]) -> Floats:
        """Give the factor that shapes have put on each cell's terms, and that no kernel applies."""
        if (morph := self.region.morphs.get(row)) is None:
            return np.ones(self.region.size)
        (divisor,), _ = self._divisor(row, self.weights(row, values), Jets(0, 0))
        return np.where(self.region.filled[row], morph.yields(values, 0, self._parameters)[0] / divisor, 1.0)

    def near_kink(self, values: Mapping[str, float]) -> bool:
        """Tell whether log L may have a kink at `values` that the kernels do not know of."""
        return any(morph.near_kink(values, self._parameters) for morph in self.region.morphs.values())

    def current(self, values: Mapping[str, float]) -> tuple[Floats, Floats]:
        """Give all means and scales, with the events reweighted."""
        mean, scale = self.mean.copy(), self.scale.copy()
        for row in self.region.moving:
            (mean[self.spans[row]],), (scale[self.spans[row]],) = self.jets(row, values, 0)
        return mean, scale

    def cell_terms(self, values: Mapping[str, float]) -> tuple[Floats, Floats]:
        """Give each cell's mean and its variance over that, both before the factor on the cell."""
        (mean, scale), family = self.current(values), self.region.description.method.family
        if self.extra is not None and family == kernels.Family.LOG_GAMMA:  # the count's own variance, s·μ
            scale = scale + self.extra * mean
        if self.extra is not None and family == kernels.Family.PAIR:  # two gammas' difference has w(2 + v)
            scale = scale * (2 - self.extra)
        means, variances = self.cell_means(mean), self.cell_means(mean * scale)
        return means, np.divide(variances, means, out=np.zeros(len(means)), where=means > 0)

    def cell_means(self, mean: Floats) -> Floats:
        """Sum the terms' means over each cell."""
        if self.offsets is None:
            return mean
        sizes = np.diff(self.offsets)
        return np.bincount(np.repeat(np.arange(len(sizes)), sizes), mean, len(sizes)).astype(np.float64)
