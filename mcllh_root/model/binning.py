"""Bin edges, and the rule that puts a value in a bin as ROOT does."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError, unknown_name
from ..kernels import kernels
from ._arrays import Floats, Integers, as_floats, freeze
from .axes import Categories, check_size, is_values_and_edges, read_axes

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
        The title of each axis, which may be empty.
    categories
        The names of the bins of each axis, or no names.
    """

    edges: tuple[Floats, ...]
    labels: tuple[str, ...] = ()
    categories: tuple[Categories, ...] = ()

    def __post_init__(self) -> None:
        check_size([max(np.size(edges) - 1, 1) for edges in self.edges])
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
            edges, labels, categories = zip(*read_axes(spec), strict=True)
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

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of bins along each axis."""
        return tuple(len(edges) - 1 for edges in self.edges)

    @cached_property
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
