"""What each sample expects at some parameters, and how log L responds to it."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields

import numpy as np

from ..._arrays import Floats
from ...kernels import kernels
from ..description.parameters import Parameter
from .layout import Layout
from .model import Observation, Point


@dataclass(frozen=True)
class Yields:
    """One dataset at some parameters, per bin.

    Attributes
    ----------
    sumw, sumw2, count
        Those of its real simulation. `sumw` includes what a shape gives an empty cell.
    mean
        Its whole part of the mean that the method uses, after the mean adjustment.
    pseudo
        How much of `mean` comes from pseudo-events.
    """

    sumw: Floats
    sumw2: Floats
    count: Floats
    pseudo: Floats
    mean: Floats


@dataclass(frozen=True)
class Sensitivity:
    """The derivatives of log L in one dataset.

    Attributes
    ----------
    norm
        In its overall factor.
    cells
        In a further factor on each filled cell's weights.
    events
        In each of ``dataset.events.weights``, after any reweighting and before the norm. None without events.
    """

    norm: float
    cells: Floats
    events: Floats | None


class CellYields:
    """The yields of all cells of a model, flat. Calling it with values gives one `Yields` for all."""

    def __init__(self, observation: Observation) -> None:
        self._observation, self._model = observation, observation.model
        regions = [self._nominal(layout) for layout in self._model.layouts]
        self._sumw, self._sumw2, self._count, self._mean, pseudo, in_mean = np.concatenate(regions, axis=1)
        self._pseudo, self._in_mean = pseudo > 0, in_mean > 0

    @staticmethod
    def _nominal(layout: Layout) -> Floats:
        region = layout.region
        arrays = np.zeros((6, len(layout.spans), region.size))
        for row, dataset in enumerate(region.datasets):
            arrays[:3, row] = dataset.sumw.ravel(), dataset.sumw2.ravel(), dataset.count.ravel()
        arrays[:3] = np.where(arrays[0] > 0, arrays[:3], 0.0)
        arrays[3] = layout.cell_means(layout.mean).reshape(-1, region.size)
        arrays[4:, : len(region.datasets)] = region.cells.pseudo, region.cells.pseudo | region.filled
        return arrays.reshape(6, -1)

    def __call__(self, x: Point) -> Yields:
        """Give the yields at the values of all parameters."""
        model, details = self._model, self._observation.details(x)
        sumw, sumw2, mean = self._sumw.copy(), self._sumw2.copy(), self._mean.copy()
        for layout, cells in zip(model.layouts, model.cells, strict=True):
            if not layout.region.reweights:
                continue
            values, size = model.named(x), layout.region.size
            mean[cells] = layout.cell_means(layout.current(values)[0])
            for row in layout.region.reweights:
                weights = layout.weights(row, values)
                here = slice(cells.start + row * size, cells.start + (row + 1) * size)
                assert weights.sumw2 is not None
                filled = (sumw[here] > 0) & (weights.sumw[0] > 0)
                sumw[here] = weights.sumw[0] * filled
                sumw2[here] = weights.sumw2[0] * (filled & (sumw2[here] > 0))
        scales, mean = details.scales, details.scales * mean * self._in_mean
        known_in_mean = details.known * self._observation.kept[model.cell_bins]
        return Yields(
            scales * sumw + details.known,
            scales * scales * sumw2,
            self._count,
            mean * self._pseudo,
            mean + known_in_mean,
        )

    def by_sample(self, cells: Floats) -> dict[str, dict[str, Floats]]:
        """Split a flat array by region and sample, into the shape of the binning."""
        return {
            region.name: dict(
                zip(region.inputs.datasets, cells[part].reshape(-1, *region.inputs.mask.shape), strict=False)
            )
            for region, part in zip(self._model.regions, self._model.cells, strict=True)
        }

    def split(self, x: Point) -> dict[str, dict[str, Yields]]:
        """Give the yields by region and sample."""
        whole = self(x)
        parts = [self.by_sample(getattr(whole, field.name).copy()) for field in fields(Yields)]
        return {
            region: {sample: Yields(*(part[region][sample] for part in parts)) for sample in samples}
            for region, samples in parts[0].items()
        }


def sensitivities(
    observation: Observation, parameters: dict[str, Parameter], x: Point
) -> dict[str, Sensitivity]:
    """Give the derivatives in each dataset's norm, cells and events, for a model of one region."""
    model = observation.model
    (region,), values, details = model.regions, model.named(x), observation.details(x, gradient=True)
    traced = [row for row, dataset in enumerate(region.datasets) if dataset.events is not None]
    start = {name: parameter.start for name, parameter in parameters.items()}
    layout = Layout(region, parameters, start, has_known=model.layouts[0].has_known, traced=traced)
    (mean, scale), scales = layout.current(values), details.scales.reshape(-1, region.size)
    by_term = np.zeros(len(mean))
    # The shape of an event's term is fixed, and so is that of a source.
    has_shapes = layout.offsets is None and region.inputs.method.family != kernels.Family.PROFILE
    at_fixed_scale = np.zeros(len(mean)) if has_shapes else None
    logl, _ = layout.plan(observation.counts, observation.kept).evaluate(
        [1.0] * len(scales), gradient=True, mean=mean, scale=scale, cell_scale=details.scales, slope=by_term,
        shape_slope=at_fixed_scale,
    )  # fmt: skip

    def unbounded(gradient: Floats) -> Floats:
        """Make infinite the derivatives for data against a mean of 0, which the kernels keep finite."""
        infinite = (logl == -math.inf) & (np.abs(gradient) > 1e100)
        return np.where(infinite, np.copysign(np.inf, gradient), gradient)

    found, by_cell = {}, details.by_cell.reshape(scales.shape) * scales
    for row, (name, dataset) in enumerate(region.inputs.datasets.items()):
        events = None
        if row in traced:
            terms, span, weights = layout.terms[row], layout.spans[row], layout.weights(row, values)
            if row in region.reweights:
                weights = weights._replace(factors=region.reweights[row].factors(values)[np.newaxis])
            factor = scales[row][terms.cell_index()]
            both = by_term, by_term if at_fixed_scale is None else at_fixed_scale
            events = unbounded(terms.weight_gradient(weights, *(factor * each[span] for each in both)))
        cells = unbounded(by_cell[row] * region.filled[row]).reshape(dataset.shape)
        found[name] = Sensitivity(float(unbounded(details.by_factor[row])), cells, events)
    return found
