"""Bin edges, and the rule that puts a value in a bin as ROOT does."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError, unknown_name
from ..kernels import kernels
from ._arrays import Floats, Integers, as_floats, freeze

MOST_BINS = 10_000_000
MOST_AXES = 16

# What `Binning.index` gives for an entry that lies in no bin.
UNDERFLOW, OVERFLOW, NAN = -1, -2, -3

Categories = tuple[str | int, ...]


def check_flow(flow: str) -> None:
    """Refuse anything but the two ways to treat entries outside the binning."""
    if flow not in ("drop", "fold"):
        raise unknown_name("flow", flow, ("drop", "fold"))


@dataclass(frozen=True, eq=False, repr=False)
class Binning:
    """The edges of each axis. A bin holds its lower edge and not its upper one.

    Attributes
    ----------
    edges
        One increasing float64 array per axis.
    labels
        The title of each axis, which may be empty.
    categories
        The names of the bins of each axis, or no names.
    """

    edges: tuple[Floats, ...]
    labels: tuple[str, ...] = ()
    categories: tuple[Categories, ...] = ()

    def __post_init__(self) -> None:
        _check_size([max(np.size(edges) - 1, 1) for edges in self.edges])
        object.__setattr__(self, "edges", tuple(_checked_edges(edges) for edges in self.edges))
        object.__setattr__(self, "labels", tuple(self.labels) or ("",) * self.ndim)
        object.__setattr__(self, "categories", tuple(self.categories) or ((),) * self.ndim)

    def __reduce__(self) -> tuple[type[Binning], tuple[object, ...]]:
        return Binning, (self.edges, self.labels, self.categories)

    @classmethod
    def of(cls, spec: object, variables: int | None = None) -> Binning:
        """Make a binning from any of the forms in which users give one.

        Parameters
        ----------
        spec
            A list of edges, ``{"bins": N, "range": [low, high]}``, a `hist` axis or a histogram; or a
            list of these, one per variable.
        variables
            The number of axes that the binning must have, if that is known.
        """
        if variables == 1 and is_values_and_edges(spec):
            spec = spec[1:]  # type: ignore[index]
        if isinstance(spec, Binning):
            binning = spec
        else:
            edges, labels, categories = zip(*_axes(spec), strict=True)
            binning = cls(edges, labels, categories)
        if variables is not None and variables != binning.ndim:
            raise InputError(
                f"the binning has {binning.ndim} {'axis' if binning.ndim == 1 else 'axes'} for "
                f"{variables} variable{'s' * (variables != 1)}; give one binning per variable"
            )
        return binning

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.edges)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of bins along each axis."""
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def size(self) -> int:
        """The number of bins in all."""
        return math.prod(self.shape)

    def index(self, columns: Sequence[ArrayLike], flow: str = "drop") -> Integers:
        """Give each entry's flat bin in C order, or `UNDERFLOW`, `OVERFLOW` or `NAN`.

        There is one column per axis. With ``flow="fold"``, entries outside go to the outer bins.
        """
        check_flow(flow)
        if any(names and not isinstance(names[0], str) for names in self.categories):
            raise InputError("an axis of integer categories has no edges to bin events by; give edges")
        flat: Integers | None = None
        for column, edges in zip(columns, self.edges, strict=True):
            bins = len(edges) - 1
            # The kernel gives −1 below the edges, `bins` above them and `bins + 1` for NaN.
            index = kernels.bin_index(np.ascontiguousarray(column, dtype=np.float64), edges)
            if flow == "fold":
                np.maximum(index, 0, out=index)
            index[index == bins] = bins - 1 if flow == "fold" else OVERFLOW
            index[index > bins] = NAN
            if flat is None:
                flat = index
            else:
                code = np.minimum(flat, index)
                flat = np.where(code < 0, code, flat * bins + index)
        assert flat is not None
        return flat

    def describe(self, flat_index: int) -> str:
        """Name a bin for people, as ``[10, 20)`` or ``[10, 20) × [0, 1)``."""
        position = np.unravel_index(flat_index, self.shape)
        return " × ".join(
            str(names[i]) if names and names[i] != "" else _interval(edges[i], edges[i + 1])
            for i, edges, names in zip(position, self.edges, self.categories, strict=True)
        )

    def require_same(self, other: Binning, what: str) -> None:
        """Raise an error that starts with `what` and shows both, unless only float32 rounding differs."""
        if other is self:
            return
        if self.shape != other.shape:
            raise InputError(f"{what}: the binnings differ: {self} against {other}")
        for mine, theirs in zip(self.edges, other.edges, strict=True):
            differs = ~same_edges(mine, theirs)
            if differs.any():
                i = int(differs.argmax())
                raise InputError(
                    f"{what}: the binnings differ: {self} against {other} "
                    f"(edge {i} is {mine[i]:.10g} against {theirs[i]:.10g})"
                )
        for my_names, their_names in zip(self.categories, other.categories, strict=True):
            if my_names and their_names and my_names != their_names:
                raise InputError(f"{what}: the bins' labels differ: {my_names} against {their_names}")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Binning):
            return NotImplemented
        return self.shape == other.shape and all(map(np.array_equal, self.edges, other.edges))

    def __hash__(self) -> int:
        return hash(self.shape)

    def __str__(self) -> str:
        return " × ".join(_show_edges(edges) for edges in self.edges)

    def __repr__(self) -> str:
        return f"<Binning: {self}>"


def same_edges(edges: Floats, others: Floats) -> NDArray[np.bool_]:
    """Tell, edge by edge, whether `others` differ from the increasing `edges` by float32 rounding at most."""
    finite = np.where(np.isfinite(edges), np.abs(edges), 0.0)
    widths = np.diff(edges)
    width = np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))
    rounding = float(np.finfo(np.float32).eps) * finite
    # The inner edges of a regular axis inherit the rounding of its ends, however near 0 they are.
    tolerance = np.maximum(rounding, np.minimum(rounding.max(), 1e-4 * width))
    with np.errstate(invalid="ignore"):
        same: NDArray[np.bool_] = np.abs(edges - others) <= np.minimum(tolerance, width / 4)
    same |= edges == others
    return same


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


def _axes(spec: Any, nested: bool = False) -> list[_Axis]:
    if isinstance(spec, Binning):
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
    _check_size([_regular_bins(part) if isinstance(part, Mapping) else 1 for part in spec])
    return [axis for part in spec for axis in _axes(part, nested=True)]


def _regular_bins(spec: Mapping[str, Any]) -> int:
    for key in spec:
        if key not in ("bins", "range"):
            raise unknown_name("key", key, ("bins", "range"), "a binning")
    if len(spec) != 2:
        raise InputError("a regular binning needs both keys: {bins: N, range: [low, high]}")
    bins = spec["bins"]
    if isinstance(bins, bool) or not isinstance(bins, Integral) or int(bins) < 1:
        raise InputError(f"a binning's `bins` must be a whole number above 0, not {bins!r:.60}")
    _check_size([int(bins)])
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
        return _Axis(axis.edges(), _title(axis.member("fTitle")), tuple(map(str, axis.labels() or ())))
    label = _title(getattr(axis, "label", ""))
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


def _title(given: object) -> str:
    """Give an axis's title, unless it is one that hist or uproot made up."""
    return "" if re.fullmatch(r"Axis \d+|[xyz]axis", str(given)) else str(given or "")


def _pyroot_axis(axis: Any) -> _Axis:
    bins = axis.GetNbins()
    if axis.IsVariableBinSize():
        edges = np.array([axis.GetXbins().At(i) for i in range(bins + 1)])
    else:
        edges = np.linspace(axis.GetXmin(), axis.GetXmax(), bins + 1)
    names = tuple(str(axis.GetBinLabel(i + 1)) for i in range(bins)) if axis.GetLabels() else ()
    return _Axis(edges, str(axis.GetTitle()), names)


def _check_size(shape: Sequence[int]) -> None:
    if not 1 <= len(shape) <= MOST_AXES:
        raise InputError(f"a binning needs between 1 and {MOST_AXES} axes, not {len(shape)}")
    if math.prod(shape) > MOST_BINS:
        raise InputError(f"a binning may have at most {MOST_BINS:,} bins, not {math.prod(shape):,}")


def _checked_edges(given: object) -> Floats:
    edges = as_floats(given, "the edges of a binning")
    if edges.ndim != 1 or len(edges) < 2:
        raise InputError(f"a binning needs a flat list of at least two edges, not {edges.tolist()!r:.60}")
    wrong = ~(edges[1:] > edges[:-1])
    if wrong.any():
        i = int(wrong.argmax())
        raise InputError(f"the edges of a binning must increase, but {edges[i + 1]:g} follows {edges[i]:g}")
    freeze(edges)
    return edges


def _interval(low: float, high: float) -> str:
    digits = next((n for n in range(6, 17) if f"{low:.{n}g}" != f"{high:.{n}g}"), 17)
    return f"[{low:.{digits}g}, {high:.{digits}g})"


def _show_edges(edges: Floats) -> str:
    shown = [f"{edge:g}" for edge in (edges if len(edges) <= 9 else [*edges[:4], *edges[-2:]])]
    if len(edges) > 9:
        shown.insert(4, "...")
    return f"{len(edges) - 1} bin{'s' * (len(edges) > 2)} [{', '.join(shown)}]"
