"""The contents of a histogram from any library, and what they say about its statistics."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ._arrays import Floats, as_floats, as_numbers
from .axes import is_values_and_edges
from .binning import Binning

LARGEST_COUNT = 2**53  # beyond this, float64 skips whole numbers
ULPS = 4


def is_histogram(given: object) -> bool:
    """Tell whether `Contents.of` is the reader for this object. It may still refuse it, as a profile."""
    return (
        isinstance(given, Contents)
        or (hasattr(type(given), "variances") and hasattr(given, "axes"))
        or hasattr(type(given), "GetNcells")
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
    rounded: Floats = np.rint(stored.astype(np.float64, order="C")) + 0.0  # no negative zero
    return rounded if within_rounding(stored, rounded) else None


def refuse_bins(wrong: NDArray[np.bool_], values: NDArray[Any], binning: Binning | None, why: str) -> None:
    """Raise an error that gives `why`, and the first bin that is `wrong` with its value."""
    if wrong.any():
        i = int(wrong.argmax())
        if binning is None:
            where = f"bin {i}"
        elif values.shape == binning.shape:
            where = f"bin {binning.describe(i)}"
        else:
            position = np.array(np.unravel_index(i, values.shape)) - 1
            inside = np.all((position >= 0) & (position < binning.shape))
            flat = int(np.ravel_multi_index(tuple(position), binning.shape, mode="clip"))
            where = f"bin {binning.describe(flat)}" if inside else "an under- or overflow bin"
        raise InputError(f"{why}: {where} has {values.flat[i]:.10g}")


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
    """

    name: str
    binning: Binning
    values: NDArray[Any]
    variances: Floats | None = None
    rescaled: bool = False

    @classmethod
    def of(cls, histogram: Any, name: str = "the histogram") -> Contents:
        """Copy a histogram of uproot, PyROOT or the UHI protocol, or a NumPy ``(values, edges)`` pair."""
        if isinstance(histogram, Contents):
            return histogram
        kind = getattr(histogram, "classname", None) or type(histogram).__name__
        if not is_histogram(histogram) or "TH2Poly" in str(kind):
            raise InputError(f"{name} is a {kind}, not a histogram")
        if isinstance(histogram, tuple):
            values = np.pad(as_numbers(histogram[0], f"the contents of {name}"), 1)
            return cls(name, Binning.of(histogram[1] if len(histogram) == 2 else histogram[1:]), values)
        if "TProfile" in str(kind) or getattr(histogram, "kind", "COUNT") != "COUNT":
            raise InputError(f"{name} is a profile ({kind}): it holds means, not a histogram's counts")
        read = _read_pyroot if hasattr(histogram, "GetNcells") else _read_uhi
        binning = Binning.of(histogram)
        return cls(name, binning, *read(histogram, binning, name))

    @property
    def inner(self) -> tuple[slice, ...]:
        """The index that leaves out under- and overflow."""
        return (slice(1, -1),) * self.binning.ndim

    def stored(self, flow: bool) -> tuple[NDArray[Any], Floats | None]:
        """Give the values and variances, with or without under- and overflow."""
        part = ... if flow else self.inner
        return self.values[part], None if self.variances is None else self.variances[part]

    def moments(self, *, flow: bool = False, exact: bool = False) -> tuple[Floats, Floats | None]:
        """Read it as simulation: give Σw and Σw², or whole numbers of unweighted events and None.

        An `exact` histogram needs no statistics, and gets variances of 0 if it has none.
        """
        values, variances = self.stored(flow)
        refuse_bins(~np.isfinite(values), values, self.binning, f"{self.name} is not finite")
        counts = None if self.rescaled or (values < 0).any() else whole_numbers(values)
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
        wrong = ~(np.isfinite(variances) & (variances >= 0))
        refuse_bins(wrong, variances, self.binning, f"{self.name} has a negative or infinite variance")
        return values.astype(np.float64), variances.copy()


def _read_uhi(histogram: Any, binning: Binning, name: str) -> tuple[NDArray[Any], Floats | None, bool]:
    try:
        values, variances = histogram.values(flow=True), histogram.variances(flow=True)
    except TypeError:  # flow is not part of the protocol
        values, variances = histogram.values(), histogram.variances()
    values = as_numbers(values, f"the contents of {name}")

    # Without Sumw2, the libraries report the contents as the variances.
    rescaled = False
    if hasattr(histogram, "weighted"):
        has_sumw2 = bool(histogram.weighted)
    elif hasattr(histogram, "storage_type"):
        has_sumw2 = histogram.storage_type.__name__ == "Weight"
        rescaled = variances is None
    else:
        has_sumw2 = variances is not None and not np.array_equal(values, variances)

    padding = []
    for axis, bins, stored in zip(histogram.axes, binning.shape, values.shape, strict=True):
        under = stored == bins + 2 or (stored == bins + 1 and getattr(axis.traits, "underflow", False))
        padding.append((int(not under), bins + 2 - stored - int(not under)))
    sumw2 = np.pad(as_floats(variances, f"the variances of {name}"), padding) if has_sumw2 else None
    return np.pad(values, padding), sumw2, rescaled


def _read_pyroot(histogram: Any, binning: Binning, name: str) -> tuple[NDArray[Any], Floats | None, bool]:
    # These calls exist in every ROOT 6, whereas its UHI interface is recent.
    cells = range(histogram.GetNcells())
    shape = [bins + 2 for bins in binning.shape]
    precision = np.float32 if histogram.InheritsFrom("TArrayF") else np.float64
    values = np.array([histogram.GetBinContent(i) for i in cells], precision).reshape(shape, order="F")
    if not histogram.GetSumw2N():
        return values, None, False
    sumw2 = histogram.GetSumw2()
    return values, np.array([sumw2.At(i) for i in cells]).reshape(shape, order="F"), False
