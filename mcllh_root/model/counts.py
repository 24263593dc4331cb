"""Observed data, as counts."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ._arrays import Floats, as_numbers
from .binning import Binning
from .histogram import LARGEST_COUNT, Contents, is_histogram, refuse_bins, whole_numbers, within_rounding


def as_counts(data: object) -> tuple[Floats, Binning | None]:
    """Give a new float64 array of counts, and their binning if `data` has one.

    `data` is an array, a NumPy ``(values, edges)`` pair or a histogram. Whole numbers lose their rounding
    noise. Other numbers are accepted as Asimov data, unless their variances show them to be weighted.
    """
    if isinstance(binning := getattr(data, "binning", None), Binning) and hasattr(data, "counts"):
        return as_counts(data.counts)[0], binning  # as the readers give them
    if is_histogram(data):
        contents = Contents.of(data, "the data")
        return histogram_counts(contents), contents.binning
    values = np.atleast_1d(as_numbers(data, "the data"))
    if values.size == 0:
        raise InputError("the data have no bins")
    return _counts(values, None, None, "the data"), None


def histogram_counts(contents: Contents, *, flow: bool = False) -> Floats:
    """Read a histogram as data, with or without its under- and overflow."""
    return _counts(*contents.stored(flow), contents.binning, contents.name)


def is_asimov(counts: Floats) -> bool:
    """Tell whether counts from `as_counts` are expected values rather than whole numbers."""
    return bool((counts != np.rint(counts)).any())


def _counts(values: NDArray[Any], variances: Floats | None, binning: Binning | None, name: str) -> Floats:
    if not (values.min() >= 0 and values.max() < LARGEST_COUNT):
        refuse_bins(~np.isfinite(values), values, binning, f"{name} must be finite")
        refuse_bins(values < 0, values, binning, f"these likelihoods are for counts, but {name} go below 0")
        refuse_bins(values > LARGEST_COUNT, values, binning, f"{name} may hold counts of at most 2^53")
    if values.dtype.kind != "f":
        return values.astype(np.float64, order="C")
    counts = whole_numbers(values)
    if counts is not None:
        return counts
    if variances is not None and not within_rounding(values, variances):
        why = f"these likelihoods are for counts, but {name} are weighted (not whole, with other variances)"
        refuse_bins(values != np.rint(values), values, binning, why)
    return values.astype(np.float64, order="C")
