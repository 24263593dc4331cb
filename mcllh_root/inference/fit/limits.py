"""Asymptotic CLs upper limits with the test statistic q̃ (Cowan et al., arXiv:1007.1727)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from ..._arrays import Floats
from ..._display import Displayed
from ...errors import listing, warn
from ...model.core import Core
from ..minimise.objective import Objective
from ..minimise.profile import MOST_RESTARTS, BestFit, FitError, Profile, crossing

BANDS = (-2, -1, 0, 1, 2)
BAND_NAMES = ("-2", "-1", "expected", "+1", "+2")
# At the expected limit. One bin with a background of 4 has about so many, and its limit is then 10% too low.
_FEWEST_EVENTS = 10.0


@dataclass(frozen=True, repr=False)
class UpperLimit(Displayed):
    """An upper limit by CLs.

    Attributes
    ----------
    parameter, cl
        What is limited, and the confidence level.
    observed
        The limit from the data.
    expected
        The median limit if the parameter is 0.
    band
        The expected limit at −2, −1, 0, 1 and 2 standard deviations.
    warning
        If pseudo-events have moved the limit, the warning that was given. Otherwise None.
    asimov
        If the data are Asimov data, their values. `observed` is then what is expected there.
    cut_off
        Which of ``"observed"``, ``"-2"``, ``"-1"``, ``"expected"``, ``"+1"`` and ``"+2"`` are only the
        parameter's own upper limit, at which nothing is excluded yet.
    """

    parameter: str
    cl: float
    observed: float
    expected: float
    band: tuple[float, ...]
    warning: str | None = field(default=None, kw_only=True)
    asimov: dict[str, float] | None = field(default=None, kw_only=True)
    cut_off: tuple[str, ...] = field(default=(), kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """Give the attributes by name."""
        return {"asimov": self.asimov} | vars(self) | {"cut_off": list(self.cut_off)}


def cut_off_by(top: float, observed: float, band: Sequence[float]) -> tuple[str, ...]:
    """Name the limits that are only the `top` of their parameter's range."""
    names = ["observed", *(BAND_NAMES if len(band) > 1 else ["expected"])]
    return tuple(
        name for name, x in zip(names, (observed, *band), strict=True) if x >= top and top < math.inf
    )


def cut_off_message(limit: UpperLimit) -> str:
    """Say which limits are cut off, if any are."""
    which = listing(name + "σ" * name[-1].isdigit() for name in limit.cut_off)
    return which and (
        f"the upper limit on {limit.parameter} is cut off by the parameter's own limit of "
        f"{max(limit.observed, *limit.band):g} ({which}), and is truly higher; widen its range"
    )


def asymptotic_limit(
    core: Core, observed: Profile, cl: float, bands: tuple[int, ...] = BANDS
) -> tuple[UpperLimit, Profile]:
    """Give the limit from the profile of the data, in silence, and the profile of its Asimov data."""
    null = background_only(observed)
    objective = replace(observed.fit.objective, observation=core.observation.asimov(null))
    for _ in range(MOST_RESTARTS):
        expected = asimov_profile(observed, objective, null)
        try:
            return replace(_limits(observed, expected, cl, bands), asimov=core.asimov_values), expected
        except FitError as error:
            if error.better is None or error.observation != id(objective.observation):
                raise
            null = np.array(list(error.better.values()))
    raise FitError("each fit to the Asimov data led to a higher maximum than the one before")


def background_only(observed: Profile) -> Floats:
    """Give the values that fit the data best without a signal."""
    # If the data are impossible without a signal, they cannot say more about the rest.
    null = (observed.at(0.0) if observed.statistic(0.0) < math.inf else observed.fit.maximum).point.copy()
    null[observed.index] = 0.0
    return null


def asimov_profile(observed: Profile, objective: Objective, start: Floats) -> Profile:
    """Fit Asimov data from a `start` near their maximum, and give their profile in the same parameter."""
    fit = BestFit.near(objective, start, observed.fit.rivals)
    if fit.maximum.failure:
        raise FitError(f"the fit to the Asimov data failed: {fit.maximum.failure}")
    return Profile(fit, observed.index, observed.inflation)


def band_level(deviations: float, cl: float) -> float:
    """Give the root of the Asimov test statistic at the limit from data that many deviations high."""
    normal = NormalDist()
    return deviations - normal.inv_cdf((1 - cl) * normal.cdf(deviations))


def log_cls(data: float, asimov: float) -> float:
    """Give log CLs, from the roots of the observed and the Asimov test statistic."""
    if math.inf in (data, asimov):
        return -math.inf
    if asimov == 0:
        return -0.5 * data * data  # the limit of the case below
    if data > asimov:  # the best value would be negative
        data = (data * data + asimov * asimov) / (2 * asimov)
    return _log_tail(data) - _log_tail(data - asimov)


def _log_tail(z: float) -> float:
    """Give the logarithm of a Gaussian's upper tail. Importing SciPy's would take longer than a small fit."""
    if z < 30:
        return math.log(0.5 * math.erfc(z / math.sqrt(2)))
    return -0.5 * z * z - math.log(z * math.sqrt(2 * math.pi)) + math.log1p(-(z**-2) + 3 * z**-4 - 15 * z**-6)


def _limits(observed: Profile, expected: Profile, cl: float, bands: tuple[int, ...]) -> UpperLimit:
    """Find the limits from the profiles of the data and of the Asimov data for a value of 0."""
    top, start = observed.limits[1], max(observed.best, 0.0)

    def log_ratio(data: float, asimov: float) -> float:
        return math.log(1 - cl) - log_cls(data, asimov)

    def excess(value: float) -> tuple[float, float]:
        data, data_gradient = observed.root(value, observed.statistic(start))
        # Data without fluctuations move the best value of a skewed likelihood off 0, which real data do not.
        asimov, asimov_gradient = expected.root(min(expected.best + value, top))
        found, step = log_ratio(data, asimov), 1e-6 * (value - start)
        if not math.isfinite(data_gradient + asimov_gradient):
            return found, math.nan
        further = log_ratio(data + step * data_gradient, asimov + step * asimov_gradient)
        return found, (further - found) / step

    def expected_at(deviations: int) -> float:
        end = expected.end(band_level(deviations, cl), +1)
        return top if end == top else end - expected.best

    if cl <= 0.5 and log_ratio(0.0, expected.root(min(expected.best + start, top))[0]) >= 0:
        raise FitError(
            f"CLs excludes even the best value of {observed.name} at a level of {cl:g}; ask for over 0.5"
        )
    band = tuple(expected_at(deviations) for deviations in bands)
    median = band[bands.index(0)]
    step = 2 * observed.step if start > 0 or not 0 < median < math.inf else 0.8 * median
    found = crossing(excess, start, step, top)
    return UpperLimit(observed.name, cl, found, median, band, cut_off=cut_off_by(top, found, band))


def warn_if_unreliable(core: Core, expected: Profile, limit: UpperLimit) -> None:
    """Warn unless the Asimov profile is about a parabola around 0, with enough events for the formulas."""
    # In units of the error, a straight line has a gradient of 1, and a parabola 0.3σ from its minimum 0.5.
    step = min(expected.step, expected.limits[1]) / 100
    gradient = (expected.statistic(step) - expected.statistic(0.0)) / step * expected.step
    is_skewed = gradient > 0.5 or expected.statistic(0.0) > 1
    if is_skewed or _deciding_events(core, expected, limit) < _FEWEST_EVENTS:
        warn(
            f"the asymptotic upper limit on {limit.parameter} is unreliable: there are too few events, "
            "simulated or expected, for its formulas; use mc.calibrate(...).upper_limit() or "
            "`mcllh toys --limit`"
        )


def _deciding_events(core: Core, expected: Profile, limit: UpperLimit) -> float:
    """Give the mean of the one count whose test statistic is as skewed as that at the expected limit."""
    if not math.isfinite(limit.expected):
        return math.inf
    x = expected.fit.maximum.point.copy()
    x[expected.index] = limit.expected
    without = expected.fit.objective.observation.counts
    with_signal = core.at(x).bin_means
    weights = np.abs(np.log(np.maximum(with_signal, 1e-3) / np.maximum(without, 1e-3)))
    second, third = ((with_signal * weights**power).sum() for power in (2, 3))
    return float(second**3 / third**2) if third > 0 else math.inf
