"""Fits of one analysis under several methods, and the tests of whether they agree."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

from ...errors import InputError
from ...model.core import Core
from ...model.likelihood import likelihood_of
from ..arguments import is_signal_strength
from ..fit.pseudo_events import sum_by_sample
from ..fit.result import FitResult, best_fit
from ..minimise.profile import ONE_SIGMA, FitError, sigmas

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
    method
        Its name, with the options that differ from the defaults.
    result
        The fit, on the bins that all methods share.
    value, interval, significance
        Of the parameter in question, at 68.27%. NaN where there is none.
    pseudo_shares
        Each sample's pseudo-events as a share of the whole expectation, at the best fit.
    failure
        Why a fit failed, if one did.
    cut_off
        For each end of the interval, whether it is a limit of the parameter.
    """

    method: str
    result: FitResult
    value: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)
    significance: float = math.nan
    pseudo_shares: dict[str, float] | None = None
    failure: str = ""
    cut_off: tuple[bool, bool] = (False, False)

    @property
    def probabilistic(self) -> bool:
        """Whether log L is the probability of the data, so that it can be compared with Poisson's."""
        method = self.result.likelihood.method
        return method.probabilistic and not method.has_bin_parameters

    @property
    def pseudo_share(self) -> float:
        """The share of all pseudo-events in the expectation."""
        return math.nan if self.pseudo_shares is None else sum(self.pseudo_shares.values())

    def to_dict(self) -> dict[str, Any]:
        """Give the method, the outcome of its fit and its result as plain data."""
        method = self.result.likelihood.method
        return {
            "method": {"name": method.name, "options": method.options},
            "valid": not self.failure,
            "reason": self.failure or None,
            "logl": self.result.logl,
            "probabilistic": self.probabilistic,
            "value": self.value,
            "interval": self.interval,
            "cut_off": self.cut_off,
            "significance": self.significance,
            "pseudo_share": self.pseudo_share,
        }


@dataclass(frozen=True)
class Check:
    """One test of a diagnosis.

    Attributes
    ----------
    name
        Which test it is, such as ``"shift"``.
    value, method
        Its worst value, and the method that has it, if the test is of methods.
    threshold
        The largest value that passes.
    """

    name: str
    value: float
    threshold: float
    method: str = ""

    @property
    def passed(self) -> bool:
        """Whether the value is within the threshold."""
        return bool(self.value <= self.threshold)

    def to_dict(self) -> dict[str, Any]:
        """Give the attributes by name."""
        return asdict(self) | {"passed": self.passed}


def fit_method(core: Core, parameter: str | None, *, trial: bool = False) -> MethodFit:
    """Fit, and follow the profile of the `parameter`. A `trial` does not warn of separate regions."""
    llh = likelihood_of(core)
    try:
        return best_fit(llh, partial(_followed, parameter=parameter, trial=trial))[1]
    except FitError as error:
        return MethodFit(str(llh.method), FitResult(llh), failure=str(error))


def for_parameter(fit: MethodFit, parameter: str | None) -> MethodFit:
    """Follow the profile of another `parameter` from the same best fit, unless that proves not to be one."""
    try:
        return _followed(fit.result, parameter)
    except FitError:
        return fit_method(fit.result.likelihood.core, parameter)


def trial_near(fit: MethodFit, core: Core, parameter: str | None) -> MethodFit:
    """Fit a variant of the same model from where `fit` ended. A search for other maxima costs far more."""
    start = {name: x for name, x in fit.result.values.items() if name in core.index}
    try:
        return _followed(FitResult(likelihood_of(core), start, search=False), parameter, trial=True)
    except (FitError, InputError):
        return fit_method(core, parameter, trial=True)


def widened(fit: MethodFit, parameter: str) -> MethodFit:
    """Give the result if −2Δlog L is divided by the parameter's inflation."""
    result = fit.result
    interval = result.interval(parameter, widened=True)
    significance = fit.significance / math.sqrt(result.inflation(parameter))
    cut_off = result.profile(parameter).cut_off(interval)
    return replace(fit, interval=interval, significance=significance, cut_off=cut_off)


def _followed(result: FitResult, parameter: str | None, trial: bool = False) -> MethodFit:
    if not result.valid:
        raise FitError(result.reason)
    llh, shares = result.likelihood, _pseudo_shares(result)
    if parameter is None:
        return MethodFit(str(llh.method), result, pseudo_shares=shares)
    if trial:
        low, high = (result.profile(parameter).end(sigmas(ONE_SIGMA), side) for side in (-1, 1))
    else:
        low, high = result.interval(parameter)
    significance = result.significance(parameter) if is_signal_strength(llh, parameter) else math.nan
    value, is_cut = result.values[parameter], result.profile(parameter).determined().cut_off((low, high))
    return MethodFit(str(llh.method), result, value, (low, high), significance, shares, cut_off=is_cut)


def _pseudo_shares(result: FitResult) -> dict[str, float]:
    core = result.likelihood.core
    cells = core.at(result.best.maximum.point).yields
    total = float(cells.mean.sum())
    return {
        sample: x / total if total else 0.0 for sample, x in sum_by_sample(core.model, cells.pseudo).items()
    }


def compare(reference: MethodFit, others: Iterable[MethodFit]) -> list[Check]:
    """Test each of the `others` against the `reference`, and give the worst outcome of each test."""
    worst: dict[str, Check] = {}
    for other in others:
        for name, value, threshold in _differences(reference, other):
            check, known = Check(name, value, threshold, other.method), worst.get(name)
            if known is None or value / threshold > known.value / known.threshold:
                worst[name] = check
    return list(worst.values())


def same_result(reference: MethodFit, other: MethodFit) -> bool:
    """Tell whether two fits agree on the parameter in question, or on log L if there is none."""
    checks = compare(reference, [other])
    return not (reference.failure or other.failure) and all(
        check.passed for check in checks if check.name != "logl" or math.isnan(reference.value)
    )


def largest_logl_change(fit: MethodFit) -> float:
    """Give the threshold on a difference in log L, which grows with the number of bins in a fit."""
    bins = int(fit.result.likelihood.core.observation.kept.sum())
    return max(LARGEST_LOGL_CHANGE, LARGEST_LOGL_CHANGE_PER_ROOT_BIN * math.sqrt(bins))


def _differences(reference: MethodFit, other: MethodFit) -> Iterable[tuple[str, float, float]]:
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
        yield "logl", abs(other.result.logl - reference.result.logl), largest_logl_change(reference)


def _ratio(top: float, bottom: float) -> float:
    """Divide, where two open intervals are equally wide."""
    if top == bottom:
        return float(top > 0)
    return top / bottom if bottom else math.inf
