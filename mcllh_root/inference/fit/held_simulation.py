"""The likelihood without the simulation's error: each cell's true mean held where a fit has put it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from typing_extensions import override

from ..._arrays import Floats
from ...model.compiled.layout import Layout
from ...model.compiled.model import Model, Observation
from ...model.compiled.region import Region
from ...model.core import Core
from ...model.methods import CellForm, Poisson
from ...model.methods.cells import Cells


@dataclass(frozen=True, kw_only=True, eq=False)
class _Held(Poisson):
    """Poisson's likelihood with a factor on each cell. An empty one has a pseudo-event for that to act on."""

    factors: Floats | None = None
    noise: float = 0.0
    empty_bins: str = "all"

    @override
    def __post_init__(self) -> None:
        """Check nothing, as these are no options of a user's."""

    @override
    def cell_form(self, cells: Cells) -> CellForm:
        share = np.ones(cells.count.shape)
        if self.factors is not None:
            share[: len(self.factors)] = self.factors
        return CellForm(share, spread_factor=0.0)


def bin_variances(core: Core, x: Floats) -> Floats:
    """Give the variance that the methods allow each bin's mean. Poisson's likelihood allows none."""
    values = core.model.named(x)
    terms = np.concatenate([np.prod(layout.cell_terms(values), axis=0) for layout in core.model.layouts])
    return core.model.by_bin(terms * np.maximum(core.observation.details(x).scales, 0.0) ** 2)


def with_simulation_held(core: Core, x: Floats) -> Observation:
    """Hold the data against the cells' true means, as they are given the data and the values `x`.

    This does to any method what holding the parameters of each bin does to ``bin_parameters``.
    """
    seen, values = core.observation, core.model.named(x)
    if all(isinstance(method, Poisson) for method in core.methods):
        return seen
    details, regions = seen.details(x, gradient=True), []
    for layout, bins, cells in zip(core.model.layouts, core.model.bins, core.model.cells, strict=True):
        region = layout.region
        if not isinstance(region.inputs.method, Poisson):
            fitted = _fitted_means(
                layout, values, seen.counts[bins], details.scales[cells], details.by_cell[cells]
            )
            method = _Held(noise=region.inputs.method.options.get("noise", 0.0))
            plain = Layout(
                Region(replace(region.inputs, method=method)), core.parameters, values, has_known=False
            )
            means = plain.current(values)[0].reshape(-1, region.size)
            factors = np.divide(fitted[: len(means)], means, out=np.zeros(means.shape), where=means > 0)
            region = Region(replace(region.inputs, method=replace(method, factors=factors)))
        regions.append(region)
    return Observation(
        Model(regions, core.parameters, core.correlated), seen.counts, seen.kept, seen.auxiliary
    )


def _fitted_means(
    layout: Layout, values: dict[str, float], counts: Floats, factors: Floats, by_factor: Floats
) -> Floats:
    """Give the cells' true means before their `factors`, by row and bin, from the derivatives in those."""
    shape = (-1, layout.region.size)
    means, scales = (x.reshape(shape) for x in layout.cell_terms(values))
    factors, by_log = factors.reshape(shape), (factors * by_factor).reshape(shape)
    varies = (scales > 0) & (factors > 0)
    # A term of mean a and scale θ has a + θ·∂log L/∂log a: the profiled source, or its gamma's mean.
    fitted = np.where(varies, np.maximum(means + scales * by_log, 0.0), 0.0)
    # For other terms that gives only the shares. Under any method the bin's mean is k − Σ ∂log L/∂log a.
    wanted = np.maximum(counts - (by_log + factors * means * ~varies).sum(axis=0), 0.0)
    found = (factors * fitted).sum(axis=0)
    return np.where(
        varies, fitted * np.divide(wanted, found, out=np.ones(len(found)), where=found > 0), means
    )
