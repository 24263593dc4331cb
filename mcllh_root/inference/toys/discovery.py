"""The p-value of the background alone, from toys."""

from __future__ import annotations

import math

from ...errors import warn
from ...model._arrays import Floats
from ..calibration_results import Discovery, Estimate
from .scan_points import rounded
from .search import Search
from .tails import FEWEST_IN_TAIL, TIE, Tails


def discovery(search: Search, value: float) -> Discovery:
    """Measure the observed p-value, and the median one for a signal of `value`."""
    expected, profile = search.test(value, for_limit=False), search.experiment.profile
    ((background, signal),) = search.results([expected])
    tails = Tails(background, signal)
    median = _estimate(tails, tails.chances(0.0, [0.5], of_signal=True)[0, 1])

    # Toys with the signal that fits best lie around the data, where the tail begins.
    best = (
        min(rounded(profile.best, 10 * min(profile.step, profile.best)), profile.limits[1])
        if profile.best > 0
        else 0.0
    )
    test = search.test(best, for_limit=False) if best > 0 else expected
    statistic = test.observed()
    if statistic <= TIE or statistic == math.inf:
        observed = Estimate(float(statistic <= TIE))
    else:
        tails = Tails(*search.results([test])[0])
        if tails.reached(statistic) < statistic:
            warn(
                f"fewer than {FEWEST_IN_TAIL} toys look as much like a signal as the data, so the p-value is "
                "that of a smaller excess, and too high; run more toys"
            )
        observed = _estimate(tails, tails.chances(tails.reached(statistic), [])[0, 0])
    return Discovery(
        profile.name, value, observed, median, search.asimov, statistic, background[:, 0], signal[:, 0]
    )


def _estimate(tails: Tails, chances: Floats) -> Estimate:
    return Estimate(chances[0], chances[1:].std(), tails.toys, tails.failed)
