"""The goodness of fit, by the likelihood ratio to a saturated model."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Flags, Floats
from ..._display import Displayed
from ...errors import warn
from ...kernels import kernels
from ...model.compiled.layout import Layout
from ...model.core import Core
from ..minimise.profile import BestFit
from .auxiliary import constraint_statistic
from .held_simulation import bin_variances

# The usual rule for χ²: at most a fifth of the bins expect fewer than five events.
FEW_EVENTS = 5.0
_LARGEST_SPARSE_SHARE = 0.2
# Data and a mean below this are a floor or a stand-in for 0. Such a bin measures nothing.
_NOTHING = 1e-3
_GRID = np.linspace(-6.0, 6.0, 25)
_GOLDEN = (math.sqrt(5) - 1) / 2
_GOLDEN_STEPS = 36


@dataclass(frozen=True, repr=False, eq=False)
class GoodnessOfFit(Displayed):
    """The saturated test of a fit.

    Attributes
    ----------
    statistic, ndof, p_value
        −2Δlog L from the saturated model, its degrees of freedom, and the χ² tail. That is NaN without any.
    reliable
        Whether there are enough events for the χ² distribution, and all data took part.
    bins, sparse_bins
        The bins that count, and how many of them have under five effective events.
    left_out
        The data events in bins without simulation, which the test cannot see.
    residuals
        By region, the signed root of each bin's part of the statistic. It is NaN where a bin does not count.
    constraints
        The constraints' part of the statistic.
    asimov
        The values whose Asimov data were fitted, or None.
    """

    statistic: float
    ndof: int
    p_value: float
    reliable: bool
    bins: int
    sparse_bins: int
    left_out: float
    residuals: dict[str, Floats]
    constraints: float
    asimov: dict[str, float] | None

    @property
    def doubts(self) -> list[str]:
        """The reasons why `p_value` cannot be trusted."""
        return _doubts(self.ndof, self.bins, self.sparse_bins, self.left_out)

    def to_dict(self) -> dict[str, Any]:
        """Give the attributes as plain values."""
        residuals = {name: x.tolist() for name, x in self.residuals.items()}
        return {"asimov": self.asimov} | vars(self) | {"residuals": residuals}


def goodness_of_fit(core: Core, best: BestFit) -> GoodnessOfFit:
    """Test a fit, as `FitResult.goodness_of_fit` describes."""
    from scipy.special import chdtrc

    model, seen, x = core.model, core.observation, best.maximum.point
    details, values, means = seen.details(x), model.named(x), core.model.by_bin(core.yields(x).mean)
    saturated, variances = np.zeros(len(means)), bin_variances(core, x)
    for layout, bins, cells in zip(model.layouts, model.bins, model.cells, strict=True):
        factors = np.maximum(details.scales[cells], 0.0)
        saturated[bins] = _saturated(layout, values, factors, seen.counts[bins], seen.kept[bins])
    counted = seen.kept & (seen.counts + means > _NOTHING)
    parts = np.where(counted, np.maximum(2 * (saturated - details.logl_bins), 0.0), math.nan)
    constraints = constraint_statistic(core, x)
    statistic = float(np.nansum(parts)) + constraints

    # A constrained parameter brings its own measurement, so only the others use up a degree of freedom.
    size = int(counted.sum())
    fitted = core.free & core.without_constraint & np.isfinite(best.covariance.diagonal())
    ndof = size - int(fitted.sum()) + len(best.flat)
    # The effective events are the mean's square over the variance of the data less the simulation.
    sparse = int((counted & (means**2 <= FEW_EVENTS * (means + variances))).sum())
    left_out = sum(
        float(counts[flags].sum()) for counts, flags in zip(core.data, core.left_out(), strict=True)
    )
    if doubts := _doubts(ndof, size, sparse, left_out):
        warn(f"the goodness of fit is unreliable: {'; '.join(doubts)}")
    residuals = np.copysign(np.sqrt(parts), seen.counts - means)
    return GoodnessOfFit(
        statistic,
        ndof,
        float(chdtrc(ndof, statistic)) if ndof > 0 else math.nan,
        not doubts,
        size,
        sparse,
        left_out,
        {
            region.name: residuals[bins].reshape(region.inputs.mask.shape)
            for region, bins in zip(core.regions, model.bins, strict=True)
        },
        constraints,
        core.asimov_values,
    )


def _doubts(ndof: int, bins: int, sparse: int, left_out: float) -> list[str]:
    doubts = {
        "the free parameters leave no degree of freedom to test": ndof <= 0,
        f"{sparse} of {bins} bins have under {FEW_EVENTS:g} events, expected or simulated, which is too few "
        "for χ² (merge bins)": sparse > _LARGEST_SPARSE_SHARE * bins,
        f"it does not see the {left_out:.10g} data events in bins without simulation": left_out > 0,
    }
    return [doubt for doubt, holds in doubts.items() if holds]


def _saturated(
    layout: Layout, values: dict[str, float], factors: Floats, counts: Floats, kept: Flags
) -> Floats:
    """Give each bin's highest log L under a free factor on all its weights."""
    region, method = layout.region, layout.region.inputs.method
    if method.family in (kernels.Family.POISSON, kernels.Family.PROFILE):
        # The mean is then the count, and every source has its own events.
        constant = method.constant(region.cells)
        return kernels.log_poisson_peak(counts) + (0.0 if constant is None else constant)
    plan, (mean, scale) = layout.plan(counts, kept), layout.current(values)
    factors = factors.reshape(-1, region.size)
    total = (factors * layout.cell_means(mean).reshape(factors.shape)).sum(axis=0)
    matched = np.divide(np.maximum(counts, 1e-20), total, out=np.ones(len(total)), where=total > 0)

    def logl(log_factor: Floats) -> Floats:
        found, scaled = np.zeros(region.size), factors * (matched * np.exp(log_factor))
        plan.evaluate([1.0] * len(factors), mean=mean, scale=scale, cell_scale=scaled.ravel(), logl=found)
        return found

    return _highest(logl, region.size)


def _highest(function: Callable[[Floats], Floats], size: int) -> Floats:
    """Maximise `size` functions of one variable at once: on a grid, and then by golden sections."""
    on_grid = np.array([function(np.full(size, point)) for point in _GRID])
    spacing, centre = _GRID[1] - _GRID[0], _GRID[on_grid.argmax(axis=0)]
    near, far = centre - spacing, centre + spacing
    inner = near + _GOLDEN * (far - near)
    highest = function(inner)
    for _ in range(_GOLDEN_STEPS):
        trial = far + _GOLDEN * (near - far)
        found = function(trial)
        better = found > highest
        near, far = np.where(better, near, far), np.where(better, inner, trial)
        inner, highest = np.where(better, trial, inner), np.maximum(found, highest)
    return np.maximum(highest, on_grid.max(axis=0))  # type: ignore[no-any-return]
