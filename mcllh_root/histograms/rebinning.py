"""Add histograms, cut them to a range and rebin them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .._arrays import Floats
from ..errors import InputError
from .axes import Axis, read_axes
from .bin_map import BinMap, edge_positions, rebinning_problem
from .binning import Binning, check_flow
from .categories import differ, filled_in, joined, members, places
from .counts import RawData, is_possible
from .histogram import Contents
from .tally import Report


class Rebinner:
    """Adds histograms in their own bins, or in a `binning` made of their edges and categories.

    It remembers how to get from one binning to another, so one should serve all that is read together.
    """

    def __init__(self) -> None:
        self._maps: dict[tuple[object, ...], BinMap] = {}
        self._targets: dict[tuple[object, ...], Binning] = {}

    def simulation(
        self, parts: Sequence[Contents], binning: object, flow: str, exact: bool
    ) -> tuple[Floats, Floats | None, Binning, Report]:
        """Give Σw and Σw² (None if all are counts of events), their binning and what lay outside it."""
        target = self._target(parts, binning, flow)
        sums, squares, reports = [], [], []
        unweighted = True
        for part in parts:
            bin_map = self._map(part.binning, target, flow, part.name)
            values, variances = part.moments(flow=flow == "fold", exact=exact)
            unweighted &= variances is None
            sums.append(bin_map(values))
            squares.append(sums[-1] if variances is None else bin_map(variances))
            reports.append(bin_map.left_out(part))
        sumw2 = None if unweighted else sum(squares[1:], squares[0])
        return sum(sums[1:], sums[0]), sumw2, target, sum(reports[1:], reports[0])

    def data(self, parts: Sequence[Contents], binning: object, flow: str) -> tuple[Floats, Binning, Report]:
        """Give counts, their binning and what lay outside it.

        Only the likelihood knows which bins are masked. So a bin that is made of any cells that are
        negative or not finite gets the sum of those alone, which the likelihood will refuse or leave out.
        """
        target = self._target(parts, binning, flow)
        counts, impossible, report = np.zeros(target.shape), np.zeros(target.shape), Report()
        for part in parts:
            bin_map = self._map(part.binning, target, flow, part.name)
            part.warn_as_data(flow == "fold")
            raw = RawData(*part.stored(flow == "fold"), part.binning, part.name)
            possible = is_possible(raw.values)
            counts += bin_map(raw.counts(possible & (bin_map.destinations(flow == "fold") >= 0)))
            with np.errstate(invalid="ignore"):
                impossible += bin_map(np.where(possible, 0, raw.values))
            report += bin_map.left_out(part)
        return np.where(impossible == 0, counts, impossible), target, report

    def _map(self, source: Binning, target: Binning, flow: str, name: str) -> BinMap:
        key = source.key, target.key, flow
        if key not in self._maps:
            self._maps[key] = BinMap(source, target, flow, name)
        return self._maps[key]

    def _target(self, parts: Sequence[Contents], binning: object, flow: str) -> Binning:
        check_flow(flow)
        first = parts[0]
        common = _common(parts, same_edges=binning is None) if len(parts) > 1 else first.binning
        if binning is None:
            return common
        given = Binning.of(binning, 1 if common.ndim == 1 and isinstance(binning, tuple) else None)
        key = common.key, common.labels, given.key, given.labels
        if key not in self._targets:
            problem = rebinning_problem(first.name, common, given)
            pairs = zip(read_axes(given), read_axes(common), strict=True)
            self._targets[key] = Binning.from_axes([_inherit(*pair, problem) for pair in pairs])
        target = self._targets[key]
        self._map(common, target, flow, first.name).warn_of_absent_labels(first.name)
        return target


def _inherit(wanted: Axis, source: Axis, problem: str) -> Axis:
    """Give an axis what the histogram knows of it: its title, its bins' labels, and whether it wraps."""
    wanted = wanted._replace(label=wanted.label or source.label)
    if not wanted.categories:
        cuts = edge_positions(source.edges, wanted.edges, problem).tolist()
        if source.categories:
            wanted = wanted._replace(
                categories=tuple(joined(source.categories[a:b]) for a, b in pairwise(cuts))
            )
        if source.circular and cuts[-1] - cuts[0] == len(source.edges) - 1:
            wanted = wanted._replace(circular=True)
    return wanted


def _common(parts: Sequence[Contents], same_edges: bool) -> Binning:
    """Give the first histogram's binning, with the categories of all, as ROOT's TH1::Merge does."""
    first = parts[0]
    axes = read_axes(first.binning)
    for part in parts[1:]:
        if part.binning.key == first.binning.key:
            continue
        what = f"cannot add {first.name} and {part.name}"
        others = read_axes(part.binning)
        if len(others) != len(axes):
            first.binning.require_same(part.binning, what)
        for i, (axis, other) in enumerate(zip(axes, others, strict=True)):
            if differ(axis.categories, other.categories):
                _refuse_unlabelled(parts, i, axis, other, what)
                axes[i] = others[i] = _extended(axis, other)
            elif len(axis.edges) == len(other.edges):
                axes[i] = axis._replace(categories=filled_in(axis.categories, other.categories))
        if same_edges:  # histograms with other edges can still meet in a given binning
            Binning.from_axes(axes).require_same(Binning.from_axes(others), what)
    return Binning.from_axes(axes)


def _extended(axis: Axis, other: Axis) -> Axis:
    """Give new categories the unlabelled bins, and then bins of their own."""
    known = places(axis.categories)
    new = iter([label for label in other.categories if not known.keys() >= set(members(label))])
    categories = (*[next(new, "") if label == "" else label for label in axis.categories], *new)
    more = np.arange(1, len(categories) - len(axis.categories) + 1) * (axis.edges[-1] - axis.edges[-2])
    return axis._replace(edges=np.append(axis.edges, axis.edges[-1] + more), categories=categories)


def _refuse_unlabelled(parts: Sequence[Contents], i: int, axis: Axis, other: Axis, what: str) -> None:
    """Refuse contents without a label if there is doubt where they belong, now that bins move by label."""
    gains_labels = not places(axis.categories).keys() >= places(other.categories).keys()
    for part in parts:
        labels = part.binning.categories[i] if i < part.binning.ndim else ()
        blank = [place for place, label in enumerate(labels) if label == ""]
        if not labels or (gains_labels and part.values[part.inner].take(blank, i).any()):
            raise InputError(f"{what}: the bins' labels differ, and {part.name} has filled bins without one")
