"""Bin edges, and the rule that puts a value in a bin as ROOT does."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Flags, Floats, Integers, as_floats, freeze
from ..errors import InputError, listing, unknown_name
from ..kernels import kernels
from .axes import Axis, check_size, is_values_and_edges, read_axes, unit_of
from .categories import Categories, differ, filled_in

# What `Binning.index` gives for an entry that lies in no bin.
UNDERFLOW, OVERFLOW, NAN = -1, -2, -3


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
        What plots call each axis, such as ``"mass [GeV]"``, or nothing. It plays no part in comparisons.
    categories
        For each axis, the label of each bin (empty where a bin has none), or no labels at all.
    circular
        Whether each axis wraps around, as an angle does.
    """

    edges: tuple[Floats, ...]
    labels: tuple[str, ...] = ()
    categories: tuple[Categories, ...] = ()
    circular: tuple[bool, ...] = ()

    def __post_init__(self) -> None:
        check_size([max(np.size(edges) - 1, 1) for edges in self.edges])
        object.__setattr__(self, "edges", tuple(_checked_edges(edges) for edges in self.edges))
        categories = [tuple(names) if set(names) - {""} else () for names in self.categories]
        labels = (self.labels,) if isinstance(self.labels, str) else self.labels
        fields = {"labels": (labels, ""), "categories": (categories, ()), "circular": (self.circular, False)}
        for name, (given, default) in fields.items():
            if len(given) not in (0, self.ndim):
                raise InputError(f"a binning's `{name}` needs one entry for each of its {self.ndim} axes")
            object.__setattr__(self, name, tuple(given) or (default,) * self.ndim)

    def __reduce__(self) -> tuple[type[Binning], tuple[object, ...]]:
        return Binning, (self.edges, self.labels, self.categories, self.circular)

    @classmethod
    def from_axes(cls, axes: Sequence[Axis]) -> Binning:
        """Make a binning from what `read_axes` gives."""
        check_size([1] * len(axes))
        edges, labels, categories, circular, _ = zip(*axes, strict=True)
        return cls(edges, labels, categories, circular)

    @classmethod
    def of(cls, spec: object, variables: int | None = None) -> Binning:
        """Make a binning from any of the forms in which users give one.

        Parameters
        ----------
        spec
            A list of edges, ``{"bins": N, "range": [low, high]}``, a `hist` axis or a histogram; or a
            list of these, one per variable. With ``"log": True`` the bins have equal ratios, not widths.
            ``"label"`` and ``"unit"`` name the axis in plots, and go with ``{"edges": [...]}`` too.
        variables
            The number of axes that the binning must have, if that is known.

        Returns
        -------
        Binning
            It is `spec` itself if that is a binning already.

        Examples
        --------
        >>> binning = Binning.of({"bins": 2, "range": [1, 100], "log": True, "label": "E", "unit": "TeV"})
        >>> binning, binning.labels, binning.units
        (<Binning: 2 bins [1, 10, 100]>, ('E [TeV]',), ('TeV',))
        """
        if variables == 1 and is_values_and_edges(spec):
            spec = spec[1:]  # type: ignore[index]
        binning = spec if isinstance(spec, Binning) else cls.from_axes(read_axes(spec))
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
    def units(self) -> tuple[str, ...]:
        """The unit of each axis, which ends its label in square brackets, or nothing."""
        return tuple(map(unit_of, self.labels))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of bins along each axis."""
        return tuple(len(edges) - 1 for edges in self.edges)

    @cached_property
    def size(self) -> int:
        """The number of bins in all."""
        return math.prod(self.shape)

    @cached_property
    def key(self) -> tuple[object, ...]:
        """What is equal, and quick to compare, for two binnings that differ in their `labels` at most."""
        return tuple(edges.tobytes() for edges in self.edges), self.categories, self.circular

    def is_categorical(self, axis: int) -> bool:
        """Tell an axis of categories from a numerical one.

        Parameters
        ----------
        axis
            Its position, from 0.

        Returns
        -------
        bool
            True if every bin has a label, and the edges only count the bins from 0.
        """
        names, edges = self.categories[axis], self.edges[axis]
        return bool(names) and "" not in names and np.array_equal(edges, np.arange(len(edges)))

    def completed(self, other: Binning) -> Binning:
        """Take the labels of axes and bins that this one lacks from a binning of the same bins."""
        if other is self or (other.labels == self.labels and other.categories == self.categories):
            return self
        labels = tuple(mine or theirs for mine, theirs in zip(self.labels, other.labels, strict=True))
        categories = tuple(map(filled_in, self.categories, other.categories))
        if (labels, categories) == (self.labels, self.categories):
            return self
        return replace(self, labels=labels, categories=categories)

    def wrapped(self, columns: Sequence[ArrayLike]) -> list[Floats]:
        """Give one float64 column per axis, with the finite values of circular axes moved into range."""
        arrays = [np.ascontiguousarray(column, dtype=np.float64) for column in columns]
        for axis in np.flatnonzero(self.circular):
            low, high = self.edges[axis][[0, -1]]
            arrays[axis] = values = arrays[axis].copy()
            outside = np.isfinite(values) & ((values < low) | (values >= high))
            # A value just below the range would otherwise round to its top edge.
            values[outside] = np.minimum(
                low + (values[outside] - low) % (high - low), np.nextafter(high, low)
            )
        return arrays

    def index(self, columns: Sequence[ArrayLike], flow: str = "drop") -> Integers:
        """Find the bin of each entry.

        Parameters
        ----------
        columns
            The entries' values, in one array per axis.
        flow
            With ``"fold"``, entries outside go to the outer bins, but for infinities on a circular axis,
            which has no outer bins.

        Returns
        -------
        ndarray
            Each entry's flat bin in C order, or `UNDERFLOW`, `OVERFLOW` or `NAN`, which are negative.

        Examples
        --------
        >>> Binning.of([0, 10, 50]).index([[10, 3, 50]]).tolist()
        [1, 0, -2]
        """
        check_flow(flow)
        if any(not isinstance(name, str) for names in self.categories for name in names):
            raise InputError("an axis of integer categories has no edges to bin events by; give edges")
        flat: Integers | None = None
        for column, edges, circular in zip(self.wrapped(columns), self.edges, self.circular, strict=True):
            bins, fold = len(edges) - 1, flow == "fold" and not circular
            # The kernel gives −1 below the edges, `bins` above them and `bins + 1` for NaN.
            index = kernels.bin_index(column, edges)
            if fold:
                np.maximum(index, 0, out=index)
            index[index == bins] = bins - 1 if fold else OVERFLOW
            index[index > bins] = NAN
            if flat is None:
                flat = index
            else:
                code = np.minimum(flat, index)
                flat = np.where(code < 0, code, flat * bins + index)
        assert flat is not None
        return flat

    def describe(self, flat_index: int) -> str:
        """Name a bin for people.

        Parameters
        ----------
        flat_index
            The bin's place in C order, from 0.

        Returns
        -------
        str
            Its label or its edges on each axis, as in ``[10, 20)`` or ``ee × [0, 1)``.
        """
        position = np.unravel_index(flat_index, self.shape)
        return " × ".join(
            str(names[i]) if names and names[i] != "" else _interval(edges[i], edges[i + 1])
            for i, edges, names in zip(position, self.edges, self.categories, strict=True)
        )

    def require_same(self, other: Binning, what: str) -> None:
        """Raise an error that starts with `what` and shows both, unless only float32 rounding differs."""
        if other is self or other.key == self.key:
            return
        if self.shape != other.shape:
            hint = select_hint(self, other) or select_hint(other, self)
            raise InputError(f"{what}: the binnings differ: {self} against {other}{hint}")
        for mine, theirs in zip(self.edges, other.edges, strict=True):
            differs = ~same_edges(mine, theirs)
            if differs.any():
                i = int(differs.argmax())
                raise InputError(
                    f"{what}: the binnings differ: {self} against {other} "
                    f"(edge {i} is {mine[i]:.10g} against {theirs[i]:.10g})"
                )
        for my_names, their_names in zip(self.categories, other.categories, strict=True):
            if differ(my_names, their_names):
                raise InputError(
                    f"{what}: the bins' labels differ: {_show(my_names)} against {_show(their_names)}"
                )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Binning):
            return NotImplemented
        return self.shape == other.shape and all(map(np.array_equal, self.edges, other.edges))

    def __hash__(self) -> int:
        return hash(self.shape)

    def __str__(self) -> str:
        return " × ".join(
            f"{len(names)} categories {_show(names)}" if self.is_categorical(axis) else _show_edges(edges)
            for axis, (edges, names) in enumerate(zip(self.edges, self.categories, strict=True))
        )

    def __repr__(self) -> str:
        return f"<Binning: {self}>"


def bin_label(binning: Binning | None, flat_index: int) -> str:
    """Name a bin as its binning does, or by its number if there is none."""
    return str(flat_index) if binning is None else binning.describe(flat_index)


def select_hint(binning: Binning, wanted: Binning) -> str:
    """End a message with the way to be rid of category axes, if there are more axes than `wanted`."""
    if binning.ndim > wanted.ndim and any(binning.categories):
        return "; to choose from an axis of categories by label, give `select`"
    return ""


def same_edges(edges: Floats, others: Floats) -> Flags:
    """Tell, edge by edge, whether `others` differ from the increasing `edges` by float32 rounding at most."""
    finite = np.where(np.isfinite(edges), np.abs(edges), 0.0)
    widths = np.diff(edges)
    width = np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))
    rounding = float(np.finfo(np.float32).eps) * finite
    # The inner edges of a regular axis inherit the rounding of its ends, however near 0 they are.
    tolerance = np.maximum(rounding, np.minimum(rounding.max(), 1e-4 * width))
    with np.errstate(invalid="ignore"):
        same: Flags = np.abs(edges - others) <= np.minimum(tolerance, width / 4)
    same |= edges == others
    return same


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


def _show(names: Categories) -> str:
    return f"({listing(map(repr, names))})"


def _show_edges(edges: Floats) -> str:
    shown = [f"{edge:g}" for edge in (edges if len(edges) <= 9 else [*edges[:4], *edges[-2:]])]
    if len(edges) > 9:
        shown.insert(4, "...")
    return f"{len(edges) - 1} bin{'s' * (len(edges) > 2)} [{', '.join(shown)}]"
