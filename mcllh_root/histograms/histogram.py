"""The contents of a histogram from any library, and what they say about its statistics."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import LARGEST_COUNT, Flags, Floats, as_numbers
from ..errors import InputError, warn
from .axes import is_from_pyroot, is_values_and_edges, pyroot_histogram, read_axes
from .binning import Binning, bin_label
from .histogram_libraries import HAS_RANGE, read_pyroot, read_uhi, read_uproot

ULPS = 4
# Where a bin of a TH1C, TH1S, TH1I or TH1F stops growing, by the kind and size of its numbers.
_CEILINGS = {("i", 1): 2**7 - 1, ("i", 2): 2**15 - 1, ("i", 4): 2**31 - 1, ("f", 4): 2**24}


def is_histogram(given: object) -> bool:
    """Tell whether `Contents.of` is the reader for this object. It may still refuse it, as a profile."""
    return (
        isinstance(given, Contents)
        or (hasattr(type(given), "variances") and hasattr(given, "axes"))
        or is_from_pyroot(given)
        or is_values_and_edges(given)
    )


def within_rounding(stored: NDArray[Any], target: Floats) -> bool:
    """Tell whether all `stored` numbers are within 4 ulps of `target`, in the type they were stored in."""
    precision = stored.dtype if stored.dtype.kind == "f" else np.dtype(np.float64)
    with np.errstate(invalid="ignore", over="ignore"):
        ulp = np.spacing(np.abs(stored).astype(precision)).astype(np.float64)
        return bool(np.all(np.abs(stored.astype(np.float64) - target) <= ULPS * ulp))


def whole_numbers(stored: NDArray[Any]) -> Floats | None:
    """Round to whole numbers if all are whole but for rounding noise. Otherwise give None."""
    # For most weighted contents, the largest is already further from whole than float32's rounding.
    largest = stored.item(stored.argmax())
    if (
        stored.itemsize >= 4
        and 0 < largest < 2**24
        and abs(largest - round(largest)) > ULPS * 2.0**-23 * largest
    ):
        return None
    rounded: Floats = np.rint(stored.astype(np.float64, order="C")) + 0.0  # no negative zero
    return rounded if not np.count_nonzero(stored != rounded) or within_rounding(stored, rounded) else None


def extremes(values: NDArray[Any]) -> tuple[float, float]:
    """Give the least and the greatest value, or NaN. On few bins this is 4 times as fast as min and max."""
    return values.item(values.argmin()), values.item(values.argmax())


def first_bin(flags: Flags, binning: Binning | None) -> str:
    """Name the first flagged bin of an array, which may include under- and overflow."""
    i = int(flags.argmax())
    if binning is None or flags.shape == binning.shape:
        return f"bin {bin_label(binning, i)}"
    position = np.array(np.unravel_index(i, flags.shape)) - 1
    if not np.all((position >= 0) & (position < binning.shape)):
        return "an under- or overflow bin"
    return f"bin {binning.describe(int(np.ravel_multi_index(tuple(position), binning.shape)))}"


def refuse_bins(wrong: Flags, values: NDArray[Any], binning: Binning | None, why: str) -> None:
    """Raise an error that gives `why`, and the first bin that is `wrong` with its value."""
    if wrong.any():
        raise InputError(f"{why}: {first_bin(wrong, binning)} has {values.flat[wrong.argmax()]:.10g}")


@dataclass(frozen=True, eq=False)
class Contents:
    """A copy of a histogram's numbers, with an under- and an overflow bin on every axis.

    Attributes
    ----------
    name
        What messages call it.
    values
        The contents, in the type that they were stored in.
    variances
        Σw², or None for a histogram that does not keep it.
    rescaled
        The histogram itself says that it was scaled or filled with weights, and has lost its variances.
    axis_names
        The names of the axes in the histogram's own library, or none.
    is_zoomed
        A range is set on an axis, to which ROOT's integrals keep. Here all bins count.
    """

    name: str
    binning: Binning
    values: NDArray[Any]
    variances: Floats | None = None
    rescaled: bool = False
    axis_names: tuple[str, ...] = ()
    is_zoomed: bool = False

    @classmethod
    def of(cls, histogram: Any, name: str = "the histogram") -> Contents:
        """Copy a histogram of uproot, PyROOT or the UHI protocol, or a NumPy ``(values, edges)`` pair."""
        if isinstance(histogram, Contents):
            return histogram
        if is_from_pyroot(histogram):
            histogram = pyroot_histogram(histogram)
        kind = getattr(histogram, "classname", None) or type(histogram).__name__
        if not is_histogram(histogram) or "TH2Poly" in str(kind):
            raise InputError(f"{name} is a {kind}, not a histogram")
        if isinstance(histogram, tuple):
            values = np.pad(as_numbers(histogram[0], f"the contents of {name}"), 1)
            return cls(name, Binning.of(histogram[1] if len(histogram) == 2 else histogram[1:]), values)
        if "TProfile" in str(kind) or getattr(histogram, "kind", "COUNT") != "COUNT":
            raise InputError(f"{name} is a profile ({kind}): it holds means, not a histogram's counts")
        read = read_pyroot if is_from_pyroot(histogram) else read_uhi
        if hasattr(histogram, "member"):
            read = read_uproot
        try:
            axes = read_axes(histogram)
            binning = Binning.from_axes(axes)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        is_zoomed = read is read_uproot and any(x.member("@fBits") & HAS_RANGE for x in histogram.axes)
        return cls(name, binning, *read(histogram, binning, name), tuple(x.name for x in axes), is_zoomed)

    @property
    def inner(self) -> tuple[slice, ...]:
        """The index that leaves out under- and overflow."""
        return (slice(1, -1),) * self.binning.ndim

    def stored(self, flow: bool) -> tuple[NDArray[Any], Floats | None]:
        """Give the values and variances, with or without under- and overflow."""
        part = ... if flow else self.inner
        return self.values[part], None if self.variances is None else self.variances[part]

    @property
    def ceiling(self) -> float:
        """The content at which a bin stops counting. Without one it is NaN, which no content equals."""
        return _CEILINGS.get((self.values.dtype.kind, self.values.itemsize), math.nan)

    def warn_if_full(self, flow: bool) -> None:
        """Warn of a bin that has probably lost entries. ROOT drops them without a word."""
        full = self.stored(flow)[0] == self.ceiling
        if full.any():
            warn(
                f"{self.name} has probably lost entries: {first_bin(full, self.binning)} holds "
                f"{self.ceiling:,}, where a bin of {self.values.dtype.name} stops counting. Fill a TH1D"
            )

    def warn_as_data(self, flow: bool) -> None:
        """Warn of what shows that the contents are not plain counts."""
        self.warn_if_full(flow)
        if self.rescaled:
            warn(
                f"the contents of {self.name} are taken as counts, but the histogram says that it was filled "
                "with weights or scaled, and kept no variances. Errors from weighted data are wrong; if "
                "these are counts or Asimov data, give `histogram.values()`"
            )

    def moments(self, *, flow: bool = False, exact: bool = False) -> tuple[Floats, Floats | None]:
        """Read it as simulation: give Σw and Σw², or whole numbers of unweighted events and None.

        An `exact` histogram needs no statistics, and gets variances of 0 if it has none.
        """
        values, variances = self.stored(flow)
        least, most = extremes(values)
        if not -math.inf < least <= most < math.inf:
            refuse_bins(~np.isfinite(values), values, self.binning, f"{self.name} is not finite")
        if most >= self.ceiling:
            self.warn_if_full(flow)
        counts = None if self.rescaled or least < 0 else whole_numbers(values)
        if counts is not None and (variances is None or within_rounding(values, variances)):
            refuse_bins(values > LARGEST_COUNT, values, self.binning, f"{self.name} has counts over 2^53")
            return counts, None
        if exact:
            return values.astype(np.float64), np.zeros(values.shape)
        if variances is None:
            raise InputError(
                f"{self.name} is scaled or weighted but has no Sumw2, so its statistics are lost; mark it "
                "`exact` if it has no simulation error, or give the raw counts with `scale`"
            )
        least, most = extremes(variances)
        if not 0 <= least <= most < math.inf:
            why = f"{self.name} has a NaN, negative or infinite variance"
            refuse_bins(~(np.isfinite(variances) & (variances >= 0)), variances, self.binning, why)
        return values.astype(np.float64), variances.copy()
