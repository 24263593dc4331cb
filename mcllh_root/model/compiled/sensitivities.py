"""How log L responds to each sample's norm, cells and events."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._arrays import Floats
from ...kernels import kernels
from ..description.parameters import Parameter
from .layout import Layout
from .state import State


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


def sensitivities(state: State, parameters: dict[str, Parameter]) -> dict[str, Sensitivity]:
    """Give the derivatives in each dataset's norm, cells and events, for a model of one region."""
    model = state.model
    (region,), values, details = model.regions, state.values, state.derivatives
    traced = [row for row, dataset in enumerate(region.datasets) if dataset.events is not None]
    (own,) = model.layouts
    layout = Layout(region, parameters, own.reference, has_known=own.has_known, traced=traced)
    (mean, scale), scales = layout.current(values), details.scales.reshape(-1, region.size)
    by_term = np.zeros(len(mean))
    # The shape of an event's term is fixed, and so is that of a source.
    has_shapes = layout.offsets is None and region.description.method.family != kernels.Family.PROFILE
    at_fixed_scale = np.zeros(len(mean)) if has_shapes else None
    logl, _ = layout.plan(state.counts, state.kept).evaluate(
        [1.0] * len(scales), gradient=True, mean=mean, scale=scale, cell_scale=details.scales,
        term_gradient=by_term, shape_gradient=at_fixed_scale,
    )  # fmt: skip

    def unbounded(gradient: Floats) -> Floats:
        """Make infinite the derivatives for data against a mean of 0, which the kernels keep finite."""
        infinite = (logl == -math.inf) & (np.abs(gradient) > 1e100)
        return np.where(infinite, np.copysign(np.inf, gradient), gradient)

    found, by_cell = {}, details.by_cell.reshape(scales.shape) * scales
    for row, (name, dataset) in enumerate(region.description.datasets.items()):
        events = None
        if row in traced:
            terms, span, weights = layout.terms[row], layout.spans[row], layout.weights(row, values)
            if row in region.reweights:
                weights = weights._replace(factors=region.reweights[row].factors(values)[np.newaxis])
            factor = (scales[row] * layout.shape_factors(row, values))[terms.cell_index()]
            both = by_term, by_term if at_fixed_scale is None else at_fixed_scale
            events = unbounded(terms.weight_gradient(weights, *(factor * each[span] for each in both)))
        cells = unbounded(by_cell[row] * region.filled[row]).reshape(dataset.shape)
        by_norm = details.by_factor[np.equal(region.owners, row)].sum()
        found[name] = Sensitivity(float(unbounded(by_norm)), cells, events)
    return found
