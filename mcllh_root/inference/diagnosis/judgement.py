"""The judgement of one parameter: how the methods compare for it, and which result holds."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ...model.core import LARGEST_PSEUDO_SHARE, Core
from ..fit.inflation import LARGEST_INFLATION, inflated, noisy_samples
from ..fit.pseudo_events import LARGEST_MOVE, RECOMMENDED, bin_name
from ..minimise.profile import FitError
from . import lineup, remedies
from .blame import profile_points
from .comparison import Check, MethodFit, compare, same_result, widened

Outcome = Literal["negligible", "handled", "doubtful"]

AMPLE_INFLATION = 1.1
_SEVERITY = ("negligible", "handled", "doubtful", None)


@dataclass(frozen=True)
class LookAlike:
    """Samples whose noise is much of what tells them from others, so that a profile is too narrow.

    Attributes
    ----------
    inflation
        The parameter's true variance over the profile's.
    samples
        Those whose noise does it, the worst first.
    events_factor, bins
        So many times their events would bring the inflation down to 1.1. So would merging into so many bins,
        if the samples differ smoothly. `bins` is None if that would be too few to tell them apart.
    """

    inflation: float
    samples: tuple[str, ...]
    events_factor: int
    bins: int | None


@dataclass(frozen=True, eq=False)
class Judgement:
    """What a diagnosis finds for one parameter.

    Attributes
    ----------
    parameter, outcome, quoted, look_alike, fits, checks, untested
        As `Diagnosis` has them for the parameter that it leads with.
    recommended, denoised
        The fit under ``barlow_beeston_weighted``, and that of the denoised model if its result differs.
    thin
        Whether the result rests on the errors of samples with very few events.
    """

    parameter: str | None
    outcome: Outcome | None
    quoted: MethodFit
    recommended: MethodFit
    denoised: MethodFit | None
    look_alike: LookAlike | None
    thin: bool
    fits: dict[str, MethodFit]
    checks: tuple[Check, ...]
    untested: dict[str, lineup.Untested]

    @property
    def severity(self) -> tuple[int, bool, float]:
        """What parameters are ranked by: the outcome, and then how far the worst test is from passing."""
        excess = [x.value / x.threshold for x in self.checks if x.name != "logl" and x.threshold]
        return _SEVERITY.index(self.outcome), self.thin, max(excess, default=0.0)

    def to_dict(self) -> dict[str, Any]:
        """Give the outcome and the result to quote as plain data."""
        return {
            "outcome": self.outcome,
            **{key: getattr(self.quoted, key) for key in ("value", "interval", "significance")},
            "widened": self.look_alike is not None,
            "denoised": self.denoised is not None,
            "thin": self.thin,
        }


def judge(
    parameter: str | None, fits: Mapping[str, MethodFit], denoised: MethodFit | None, own: str, asked: bool
) -> Judgement:
    """Test the `fits` of one parameter against Poisson's, and the recommended one against its own faults.

    `own` is the likelihood's method. The recommended one stays in the line-up if it was `asked` for, or if it
    finds what the others miss.
    """
    fits, poisson, recommended = dict(fits), fits["poisson"], fits[RECOMMENDED]
    profile = [x for x, _ in profile_points(poisson, parameter, at_zero=False)]
    fitted = [fit for fit in fits.values() if fit is not poisson and not fit.failure]
    untested = {
        fit.method: reason
        for fit in fitted
        if (reason := lineup.reason_to_leave_out(fit, fits, parameter, profile))
    }
    tested = [fit for fit in fitted if fit.method not in untested]
    if not asked and _adds_nothing(recommended, poisson, tested):
        del fits[RECOMMENDED]
        tested = [fit for fit in tested if fit is not recommended]

    checks = compare(poisson, tested)
    matters = any(not x.passed for x in checks if x.name != "logl" or parameter is None)
    core, thin = recommended.result.likelihood.core, False
    if matters and parameter and not recommended.failure:
        thin = remedies.depends_on(recommended, remedies.thin_samples(core), parameter)
    if (move := lineup.pseudo_move(fits[own], parameter)) is not None:
        checks.append(Check("pseudo_event_shift", float(move.size), LARGEST_MOVE, own))
    most_pseudo = with_most_pseudo_events([poisson, *tested, fits[own]])
    checks.append(Check("pseudo_events", most_pseudo.pseudo_share, LARGEST_PSEUDO_SHARE, most_pseudo.method))
    unsimulated = sum(unsimulated_data(poisson.result.likelihood.core).values(), 0.0)
    checks.append(Check("unsimulated_data", unsimulated, 0.0))

    failed = recommended.failure or (denoised and denoised.failure)
    if failed or denoised is None or same_result(recommended, denoised):
        denoised = None
    else:
        checks += [
            replace(x, name=f"denoised_{x.name}") for x in compare(recommended, [denoised]) if not x.passed
        ]
    quoted, look_alike = _widened(denoised or recommended, parameter)
    if look_alike:
        checks.append(Check("inflation", look_alike.inflation, LARGEST_INFLATION, RECOMMENDED))

    doubtful = thin or unsimulated or denoised or look_alike
    outcome: Outcome | None = "doubtful" if doubtful else "handled" if matters else "negligible"
    if recommended.failure or quoted.failure:
        outcome = None
    if (failed or any(x.failure for x in fits.values())) and all(x.passed for x in checks):
        outcome = None
    return Judgement(
        parameter, outcome, quoted, recommended, denoised, look_alike, thin, fits, tuple(checks), untested
    )


def with_most_pseudo_events(fits: list[MethodFit]) -> MethodFit:
    """Give the fit in whose expectation they have the largest share."""
    return max(fits, key=lambda fit: sum((fit.pseudo_shares or {}).values()))


def unsimulated_data(poisson: Core) -> dict[str, float]:
    """Give the data in each bin that has some, and no simulation."""
    lost = np.flatnonzero(np.concatenate(poisson.left_out(), axis=None)).tolist()
    return {bin_name(poisson, i): float(poisson.observation.counts[i]) for i in lost}


def _adds_nothing(recommended: MethodFit, poisson: MethodFit, tested: list[MethodFit]) -> bool:
    """Tell whether the tests come to the same conclusion without the recommended method."""
    others = [fit for fit in tested if fit is not recommended]
    if recommended.failure or not others:
        return False
    return same_result(poisson, recommended) or not all(same_result(poisson, fit) for fit in others)


def _widened(fit: MethodFit, parameter: str | None) -> tuple[MethodFit, LookAlike | None]:
    """Widen a result whose inflation is too large, and say what would make that needless."""
    core, best = fit.result.likelihood.core, fit.result.best
    if parameter is None or fit.failure or not (found := inflated(core, best, [parameter])):
        return fit, None
    # What the inflation has beyond 1 goes as the number of bins over the number of simulated events.
    factor = (found[parameter] - 1) / (AMPLE_INFLATION - 1)
    bins = int(core.observation.kept.sum() / factor)
    look_alike = LookAlike(
        found[parameter],
        tuple(noisy_samples(core, best, core.index[parameter])),
        math.ceil(factor),
        bins if bins >= max(2 * (core.free & core.without_constraint).sum(), 2 * len(core.regions)) else None,
    )
    try:
        return widened(fit, parameter), look_alike
    except FitError as error:
        return replace(fit, failure=str(error)), look_alike
