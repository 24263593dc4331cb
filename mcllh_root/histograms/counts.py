"""Observed data, as counts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import LARGEST_COUNT, Flags, Floats, as_numbers
from ..errors import InputError, warn
from .binning import Binning
from .histogram import (
    Contents,
    extremes,
    first_bin,
    is_histogram,
    refuse_bins,
    whole_numbers,
    within_rounding,
)
from .tally import Report
from .to_hist import data_hist

if TYPE_CHECKING:
    import hist

# Variances this many times the contents are not those of counts.
_OVERDISPERSED = 1.5


@dataclass(frozen=True, eq=False)
class Data:
    """Observed counts in the shape of their binning, and what was left out of them.

    They may be negative or NaN, which a likelihood refuses unless it masks those bins.
    """

    counts: Floats
    binning: Binning
    report: Report

    def to_hist(self) -> hist.Hist[Any]:
        """Put the counts in a `hist.Hist`."""
        return data_hist(self.counts, self.binning)


def as_counts(data: object) -> tuple[Floats, Binning | None]:
    """Give a new float64 array of counts, and their binning if `data` has one. See `RawData`."""
    raw = RawData.of(data)
    return raw.counts(), raw.binning


def is_asimov(counts: Floats) -> bool:
    """Tell whether counts from `as_counts` are expected values rather than whole numbers."""
    return bool((counts != np.rint(counts)).any())


def is_possible(values: NDArray[Any]) -> Flags:
    """Flag the values that are finite and not negative."""
    possible: Flags = np.isfinite(values) & (values >= 0)
    return possible


@dataclass(frozen=True, eq=False)
class RawData:
    """Data as they were stored, before it is known which bins take part. `name` is for messages."""

    values: NDArray[Any]
    variances: Floats | None
    binning: Binning | None
    name: str = "the data"

    @classmethod
    def of(cls, data: object) -> RawData:
        """Take an array, a NumPy ``(values, edges)`` pair, a histogram, or what the readers give."""
        if isinstance(binning := getattr(data, "binning", None), Binning) and hasattr(data, "counts"):
            return cls(cls.of(data.counts).values, None, binning)
        if is_histogram(data):
            contents = Contents.of(data, "the data")
            contents.warn_as_data(flow=False)
            return cls(*contents.stored(flow=False), contents.binning)
        values = np.atleast_1d(as_numbers(data, "the data"))
        if values.size == 0:
            raise InputError("the data have no bins")
        return cls(values, None, None)

    def counts(self, kept: Flags | None = None) -> Floats:
        """Give a new float64 array of counts.

        Whole numbers lose their rounding noise. Other numbers are accepted as Asimov data, unless their
        variances show them to be weighted. Only bins that are `kept` are judged; in the others, what
        cannot be a count becomes 0.
        """
        if kept is None or kept.all():
            return self._checked(self.values, self.variances)
        judged, others = self.values.copy(), self.values.copy()
        judged[~kept] = 0
        others[kept | ~is_possible(others) | (others > np.float64(LARGEST_COUNT))] = 0
        counts = self._checked(judged, None if self.variances is None else np.where(kept, self.variances, 0))
        whole = whole_numbers(others)
        return counts + (others if whole is None else whole)

    def _checked(self, values: NDArray[Any], variances: Floats | None) -> Floats:
        binning, name = self.binning, self.name
        least, most = extremes(values)
        if not 0 <= least <= most < LARGEST_COUNT:
            refuse_bins(~np.isfinite(values), values, binning, f"{name} must be finite, or masked")
            why = f"these likelihoods are for counts, but {name} go below 0 where they are not masked"
            refuse_bins(values < 0, values, binning, why)
            refuse_bins(values > LARGEST_COUNT, values, binning, f"{name} may hold counts of at most 2^53")
        counts = whole_numbers(values)
        if counts is not None:
            if variances is not None:
                self._warn_of_subtraction(counts, variances)
            return counts
        if variances is not None and not within_rounding(values, variances):
            why = (
                f"these likelihoods are for counts, but {name} are weighted (not whole, with other variances)"
            )
            refuse_bins(values != np.rint(values), values, binning, why)
        return values.astype(np.float64, order="C")

    def _warn_of_subtraction(self, counts: Floats, variances: Floats) -> None:
        # Counts are often stored with the upper error of Garwood's interval, which is below 1 + √(n + 1).
        above = variances > np.maximum(_OVERDISPERSED * counts, (1 + np.sqrt(counts + 1)) ** 2)
        if above.any():
            # No count is quoted: blind work reads the data for their binning, and saves this warning.
            warn(
                f"the contents of {self.name} are taken as counts, but their variances are well above them, "
                f"as after a subtraction or with weights, first in {first_bin(above, self.binning)}. Errors "
                "will come out too small; fit the raw counts, with what was subtracted as a sample"
            )
