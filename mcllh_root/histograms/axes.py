"""The forms in which users and histogram libraries give axes."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats, as_floats
from ..errors import InputError, unknown_name
from .categories import Categories

MOST_BINS = 10_000_000
MOST_AXES = 16

# A numerical `hist` axis has no place for bin labels but its metadata.
BIN_LABELS = "bin_labels"

# The space tells a unit from an index, as in Jet_pt[0].
_UNIT = re.compile(r"(?:^| )\[([^][]+)\]$")


def is_values_and_edges(given: object) -> bool:
    """Tell whether this is what `numpy.histogram`, `histogram2d` or `histogramdd` returns."""
    if not isinstance(given, tuple) or len(given) < 2:
        return False
    try:
        shape = np.shape(given[0])
        axes = given[1] if len(given) == 2 and np.ndim(given[1][0]) == 1 else given[1:]
        return all(np.ndim(edges) == 1 for edges in axes) and shape == tuple(len(e) - 1 for e in axes)
    except (TypeError, ValueError, LookupError):
        return False


def is_from_pyroot(given: object) -> bool:
    """Tell whether this is a histogram of PyROOT, or RDataFrame's promise of one."""
    return hasattr(type(given), "GetNcells") or (
        hasattr(type(given), "GetValue") and hasattr(given, "GetNcells")
    )


def pyroot_histogram(given: Any) -> Any:
    """Give the histogram itself, with any event loop run and any buffered entries in their bins."""
    histogram = given.GetValue() if hasattr(type(given), "GetValue") else given
    histogram.GetBinContent(0)  # this empties the buffer, which may still change the axes
    return histogram


class Axis(NamedTuple):
    """The fields of a `Binning` for one axis, unchecked, and the `name` by which `select` knows it."""

    edges: Any
    label: str = ""
    categories: Categories = ()
    circular: bool = False
    name: str = ""


def read_axes(spec: Any, nested: bool = False) -> list[Axis]:
    """Read the axes of any form of binning."""
    if hasattr(spec, "categories") and hasattr(spec, "edges"):  # a Binning
        return list(map(Axis, spec.edges, spec.labels, spec.categories, spec.circular))
    if isinstance(spec, Mapping):
        return [_mapping_axis(spec)]
    if is_from_pyroot(spec):
        spec = pyroot_histogram(spec)
        axes = (spec.GetXaxis(), spec.GetYaxis(), spec.GetZaxis())
        return [_pyroot_axis(axis) for axis in axes[: spec.GetDimension()]]
    if hasattr(spec, "axes") and hasattr(spec, "variances"):
        return [_histogram_axis(axis) for axis in spec.axes]
    if hasattr(spec, "traits") and not isinstance(spec, tuple):  # hist's tuple of axes has traits too
        return [_histogram_axis(spec)]
    if isinstance(spec, (str, bytes)) or not hasattr(spec, "__len__") or getattr(spec, "ndim", 1) == 0:
        raise InputError(
            f"a binning is a list of edges, {{bins: N, range: [low, high]}}, an axis or a histogram, "
            f"not {spec!r:.60}"
        )
    if nested or len(spec) == 0 or isinstance(next(iter(spec)), (Real, str)):
        return [Axis(as_floats(spec, "the edges of a binning"))]
    if len(spec) > MOST_AXES:
        raise InputError(f"a binning may have at most {MOST_AXES} axes, not {len(spec)}")
    # Regular axes are counted before they are made, so that too many bins are refused at once.
    check_size([_stated_bins(part) if isinstance(part, Mapping) else 1 for part in spec])
    return [axis for part in spec for axis in read_axes(part, nested=True)]


def _stated_bins(spec: Mapping[str, Any]) -> int:
    """Check a mapping's keys, and give the number of bins whose edges are still to be made."""
    for key in spec:
        if key not in (known := ("bins", "range", "log", "edges", "label", "unit")):
            raise unknown_name("key", key, known, "a binning")
    if "edges" in spec:
        if spec.keys() - {"edges", "label", "unit"}:
            raise InputError("a binning has either `edges`, or `bins` and `range` with or without `log`")
        return 1
    if not spec.keys() >= {"bins", "range"}:
        raise InputError("a regular binning needs both keys: {bins: N, range: [low, high]}")
    bins = spec["bins"]
    if isinstance(bins, bool) or not isinstance(bins, Integral) or int(bins) < 1:
        raise InputError(f"a binning's `bins` must be a whole number above 0, not {bins!r:.60}")
    check_size([int(bins)])
    return int(bins)


def _mapping_axis(spec: Mapping[str, Any]) -> Axis:
    bins = _stated_bins(spec)
    for key in ("label", "unit"):
        if not isinstance(spec.get(key, ""), str):
            raise InputError(f"a binning's `{key}` must be text, not {spec[key]!r:.60}")
    label, log = with_unit(spec.get("label", ""), spec.get("unit", "")), spec.get("log", False)
    if not isinstance(log, (bool, np.bool_)):
        raise InputError(f"a binning's `log` must be true or false, not {log!r:.60}")
    if "edges" in spec:
        return Axis(as_floats(spec["edges"], "the edges of a binning"), label)
    ends = as_floats(spec["range"], "the ends of a binning's `range`")
    if ends.shape != (2,) or not 0 < float(ends[1]) - float(ends[0]) < math.inf:
        raise InputError(f"a binning's `range` must be finite, [low, high], not {spec['range']!r:.60}")
    if log and ends[0] <= 0:
        raise InputError(f"a logarithmic binning's `range` must start above 0, not at {ends[0]:g}")
    return Axis((np.geomspace if log else np.linspace)(ends[0], ends[1], bins + 1), label)


def _histogram_axis(axis: Any) -> Axis:
    """Read an axis of uproot, of boost-histogram and hist, or of any other UHI histogram."""
    if hasattr(axis, "member"):
        return _uproot_axis(axis)
    name = str(getattr(axis, "name", "") or "")
    label = axis_label(getattr(axis, "label", ""), name)
    kinds = {kind.__name__ for kind in type(axis).__mro__}
    if axis.traits.discrete and not kinds & {"Integer", "Boolean"}:
        names = tuple(each if isinstance(each, str) else int(each) for each in axis)
        return Axis(np.arange(len(names) + 1.0), label, names, name=name)
    edges = getattr(axis, "edges", None)
    if edges is None:
        edges = [*(low for low, _ in axis), axis[len(axis) - 1][1]]
    edges = np.asarray(edges() if callable(edges) else edges, dtype=np.float64)
    if "Regular" in kinds and getattr(axis, "transform", None) is None:
        # boost-histogram rounds its inner edges otherwise than ROOT, which moves values that lie on them.
        edges = np.linspace(edges[0], edges[-1], len(edges))
    metadata = getattr(axis, "metadata", None)
    kept = metadata.get(BIN_LABELS) if isinstance(metadata, Mapping) else None
    names = tuple(kept.get(key, "") for key in bin_keys(edges)) if kept else ()
    return Axis(edges, label, names, bool(getattr(axis.traits, "circular", False)), name)


def bin_keys(edges: Floats) -> list[str]:
    """Name each bin by its edges, so that its label survives a slicing of the axis."""
    return [f"{low:.12g} {high:.12g}" for low, high in pairwise(edges.tolist())]


def _uproot_axis(axis: Any) -> Axis:
    edges = root_edges(*(axis.member(key) for key in ("fNbins", "fXmin", "fXmax", "fXbins")))
    bins, name = len(edges) - 1, str(axis.member("fName") or "")
    # Uproot's labels() takes the order of the list, but ROOT keeps each label's bin in its fUniqueID.
    stored = list(axis.member("fLabels", none_if_missing=True) or ())
    numbers = [label.member("@fUniqueID") for label in stored]
    if len(stored) == bins and not any(numbers):  # as early versions of uproot wrote them
        numbers = list(range(1, bins + 1))
    by_bin = dict(zip(numbers[::-1], map(str, stored[::-1]), strict=True))  # the first counts, as in ROOT
    names = tuple(by_bin.get(i + 1, "") for i in range(bins)) if stored else ()
    return Axis(edges, axis_label(axis.member("fTitle"), name), names, name=name)


def axis_label(title: object, name: object) -> str:
    """Give an axis's title or else its name, but none that hist, uproot or ROOT made up."""
    texts = (str(text or "") for text in (title, name))
    return next((text for text in texts if not re.fullmatch(r"|Axis \d+|[xyz]axis", text)), "")


def unit_of(label: str) -> str:
    """Give the unit in square brackets that ends a label, as in ``"mass [GeV]"``, or nothing."""
    found = _UNIT.search(label)
    return found[1] if found else ""


def with_unit(label: str, unit: str) -> str:
    """End a label with a unit, in place of any that it has."""
    return f"{_UNIT.sub('', label)} [{unit}]".strip() if unit else label


def root_edges(bins: int, low: float, high: float, stored: Any) -> Floats:
    """Give the edges of a TAxis, which are `stored` unless it is regular."""
    check_size([bins])
    if bins < 1 or len(stored) not in (0, bins + 1):
        raise InputError(f"an axis of {bins} bins has {len(stored)} edges")
    if len(stored):
        return np.array(stored, dtype=np.float64)
    if not 0 < high - low < math.inf:
        raise InputError(
            f"an axis runs from {low:g} to {high:g}; if ROOT was to choose its range from a buffer of "
            "entries, call BufferEmpty(1) before writing it"
        )
    return np.linspace(low, high, bins + 1)


def _pyroot_axis(axis: Any) -> Axis:
    bins = axis.GetNbins()
    if axis.IsVariableBinSize():
        edges = np.array([axis.GetXbins().At(i) for i in range(bins + 1)])
    else:
        edges = np.linspace(axis.GetXmin(), axis.GetXmax(), bins + 1)
    names = tuple(str(axis.GetBinLabel(i + 1)) for i in range(bins)) if axis.GetLabels() else ()
    return Axis(edges, axis_label(axis.GetTitle(), axis.GetName()), names, name=str(axis.GetName()))


def check_size(shape: Sequence[int]) -> None:
    """Refuse too many axes or bins."""
    if not 1 <= len(shape) <= MOST_AXES:
        raise InputError(f"a binning needs between 1 and {MOST_AXES} axes, not {len(shape)}")
    if math.prod(shape) > MOST_BINS:
        raise InputError(f"a binning may have at most {MOST_BINS:,} bins in all")
