"""Fits of one analysis under several methods, and the tests of whether they agree."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

from ..model.likelihood import Likelihood
from .arguments import is_signal_strength
from .fit.profile import FitError
from .fit.result import FitResult, best_fit
from .variants import own_values

# The thresholds. Simulation of ten times the data, in equal weights, widens an interval by 5%.
LARGEST_SHIFT = 0.3
LARGEST_WIDTH_CHANGE = 0.1
LARGEST_SIGNIFICANCE_CHANGE = 0.3
LARGEST_RELATIVE_SIGNIFICANCE_CHANGE = 0.1
CERTAIN_SIGNIFICANCE = 5.0
# At ten times the data, the difference in log L scatters by 0.07·√bins.
LARGEST_LOGL_CHANGE = 1.0
LARGEST_LOGL_CHANGE_PER_ROOT_BIN = 0.2


@dataclass(frozen=True)
class MethodFit:
    """One method's fit in a diagnosis.

    Attributes
    ----------
    result
        The fit, on the bins that all methods share.
    value, interval, significance
        Of the parameter in question, at 68.27%. NaN where there is none.
    pseudo_shares
        Each sample's pseudo-events as a share of the whole expectation, at the best fit.
    failure
        Why a fit failed, if one did.
    """

    method: str
    result: FitResult
    value: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)
    significance: float = math.nan
    pseudo_shares: dict[str, float] | None = None
    failure: str = ""

    @property
    def probabilistic(self) -> bool:
        """Whether log L is that of a probability, so that its absolute value can be compared."""
        return self.result.likelihood.method.probabilistic

    @property
    def pseudo_share(self) -> float:
        """The share of all pseudo-events in the expectation."""
        return math.nan if self.pseudo_shares is None else sum(self.pseudo_shares.values())


@dataclass(frozen=True)
class Check:
    """One test of a diagnosis: its worst `value`, the `method` that has it, and the `threshold`."""

    name: str
    value: float
    threshold: float
    method: str = ""

    @property
    def passed(self) -> bool:
        """Whether the value is within the threshold."""
        return bool(self.value <= self.threshold)


def fit_method(task: tuple[Likelihood, str | None]) -> MethodFit:
    """Fit, and follow the profile of the parameter in question."""
    llh, parameter = task

    def follow(result: FitResult) -> MethodFit:
        if not result.valid:
            raise FitError(result.reason)
        shares = _pseudo_shares(result)
        if parameter is None:
            return MethodFit(str(llh.method), result, pseudo_shares=shares)
        significance = result.significance(parameter) if is_signal_strength(llh, parameter) else math.nan
        value, interval = result.values[parameter], result.interval(parameter)
        return MethodFit(str(llh.method), result, value, interval, significance, shares)

    try:
        return best_fit(llh, follow)[1]
    except FitError as error:
        return MethodFit(str(llh.method), FitResult(llh), failure=str(error))


def _pseudo_shares(result: FitResult) -> dict[str, float]:
    pseudo: dict[str, float] = {}
    total = 0.0
    for region in result.likelihood.regions.values():
        for sample, part in region.yields(**own_values(region, result.values)).items():
            pseudo[sample] = pseudo.get(sample, 0.0) + float(part.pseudo.sum())
            total += float(part.mean.sum())
    return {sample: x / total if total else 0.0 for sample, x in pseudo.items()}


def compare(reference: MethodFit, others: Iterable[MethodFit], bins: int) -> list[Check]:
    """Test each method against the reference, and keep the worst of each test."""
    worst: dict[str, Check] = {}
    for other in others:
        for name, value, threshold in _differences(reference, other, bins):
            check, known = Check(name, value, threshold, other.method), worst.get(name)
            if known is None or value / threshold > known.value / known.threshold:
                worst[name] = check
    return list(worst.values())


def _differences(reference: MethodFit, other: MethodFit, bins: int) -> Iterable[tuple[str, float, float]]:
    if not math.isnan(reference.value):
        low, high = reference.interval
        error = max(high - reference.value, reference.value - low)
        yield "shift", _ratio(abs(other.value - reference.value), error), LARGEST_SHIFT
        width = _ratio(other.interval[1] - other.interval[0], high - low)
        yield "width", abs(width - 1), LARGEST_WIDTH_CHANGE
    if min(abs(reference.significance), abs(other.significance)) < CERTAIN_SIGNIFICANCE:
        size = min(abs(reference.significance), CERTAIN_SIGNIFICANCE)
        threshold = max(LARGEST_SIGNIFICANCE_CHANGE, LARGEST_RELATIVE_SIGNIFICANCE_CHANGE * size)
        yield "significance", abs(other.significance - reference.significance), threshold
    if other.probabilistic:
        threshold = max(LARGEST_LOGL_CHANGE, LARGEST_LOGL_CHANGE_PER_ROOT_BIN * math.sqrt(bins))
        yield "logl", abs(other.result.logl - reference.result.logl), threshold


def _ratio(top: float, bottom: float) -> float:
    """Divide, where two open intervals are equally wide."""
    if top == bottom:
        return float(top > 0)
    return top / bottom if bottom else math.inf
