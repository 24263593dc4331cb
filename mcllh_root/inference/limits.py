"""Asymptotic CLs upper limits, with the test statistic q̃."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING

from .._tables import Table
from ..errors import warn
from .profile import FitError, Profile, crossing

if TYPE_CHECKING:
    from ..model.likelihood import Likelihood

BANDS = (-2, -1, 0, 1, 2)


@dataclass(frozen=True)
class UpperLimit:
    """An upper limit by CLs. One that the parameter's own upper limit cuts short equals that limit.

    Attributes
    ----------
    observed
        The limit from the data.
    expected
        The median limit if the parameter is 0.
    band
        The expected limit at −2, −1, 0, 1 and 2 standard deviations.
    """

    parameter: str
    cl: float
    observed: float
    expected: float
    band: tuple[float, ...]

    def _table(self) -> Table:
        header = ["observed", *(f"{n:+d}σ" if n else "expected" for n in BANDS)]
        title = f"Upper limit on {self.parameter} at {100 * self.cl:g}% (CLs, asymptotic)"
        return Table(header, [[self.observed, *self.band]], title, digits=4)

    def __str__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()


def own_values(region: Likelihood, values: Mapping[str, float]) -> dict[str, float]:
    """Pick the values of the parameters that one region has."""
    return {name: values[name] for name in region.parameters}


def asimov(llh: Likelihood, values: Mapping[str, float]) -> Likelihood:
    """Replace the data by their expectation at `values`, and centre the constraints there."""
    data = {
        name: sum(part.mean for part in region.yields(**own_values(region, values)).values())
        + region.method.options.get("noise", 0.0)
        for name, region in llh.regions.items()
    }
    constraints = {
        name: {"constraint": {"mean": values[name], "sigma": parameter.constraint.sigma}}
        for name, parameter in llh.parameters.items()
        if parameter.constraint
    }
    return llh._replaced(data=data, parameters=constraints)


def upper_limit(name: str, observed: Profile, expected: Profile, cl: float) -> UpperLimit:
    """Find the limits from the profiles of the data and of the Asimov data for a value of 0."""
    from scipy.special import log_ndtr

    def seen_at(value: float) -> float:
        if value <= observed.best:
            return 0.0
        return math.sqrt(max(observed.rise(value) - observed.rise(max(observed.best, 0.0)), 0.0))

    def typical_at(value: float) -> float:
        # Data without fluctuations move the best value of a skewed likelihood off 0, which real data do not.
        return math.sqrt(expected.rise(min(expected.best + value, top)))

    def excess(value: float) -> float:
        seen, typical = seen_at(value), typical_at(value)
        if math.inf in (seen, typical):
            return math.inf
        if typical == 0:
            return math.log(1 - cl) + 0.5 * seen * seen  # the limit of the case below
        if seen > typical:  # the best value would be negative
            seen = (seen * seen + typical * typical) / (2 * typical)
        return math.log(1 - cl) - float(log_ndtr(-seen) - log_ndtr(typical - seen))

    def expected_at(deviations: int) -> float:
        normal = NormalDist()
        level = deviations - normal.inv_cdf((1 - cl) * normal.cdf(deviations))
        return crossing(lambda x: typical_at(x) - level, 0.0, level * expected.step, top)

    _warn_if_biased(name, expected)
    top, start = observed.limits[1], max(observed.best, 0.0)
    if excess(start) >= 0:
        raise FitError(f"CLs excludes even the best value of {name} at a level of {cl:g}; ask for over 0.5")
    band = tuple(expected_at(deviations) for deviations in BANDS)
    limit = crossing(excess, start, 2 * observed.step, top)
    return UpperLimit(name, cl, limit, band[BANDS.index(0)], band)


def _warn_if_biased(name: str, expected: Profile) -> None:
    """Warn unless the Asimov profile is about a parabola with its minimum near 0, as the formulas assume."""
    step = min(expected.step, expected.limits[1]) / 100
    # In units of the error, a straight line has a slope of 1, and a parabola 0.3σ from its minimum 0.5.
    slope = (expected.rise(step) - expected.rise(0.0)) / step * expected.step
    if slope > 0.5 or expected.rise(0.0) > 1:
        warn(
            f"the asymptotic upper limit on {name} is unreliable: there are too few events, simulated or "
            "expected, for its formulas; use mc.calibrate or `mcllh toys`"
        )
