"""All of a region's terms in the flat arrays that a kernel takes, with the plan that runs on them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..kernels import kernels
from ._arrays import Floats
from .dataset import Dataset
from .methods import Method
from .priors import Cells
from .terms import CellTerms, EventTerms, Terms, Weights


class Reweighted(NamedTuple):
    """One dataset's weights and terms at the `point` of its own parameters."""

    point: list[float]
    weights: Weights
    mean: Floats
    scale: Floats


class Layout:
    """The nominal terms, one dataset (row) after another.

    The rows in `live` keep what it takes to make their terms anew. The others keep nothing more.
    """

    def __init__(
        self, counts: Floats, datasets: Sequence[Dataset], cells: Cells, method: Method, live: Collection[int]
    ) -> None:
        rows: list[Terms]
        self.offsets = None
        if method.needs_events:
            rows = [
                EventTerms(x, cells, row, method, merge=row not in live) for row, x in enumerate(datasets)
            ]
            sizes = [np.bincount(terms.cell_index(), minlength=counts.size) for terms in rows]
            self.offsets = np.cumsum(np.concatenate([[0], *sizes]))
        else:
            form = method._cell_form(cells)
            rows = [CellTerms(x, cells, row, method, form) for row, x in enumerate(datasets)]
        self.live = {row: rows[row] for row in sorted(live)}
        means, scales = zip(*(terms.arrays(Weights.of(terms.dataset)) for terms in rows), strict=True)
        stops = np.cumsum([len(mean) for mean in means]).tolist()
        self.spans = [slice(stop - len(mean), stop) for stop, mean in zip(stops, means, strict=True)]
        self.mean, self.scale = np.concatenate(means), np.concatenate(scales)
        extras = [terms.extra for terms in rows if terms.extra is not None]
        self.plan = kernels.Plan(
            method.family,
            counts.ravel(),
            len(rows),
            self.mean,
            self.scale,
            np.concatenate(extras) if extras else None,
            self.offsets,
            np.flatnonzero(cells.occupied_bins),
            method._constant(cells),
            method._kernel_options(),
        )

    def largest(self, row: int) -> float:
        """Give a dataset's largest mean or scale, and at least 1."""
        return float(max(x[self.spans[row]].max(initial=1.0) for x in (self.mean, self.scale)))

    def replaced(self, current: Mapping[int, Reweighted]) -> dict[str, Floats]:
        """Give the kernel's `mean` and `scale`, with these rows in place of the nominal ones."""
        mean, scale = self.mean.copy(), self.scale.copy()
        for row, terms in current.items():
            mean[self.spans[row]], scale[self.spans[row]] = terms.mean, terms.scale
        return {"mean": mean, "scale": scale}

    def new_slopes(self) -> dict[str, Floats]:
        """Give arrays for the kernel's slopes in each term. The shape of an event's term is fixed."""
        names = ("slope", "shape_slope") if self.offsets is None else ("slope",)
        return {name: np.zeros(len(self.mean)) for name in names}

    def weight_gradient(
        self, row: int, weights: Weights, slopes: Mapping[str, Floats], cell_factors: Floats
    ) -> Floats:
        """Give the derivative in each event's weight, which its cell's factor multiplies."""
        terms, span = self.live[row], self.spans[row]
        factor = cell_factors[terms.cell_index()]
        slope = factor * slopes["slope"][span]
        shape_slope = factor * slopes["shape_slope"][span] if self.offsets is None else slope
        return terms.weight_gradient(weights, slope, shape_slope)

    def cell_means(self, mean: Floats) -> Floats:
        """Sum the terms' means over each cell, with one row for each dataset."""
        if self.offsets is not None:
            sizes = np.diff(self.offsets)
            mean = np.bincount(np.repeat(np.arange(len(sizes)), sizes), mean, len(sizes)).astype(np.float64)
        return mean.reshape(len(self.spans), -1)
