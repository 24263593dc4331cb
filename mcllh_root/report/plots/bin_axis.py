"""How a row of bins is laid along a horizontal axis."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays import Floats
from ...histograms.axes import unit_of
from ...histograms.binning import Binning
from .canvas import framed, plain_logarithms
from .names import text, texts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NARROWEST = 0.01  # of the axis, for a bin to be seen
_MOST_NAMES = 80


@dataclass(frozen=True)
class BinAxis:
    """An axis of bins.

    Attributes
    ----------
    edges
        Where the bins are drawn.
    label, unit
        What the axis is called, safe to draw, and its unit alone.
    widths
        Of the bins in that unit, or None if they have none.
    scale, linear_below
        One of matplotlib's scales, and where ``"symlog"`` turns logarithmic.
    ticks, names
        Places and labels in place of matplotlib's own.
    """

    edges: Floats
    label: str
    unit: str = ""
    widths: Floats | None = None
    scale: str = "linear"
    linear_below: float = 0.0
    ticks: Sequence[float] | None = None
    names: Sequence[str] = ()

    @classmethod
    def numbered(cls, size: int) -> BinAxis:
        """Count bins that have no edges from 0, as messages do."""
        if size == 1:
            return cls(_unit_edges(1), "", ticks=())
        ticks = range(0, size, max(size // 8, 1)) if size < 20 else None
        return cls(_unit_edges(size), "Bin", ticks=ticks, names=[str(i) for i in ticks or ()])

    @classmethod
    def named(cls, names: Sequence[str], label: str) -> BinAxis:
        """Give each bin a name, which is safe to draw."""
        step = math.ceil(len(names) / _MOST_NAMES)
        return cls(_unit_edges(len(names)), label, ticks=range(0, len(names), step), names=names[::step])

    @classmethod
    def of(cls, binning: Binning, axis: int) -> BinAxis:
        """Lay out one axis of a binning, on the scale that shows all its bins."""
        edges, label = binning.edges[axis], text(axis_name(binning, axis), longest=70)
        size = len(edges) - 1
        if binning.categories[axis]:
            names = [bin_name(binning, axis, i) for i in range(size)]
            shown = texts(names, longest=24)
            return cls.named([shown[name] for name in names], label if binning.labels[axis] else "Category")
        unit, widths = text(binning.units[axis]), np.diff(edges)
        # Cards and workspaces have no edges, and call their axis so.
        if (size == 1 and not binning.labels[axis]) or (label == "bin" and (edges == range(size + 1)).all()):
            return cls.numbered(size)
        if np.isfinite(edges).all():
            visible = min(_NARROWEST, 0.25 / size)
            if edges[0] > 0 and _narrowest(np.log(edges)) > 2 * _narrowest(edges):
                if _narrowest(np.log(edges)) > visible:
                    return cls(edges, label, unit, widths, "log")
            elif _narrowest(edges) > visible:
                return cls(edges, label, unit, widths)
            # A tail from 0: linear up to a power of ten, which matplotlib draws as wide as a decade.
            turn = 10.0 ** math.floor(math.log10(10 * widths.min()))
            drawn = np.where(edges > turn, 1 + np.log10(np.maximum(edges / turn, 1)), edges / turn)
            if edges[0] >= 0 and _narrowest(drawn) > visible:
                return cls(edges, label, unit, widths, "symlog", turn)
        # No scale shows all bins, so they are drawn equally wide, and the ticks give their edges.
        places = np.unique(np.linspace(0, size, min(size, 7) + 1).round().astype(int))
        names = [f"{x:.4g}".replace("inf", "∞").replace("-", "−") for x in edges[places]]
        finite = widths if np.isfinite(widths).all() else None
        return cls(_unit_edges(size), label, unit, finite, ticks=list(places - 0.5), names=names)

    def called(self, label: str) -> BinAxis:
        """Give it another label, and any unit that ends that."""
        return replace(self, label=label, unit=unit_of(label) or self.unit)

    @property
    def slanted_height(self) -> float:
        """The inches that the names take if they are too many to stand side by side, or else 0."""
        longest = max(map(len, self.names), default=0)
        return 0.055 * longest if len(self.names) * (1 + longest) > 50 else 0.0

    @property
    def centres(self) -> Floats:
        """The middle of each bin, as it is drawn."""
        low, high = self.edges[:-1], self.edges[1:]
        if self.scale == "linear":
            return 0.5 * (low + high)
        return np.where(low >= self.linear_below, np.sqrt(low * high), 0.5 * (low + high))

    def apply(self, axes: Axes, *, upright: bool = False) -> None:
        """Set the scale, the range and the labels, along the vertical axis if `upright`."""
        from matplotlib.ticker import MaxNLocator

        axis, name = (axes.yaxis, "y") if upright else (axes.xaxis, "x")
        options = {"linthresh": self.linear_below, "linscale": 0.9} if self.scale == "symlog" else {}
        getattr(axes, f"set_{name}scale")(self.scale, **options)
        axes.set(**{f"{name}lim": (self.edges[0], self.edges[-1])})
        getattr(axes, f"set_{name}label")(self.label, loc="top" if upright else "right")
        framed(axes, minor=name * (self.ticks is None))
        if self.scale == "log":
            plain_logarithms(axis)
        elif self.scale == "symlog":
            steps = np.outer(
                10.0 ** np.arange(-1, np.log10(self.edges[-1] / self.linear_below)), range(1, 10)
            )
            marks = self.linear_below * np.append(0.0, steps)
            marks = marks[(marks >= self.edges[0]) & (marks <= self.edges[-1])]
            wanted = np.append([0, 0.5], steps[1:, [0, 2] if len(steps) <= 3 else [0]]) * self.linear_below
            named = marks[np.isclose(marks[:, np.newaxis], wanted, atol=0).any(axis=1)]
            axis.set_ticks(named, [f"{x:g}" for x in named])
            axis.set_ticks(marks, minor=True)
        elif self.ticks is not None:
            crowded = self.slanted_height and not upright
            slant: dict[str, Any] = {
                "rotation": 50,
                "ha": "right",
                "rotation_mode": "anchor",
                "fontsize": "small",
            }
            axis.set_ticks(list(self.ticks), self.names, **(slant if crowded else {}))
        else:
            axis.set_major_locator(
                MaxNLocator(7, steps=[1, 2, 5, 10], integer=self.edges[0] % 1 == 0.5 and self.edges[-1] > 5)
            )


def axis_name(binning: Binning, axis: int) -> str:
    """Give the label of an axis, or what stands in for a missing one."""
    return binning.labels[axis] or ("Observable" if binning.ndim == 1 else f"Observable {axis + 1}")


def bin_name(binning: Binning, axis: int, number: int) -> str:
    """Name one bin of an axis by its category, its edges, or the one whole number that it holds."""
    names, (low, high) = binning.categories[axis], binning.edges[axis][number : number + 2]
    if names and names[number] != "":
        return str(names[number])
    if high - low == 1 and low % 1 == 0.5:
        return f"{low + 0.5:g}"
    digits = next((n for n in range(3, 17) if f"{low:.{n}g}" != f"{high:.{n}g}"), 17)
    ends = (f"{x:.0f}" if 100 <= abs(x) < 1e6 and digits == 3 else f"{x:.{digits}g}" for x in (low, high))
    return " to ".join(ends).replace("-", "−")


def _unit_edges(size: int) -> Floats:
    return np.linspace(-0.5, size - 0.5, size + 1)


def _narrowest(edges: Floats) -> float:
    return float(np.diff(edges).min() / (edges[-1] - edges[0]))
