"""The p-value of the background alone, from toys."""

from __future__ import annotations

import math

from ..._arrays import Floats
from ...errors import warn
from .one_sided import OneSidedTest, SignalSearch
from .results import Discovery, Estimate
from .scan_points import rounded
from .tails import FEWEST_IN_TAIL, TIE, Tails


def discovery_tests(search: SignalSearch, value: float) -> list[OneSidedTest]:
    """Give the test against a signal of `value`, and after an excess that against the best signal.

    Toys with the best signal lie around the data, where the tail begins.
    """
    profile, values = search.experiment.profile, [value]
    if profile.best > 0:
        values.append(min(rounded(profile.best, 10 * min(profile.step, profile.best)), profile.limits[1]))
    tests = [search.test(each, for_limit=False) for each in dict.fromkeys(values)]
    return tests if TIE < tests[-1].observed() < math.inf else tests[:1]


def measure_discovery(search: SignalSearch, value: float) -> Discovery:
    """Measure the observed p-value, and the median one for a signal of `value`."""
    tests = discovery_tests(search, value)
    results, statistic = search.results(tests), tests[-1].observed()
    with_signal, tails = Tails(*results[0]), Tails(*results[-1])
    expected = _estimate(with_signal, with_signal.chances(0.0, [0.5], of_signal=True)[0, 1])
    if TIE < statistic < math.inf:
        if tails.reached(statistic) < statistic:
            warn(
                f"fewer than {FEWEST_IN_TAIL} toys look as much like a signal as the data, so the p-value is "
                "that of a smaller excess, and too high; run more toys"
            )
        observed = _estimate(tails, tails.chances(tails.reached(statistic), [])[0, 0])
    else:
        observed = Estimate(float(statistic <= TIE))
    name, (background, signal) = search.experiment.profile.name, results[0]
    asimov = search.experiment.core.asimov_values
    return Discovery(name, value, observed, expected, asimov, statistic, background[:, 0], signal[:, 0])


def _estimate(tails: Tails, chances: Floats) -> Estimate:
    return Estimate(chances[0], chances[1:].std(), tails.toys, tails.failed)
