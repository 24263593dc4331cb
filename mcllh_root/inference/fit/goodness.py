"""The goodness of fit, by the likelihood ratio to a saturated model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Floats
from ..._display import Displayed
from ...errors import warn
from ...model.core import Core
from ..minimise.profile import BestFit

# The usual rule for χ²: at most a fifth of the bins expect fewer than five events.
FEW_EVENTS = 5.0
_LARGEST_SPARSE_SHARE = 0.2
# Data and a mean below this are a floor or a stand-in for 0. Such a bin measures nothing.
_NOTHING = 1e-3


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
    state = seen.at(x)
    means, variances = state.bin_means, state.bin_variances
    counted = seen.kept & (seen.counts + means > _NOTHING)
    parts = np.where(counted, np.maximum(2 * (state.saturated() - state.logl_bins()), 0.0), math.nan)
    constraints = core.constraints.given(core.free).statistic(x)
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
            region.name: residuals[bins].reshape(region.description.mask.shape)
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
