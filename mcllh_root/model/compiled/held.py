"""The likelihood without the simulation's error: each cell's true mean held where a fit has put it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from typing_extensions import override

from ..._arrays import Floats
from ..methods import CellForm, Poisson
from ..methods.cells import Cells
from .layout import Layout
from .model import Model
from .region import Region
from .state import State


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


def held_model(state: State) -> Model:
    """Give the model in which each cell has its fitted mean, and no error."""
    model, regions = state.model, []
    for region, cells in zip(model.regions, model.cells, strict=True):
        description = region.description
        if description.method.fluctuates:
            method = _Held(noise=description.method.options.get("noise", 0.0))
            plain = Layout(
                Region(replace(description, method=method)), model.parameters, state.values, has_known=False
            )
            means = plain.current(state.values)[0].reshape(-1, region.size)
            fitted = state.fitted_means[cells].reshape(-1, region.size)[: len(means)]
            factors = np.divide(fitted, means, out=np.ones(means.shape), where=means > 0)
            region = Region(replace(description, method=replace(method, factors=factors)))
        regions.append(region)
    return Model(regions, model.parameters, model.constraints, model.penalties)
