"""Histograms that are already open, added and rebinned into a dataset or into data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..model._arrays import Floats, Integers
from ..model.binning import Binning, check_flow, same_edges
from ..model.counts import histogram_counts
from ..model.dataset import Dataset, from_contents
from ..model.histogram import Contents, is_histogram
from ..model.report import Report

if TYPE_CHECKING:
    import hist

__all__ = ["data_hist", "histogram_counts_of", "histogram_data", "histogram_dataset", "is_histogram"]

# Each histogram comes with the name that messages call it by.
Parts = Sequence[tuple[str, object]]


def histogram_dataset(
    parts: Parts, *, binning: object = None, flow: str = "drop", scale: float = 1.0, exact: bool = False
) -> Dataset:
    """Add histograms of simulation. A `binning` made of their edges cuts them to a range and rebins them."""
    histograms, target = _prepare(parts, binning, flow)
    sumw, sumw2 = np.zeros(target.shape), np.zeros(target.shape)
    report = Report()
    unweighted = True
    for contents in histograms:
        rebin = _Rebinning(contents, target, flow)
        values, variances = contents.moments(flow=flow == "fold", exact=exact)
        unweighted &= variances is None
        sumw += rebin(values)
        sumw2 += rebin(values if variances is None else variances)
        report += rebin.left_out()
    return from_contents(sumw, None if unweighted else sumw2, target, scale, exact, report)


def histogram_counts_of(
    parts: Parts, *, binning: object = None, flow: str = "drop"
) -> tuple[Floats, Binning, Report]:
    """Add histograms of data, and give the counts, their binning and what lay outside it."""
    histograms, target = _prepare(parts, binning, flow)
    counts, report = np.zeros(target.shape), Report()
    for contents in histograms:
        rebin = _Rebinning(contents, target, flow)
        counts += rebin(histogram_counts(contents, flow=flow == "fold"))
        report += rebin.left_out()
    return counts, target, report


def histogram_data(parts: Parts, *, binning: object = None, flow: str = "drop") -> hist.Hist[Any]:
    """Add histograms of data into a `hist.Hist`."""
    counts, target, _ = histogram_counts_of(parts, binning=binning, flow=flow)
    return data_hist(counts, target)


def data_hist(counts: Floats, binning: Binning) -> hist.Hist[Any]:
    """Put counts in a `hist.Hist` that has exactly these edges."""
    import hist

    axes = []
    for edges, label, names in zip(binning.edges, binning.labels, binning.categories, strict=True):
        regular = np.isfinite(edges).all() and np.array_equal(
            edges, np.linspace(edges[0], edges[-1], len(edges))
        )
        axis: Any
        if names and len(set(names)) == len(names) and np.array_equal(edges, np.arange(len(edges))):
            kind: Any = hist.axis.StrCategory if isinstance(names[0], str) else hist.axis.IntCategory
            axis = kind(names, label=label)
        elif regular:
            axis = hist.axis.Regular(len(edges) - 1, edges[0], edges[-1], label=label)
        else:
            axis = hist.axis.Variable(edges, label=label)
        axes.append(axis)
    histogram: hist.Hist[Any] = hist.Hist(*axes)
    histogram.view()[...] = np.reshape(counts, binning.shape)
    return histogram


def _prepare(parts: Parts, binning: object, flow: str) -> tuple[list[Contents], Binning]:
    check_flow(flow)
    histograms = [Contents.of(histogram, name) for name, histogram in parts]
    if not histograms:
        raise InputError("no histogram was given")
    first = histograms[0]
    for other in histograms[1:]:
        # Histograms with other edges can still meet in a given binning, but labels cannot be matched up.
        if binning is None or (any(first.binning.categories) and any(other.binning.categories)):
            first.binning.require_same(other.binning, f"cannot add {first.name} and {other.name}")
    if binning is None:
        return histograms, first.binning
    target = Binning.of(binning, 1 if first.binning.ndim == 1 and isinstance(binning, tuple) else None)
    if target.shape == first.binning.shape and not any(target.categories):
        target = Binning(target.edges, target.labels, first.binning.categories)
    if target.ndim == first.binning.ndim and not any(target.labels):
        target = Binning(target.edges, first.binning.labels, target.categories)
    return histograms, target


class _Rebinning:
    """Sums the bins of one histogram into a binning whose edges are among its own."""

    def __init__(self, contents: Contents, target: Binning, flow: str) -> None:
        source = contents.binning
        problem = f"{contents.name} has {source}, which cannot be rebinned to {target}"
        if source.ndim != target.ndim:
            raise InputError(f"{problem}: the numbers of axes differ")
        self.cuts = [_positions(*pair, problem) for pair in zip(source.edges, target.edges, strict=True)]
        if source.shape == target.shape:
            source.require_same(target, contents.name)  # the bins' labels
        self.contents = contents
        self.fold = flow == "fold"

    def __call__(self, values: Floats) -> Floats:
        """Rebin an array, which has under- and overflow bins if they are to be folded in."""
        for axis, cuts in enumerate(self.cuts):
            if self.fold:
                values = np.add.reduceat(values, np.append(0, cuts[1:-1] + 1), axis)
            else:
                values = np.add.reduceat(values.take(np.arange(cuts[-1]), axis), cuts[:-1], axis)
        return values

    def left_out(self) -> Report:
        """Sum the contents outside the target. As for events, overflow on any axis makes overflow."""
        if self.fold:
            return Report()
        values = np.nan_to_num(self.contents.values.astype(np.float64), posinf=0.0, neginf=0.0)
        underflow = overflow = 0.0
        for axis, cuts in enumerate(self.cuts):
            values, above = np.split(values, [cuts[-1] + 1], axis)
            overflow += float(above.sum())
        for axis, cuts in enumerate(self.cuts):
            below, values = np.split(values, [cuts[0] + 1], axis)
            underflow += float(below.sum())
        return Report(underflow=underflow, overflow=overflow)


def _positions(edges: Floats, wanted: Floats, problem: str) -> Integers:
    """Find each of the `wanted` edges among `edges`."""
    above = np.searchsorted(edges, wanted).clip(1, len(edges) - 1)
    with np.errstate(invalid="ignore"):
        nearest: Integers = above - (
            (wanted - edges[above - 1] < edges[above] - wanted) | (wanted == edges[0])
        )
    moved = edges.copy()
    moved[nearest] = wanted
    wrong = ~same_edges(edges, moved)[nearest] | (moved[nearest] != wanted)
    if wrong.any():
        # Of two edges that are nearest to the same one, blame the one that is not it.
        missing = np.isin(nearest, nearest[wrong]) & (wanted != edges[nearest])
        raise InputError(f"{problem}: it has no edge at {wanted[missing.argmax()]:.10g}")
    return nearest
