"""The forms in which users and histogram libraries give axes."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, unknown_name
from ._arrays import Floats, as_floats

MOST_BINS = 10_000_000
MOST_AXES = 16

Categories = tuple[str | int, ...]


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


class _Axis(NamedTuple):
    edges: Any
    label: str = ""
    categories: Categories = ()


def read_axes(spec: Any, nested: bool = False) -> list[_Axis]:
    """Give the unchecked edges, the title and the bins' names of each axis."""
    if hasattr(spec, "categories") and hasattr(spec, "edges"):  # a Binning
        return list(map(_Axis, spec.edges, spec.labels, spec.categories))
    if isinstance(spec, Mapping):
        return [_Axis(_regular_edges(spec))]
    if hasattr(spec, "GetNcells"):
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
        return [_Axis(as_floats(spec, "the edges of a binning"))]
    if len(spec) > MOST_AXES:
        raise InputError(f"a binning may have at most {MOST_AXES} axes, not {len(spec)}")
    # Regular axes are counted before they are made, so that too many bins are refused at once.
    check_size([_regular_bins(part) if isinstance(part, Mapping) else 1 for part in spec])
    return [axis for part in spec for axis in read_axes(part, nested=True)]


def _regular_bins(spec: Mapping[str, Any]) -> int:
    for key in spec:
        if key not in ("bins", "range"):
            raise unknown_name("key", key, ("bins", "range"), "a binning")
    if len(spec) != 2:
        raise InputError("a regular binning needs both keys: {bins: N, range: [low, high]}")
    bins = spec["bins"]
    if isinstance(bins, bool) or not isinstance(bins, Integral) or int(bins) < 1:
        raise InputError(f"a binning's `bins` must be a whole number above 0, not {bins!r:.60}")
    check_size([int(bins)])
    return int(bins)


def _regular_edges(spec: Mapping[str, Any]) -> Floats:
    bins = _regular_bins(spec)
    ends = as_floats(spec["range"], "the ends of a binning's `range`")
    if ends.shape != (2,) or not 0 < float(ends[1]) - float(ends[0]) < math.inf:
        raise InputError(f"a binning's `range` must be finite, [low, high], not {spec['range']!r:.60}")
    return np.linspace(ends[0], ends[1], bins + 1)


def _histogram_axis(axis: Any) -> _Axis:
    """Read an axis of uproot, of boost-histogram and hist, or of any other UHI histogram."""
    if hasattr(axis, "member"):
        edges = root_edges(*(axis.member(key) for key in ("fNbins", "fXmin", "fXmax", "fXbins")))
        label = axis_label(axis.member("fTitle"), axis.member("fName"))
        return _Axis(edges, label, tuple(map(str, axis.labels() or ())))
    label = axis_label(getattr(axis, "label", ""), getattr(axis, "name", ""))
    kinds = {kind.__name__ for kind in type(axis).__mro__}
    if axis.traits.discrete and not kinds & {"Integer", "Boolean"}:
        names = tuple(name if isinstance(name, str) else int(name) for name in axis)
        return _Axis(np.arange(len(names) + 1.0), label, names)
    edges = getattr(axis, "edges", None)
    if edges is None:
        edges = [*(low for low, _ in axis), axis[len(axis) - 1][1]]
    edges = np.asarray(edges() if callable(edges) else edges, dtype=np.float64)
    if "Regular" in kinds and getattr(axis, "transform", None) is None:
        # boost-histogram rounds its inner edges otherwise than ROOT, which moves values that lie on them.
        edges = np.linspace(edges[0], edges[-1], len(edges))
    return _Axis(edges, label)


def axis_label(title: object, name: object) -> str:
    """Give an axis's title or else its name, but none that hist, uproot or ROOT made up."""
    texts = (str(text or "") for text in (title, name))
    return next((text for text in texts if not re.fullmatch(r"|Axis \d+|[xyz]axis", text)), "")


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


def _pyroot_axis(axis: Any) -> _Axis:
    bins = axis.GetNbins()
    if axis.IsVariableBinSize():
        edges = np.array([axis.GetXbins().At(i) for i in range(bins + 1)])
    else:
        edges = np.linspace(axis.GetXmin(), axis.GetXmax(), bins + 1)
    names = tuple(str(axis.GetBinLabel(i + 1)) for i in range(bins)) if axis.GetLabels() else ()
    return _Axis(edges, str(axis.GetTitle()), names)


def check_size(shape: Sequence[int]) -> None:
    """Refuse too many axes or bins."""
    if not 1 <= len(shape) <= MOST_AXES:
        raise InputError(f"a binning needs between 1 and {MOST_AXES} axes, not {len(shape)}")
    if math.prod(shape) > MOST_BINS:
        raise InputError(f"a binning may have at most {MOST_BINS:,} bins in all")
