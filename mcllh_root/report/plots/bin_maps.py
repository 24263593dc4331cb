"""Room for numbers that belong to single bins and cannot be summed, such as pulls."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._arrays import Floats, Integers
from ...model.likelihood import Likelihood
from .bin_axis import BinAxis
from .canvas import framed, grid_of
from .panels import (
    Panel,
    flat_bins,
    kept_bins,
    region_axis,
    region_binnings,
    region_panels,
    region_titles,
    slice_names,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

_MOST_PANELS = 6
_MOST_MAPS = 18


class _Map(NamedTuple):
    """A plane of a region's bins. `bins` has their flat numbers, by `across` and `up`."""

    title: str
    across: BinAxis
    up: BinAxis
    bins: Integers


class BinFigure:
    """Lays out all bins of a likelihood, for `quantities` numbers each.

    A region of one variable gets a panel, and one of several gets maps. Many regions share one row.

    Attributes
    ----------
    width, height
        The inches that it needs.
    """

    def __init__(self, llh: Likelihood, quantities: int = 1) -> None:
        numbers, self._kept, self._borders = flat_bins(llh), kept_bins(llh), list[float]()
        self._cells: list[Panel | _Map] = []
        if len(numbers) <= _MOST_PANELS:
            for name, bins in numbers.items():
                self._cells += region_panels(llh, [name]) if bins.ndim == 1 else _maps(llh, name)
        if not 0 < len(self._cells) <= _MOST_MAPS:
            self._cells = [self._row(numbers)]
        rows, columns = grid_of(len(self._cells))
        below = max(x.axis.slanted_height if isinstance(x, Panel) else 1.1 * quantities for x in self._cells)
        self.width = 13.0 if self._borders else 4.3 * columns + 2.2
        self.height = (0.7 + 1.9 * quantities + below) * rows

    def _row(self, numbers: dict[str, Integers]) -> Panel:
        """Put all bins side by side. A region's width grows as the root of its bins, so that all show."""
        sizes = np.array([bins.size for bins in numbers.values()])
        borders = np.append(0.0, np.cumsum(np.sqrt(sizes)))
        edges = np.append(0.0, np.cumsum(np.repeat(1 / np.sqrt(sizes), sizes)))
        named = region_axis(list(numbers))
        middles = 0.5 * (borders[1:] + borders[:-1])[np.array(named.ticks)]
        self._borders = borders.tolist()
        axis = replace(named, edges=edges, ticks=middles.tolist())
        return Panel.of("", "", axis, list(np.arange(sizes.sum())[:, np.newaxis]), self._kept)

    def draw(
        self,
        figure: FigureBase,
        values: Sequence[Floats],
        labels: Sequence[str],
        ranges: Sequence[tuple[float, float]],
    ) -> Iterator[tuple[list[Axes], Panel]]:
        """Fill the maps with each quantity's flat `values`. Give the panels with their axes, to be filled."""
        (rows, columns), count = grid_of(len(self._cells)), len(values)
        grid = figure.add_gridspec(count * rows, columns)
        for i, cell in enumerate(self._cells):
            row, column = divmod(i, columns)
            stacked = [figure.add_subplot(grid[count * row + k, column]) for k in range(count)]
            stacked[0].set_title(cell.title, loc="left", fontsize="medium")
            for axes, numbers, label, (low, high) in zip(stacked, values, labels, ranges, strict=True):
                if isinstance(cell, _Map):
                    self._fill(axes, cell, numbers, label, low, high)
                    continue
                cell.axis.apply(framed(axes, minor="y"))
                axes.set(ylim=(low, high), ylabel=label)
                axes.vlines(self._borders[1:-1], low, high, "0.6", linewidth=0.5)
                if axes is not stacked[-1]:
                    axes.set_xlabel("")
                    axes.tick_params(which="both", labelbottom=False)
            if isinstance(cell, Panel):
                yield stacked, cell

    def _fill(self, axes: Axes, cell: _Map, values: Floats, label: str, low: float, high: float) -> None:
        shown, reach = np.where(self._kept, values, math.nan)[cell.bins].T, max(-low, high)
        colours = {"cmap": "RdBu_r", "vmin": -reach} if low < 0 else {"cmap": "Reds", "vmin": 0.0}
        mesh = axes.pcolormesh(cell.across.edges, cell.up.edges, shown, vmax=reach, **colours)  # type: ignore[arg-type]
        axes.set_facecolor("0.75")
        axes.figure.colorbar(mesh, ax=axes, label=label)
        cell.across.apply(axes)
        cell.up.apply(axes, upright=True)


def _maps(llh: Likelihood, name: str) -> list[_Map]:
    """Give a map of the two longest axes for each bin of the others."""
    bins, binning, title = flat_bins(llh)[name], region_binnings(llh)[name], region_titles(llh)[name]
    across, up = sorted(np.argsort([-size for size in bins.shape], kind="stable")[:2].tolist())
    others = [axis for axis in range(bins.ndim) if axis not in (across, up)]
    planes, sides = (
        bins.transpose(*others, across, up),
        (BinAxis.of(binning, across), BinAxis.of(binning, up)),
    )
    return [
        _Map("\n".join(filter(None, [title, *slice_names(binning, others, place)])), *sides, planes[place])
        for place in np.ndindex(*planes.shape[:-2])
    ]
