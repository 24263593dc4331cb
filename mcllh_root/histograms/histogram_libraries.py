"""How each library keeps a histogram's cells.

Each reader gives the contents and Σw² (or None) with an under- and an overflow bin on every axis, and
whether the histogram says that it has lost its variances.
"""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._arrays import Floats, as_floats, as_numbers
from ..errors import InputError
from .binning import Binning

Stored: TypeAlias = tuple[NDArray[Any], Floats | None, bool]

HAS_RANGE = 1 << 11  # TAxis::kAxisRange, in fBits
_CAN_EXTEND = 1 << 1  # TAxis::kCanExtend, in fBits2
_STORAGES = {"TArrayC": np.int8, "TArrayS": np.int16, "TArrayI": np.int32, "TArrayF": np.float32}


def read_uhi(histogram: Any, binning: Binning, name: str) -> Stored:
    """Read hist, boost-histogram, or another histogram of the UHI protocol."""
    try:
        values, variances = histogram.values(flow=True), histogram.variances(flow=True)
    except TypeError:  # flow is not part of the protocol
        values, variances = histogram.values(), histogram.variances()
    values = as_numbers(values, f"the contents of {name}")
    if values.ndim != binning.ndim or not np.isin(np.subtract(values.shape, binning.shape), (0, 1, 2)).all():
        raise InputError(f"{name} has contents of shape {values.shape}, not one for each of {binning}")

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


def read_pyroot(histogram: Any, binning: Binning, name: str) -> Stored:
    """Read a TH1, TH2 or TH3 of PyROOT."""
    # These calls exist in every ROOT 6, whereas its UHI interface is recent.
    cells = range(histogram.GetNcells())
    precision = next((kind for base, kind in _STORAGES.items() if histogram.InheritsFrom(base)), np.float64)
    values = _shaped(np.array([histogram.GetBinContent(i) for i in cells], precision), binning, name)
    if not histogram.GetSumw2N():
        return values, None, False
    sumw2 = histogram.GetSumw2()
    return values, _shaped(np.array([sumw2.At(i) for i in cells]), binning, name), False


def read_uproot(histogram: Any, binning: Binning, name: str) -> Stored:
    """Read a TH1, TH2 or TH3 of uproot.

    Its ``variances()`` turn a NaN or a negative Σw² into 0, and pass over a Sumw2 of the wrong length. Its
    ``values()`` lack the entries that wait in the buffer. So those members are read here.
    """
    values = _shaped(histogram.values(flow=True).ravel(order="F").copy(), binning, name)
    stored = histogram.member("fSumw2", none_if_missing=True)
    has_sumw2 = stored is not None and len(stored) > 0
    sumw2 = _shaped(np.array(stored, dtype=np.float64), binning, name) if has_sumw2 else None
    buffer = histogram.member("fBuffer", none_if_missing=True)
    # The first number counts the entries, and is negative once they are in the bins (TH1::BufferEmpty).
    if buffer is None or len(buffer) == 0 or buffer[0] <= 0:
        return values, sumw2, False

    weights, cells = _buffered(np.array(buffer, dtype=np.float64), histogram, binning, name)
    if sumw2 is None and (weights != 1).any():  # as TH1::Fill does
        sumw2 = np.abs(values.astype(np.float64))
    values = values if values.dtype.kind == "f" else values.astype(np.float64)
    np.add.at(values, cells, weights)
    if sumw2 is not None:
        np.add.at(sumw2, cells, weights**2)
    return values, sumw2, False


def _buffered(buffer: Floats, histogram: Any, binning: Binning, name: str) -> tuple[Floats, tuple[Any, ...]]:
    """Give the weights of the buffered entries, and the index of their cells."""
    width = 1 + binning.ndim
    if not buffer[0] * width < len(buffer):
        raise InputError(f"{name} has a buffer of {len(buffer)} numbers, which claims {buffer[0]:g} entries")
    weights, *columns = buffer[1 : 1 + int(buffer[0]) * width].reshape(-1, width).T
    cells = []
    for axis, edges, column in zip(histogram.axes, binning.edges, columns, strict=True):
        cells.append(index := np.searchsorted(edges, column, "right"))  # NaN is overflow, as in ROOT
        can_extend = (axis.member("fBits2", none_if_missing=True) or 0) & _CAN_EXTEND
        if can_extend and np.isin(index, (0, len(edges))).any():
            raise InputError(
                f"{name} has entries in its buffer for which ROOT would extend an axis; "
                "call BufferEmpty(1) before writing it"
            )
    return weights, tuple(cells)


def _shaped(cells: NDArray[Any], binning: Binning, name: str) -> NDArray[Any]:
    """Shape ROOT's flat array of cells, in which the first axis runs fastest."""
    shape = [bins + 2 for bins in binning.shape]
    if len(cells) != math.prod(shape):
        raise InputError(f"{name} is damaged: it stores {len(cells)} numbers for {math.prod(shape)} cells")
    return cells.reshape(shape, order="F")
