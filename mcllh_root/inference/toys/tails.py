"""The tails of a test statistic with and without a signal, each measured with the toys of both.

A toy of either kind counts towards a hypothesis by that one's share of the toy's two probabilities: the
balance heuristic of Veach and Guibas (SIGGRAPH 1995). No weight is above 1, so little can be lost. And a far
tail of one hypothesis, which few of its own toys reach, is where the other's toys lie.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from ..._arrays import Floats
from ...model.toys import stream

# Fits find equal minima only to about this, and with few counts many toys tie with the data.
TIE = 1e-4
# A tail with fewer toys gives neither a value nor an error that can be trusted.
FEWEST_IN_TAIL = 5
# Errors are the scatter over so many resamplings, in which whole groups of toys get random weights.
_RESAMPLINGS = 100
_GROUPS = 500
_MOST_NUMBERS = 250_000


@cache
def _group_weights() -> Floats:
    """Give a row of ones, and a row for each resampling (Rubin's Bayesian bootstrap)."""
    return np.vstack([np.ones(_GROUPS), stream(0).standard_exponential((_RESAMPLINGS, _GROUPS))])


class Tails:
    """The toys of two hypotheses, pooled and sorted from the largest test statistic down.

    Toys of one index are resampled together at all tested values, so that errors hold the correlations
    between those. Toys in which a fit failed are left out.

    Parameters
    ----------
    background, signal
        For each toy its test statistic, NaN if a fit failed, and the log of its probability without the
        signal over that with it.

    Attributes
    ----------
    toys, failed
        How many there are of both kinds, and how many of those are left out.
    statistics
        Those of the others, falling.
    """

    def __init__(self, background: Floats, signal: Floats) -> None:
        from scipy.special import expit

        statistics, log_odds = np.concatenate([background, signal]).T
        self.toys, self.failed = len(statistics), int(np.isnan(statistics).sum())
        order = np.argsort(-statistics, kind="stable")[: self.toys - self.failed]  # NaN sorts last
        self.statistics, self._groups = statistics[order], order % len(background) % _GROUPS
        self._shares = expit([log_odds[order], -log_odds[order]])

    def reached(self, statistic: float) -> float:
        """Give `statistic` if enough toys are as large, and else the largest one for which that holds."""
        largest = float(self.statistics[:FEWEST_IN_TAIL][-1])
        return statistic if statistic - TIE <= largest else largest

    def chances(self, statistic: float, quantiles: Sequence[float], *, of_signal: bool = False) -> Floats:
        """Give the probability of a test statistic at least as large as each of some thresholds.

        The first is `statistic`. The others are where that probability first reaches the `quantiles`,
        without a signal or `of_signal`. Ties with a threshold count as beyond it.

        The axes are the hypothesis (without the signal, then with it), the threshold, and the resampling.
        The first along the last axis is the estimate itself.
        """
        parts = []
        for tails in self._cumulative():
            places = [(tails[int(of_signal), :, 1:] < quantile).sum(axis=1) for quantile in quantiles]
            thresholds = np.array([np.full(tails.shape[1], statistic), *(self.statistics[i] for i in places)])
            beyond = np.searchsorted(-self.statistics, TIE - thresholds, "right")
            parts.append(tails[:, np.arange(tails.shape[1]), beyond])
        return np.concatenate(parts, axis=2)

    def _cumulative(self) -> Iterator[Floats]:
        """Give the probabilities of the first 0, 1, ... toys, for a few resamplings at a time."""
        rows = max(_MOST_NUMBERS // self.toys, 1)
        for first in range(0, _RESAMPLINGS + 1, rows):
            weights = _group_weights()[first : first + rows].take(self._groups, axis=1)
            sums = np.zeros((2, len(weights), len(self._groups) + 1))
            np.cumsum(weights * self._shares[:, np.newaxis], axis=2, out=sums[:, :, 1:])
            yield sums / sums[:, :, -1:]
