"""Where the bins of one binning go in another: by their edges, unless their labels say otherwise."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Floats, Integers
from ..errors import InputError, listing, warn
from .axes import Axis, read_axes
from .binning import OVERFLOW, UNDERFLOW, Binning, same_edges, select_hint
from .categories import agree, members, places
from .histogram import Contents, refuse_bins
from .tally import Report

# Where an unlabelled bin goes if its neighbours are moved by label, and take its place.
_NOWHERE = -3
_NOTHING_LEFT_OUT = Report(underflow=0.0, overflow=0.0)


class BinMap:
    """Sums a histogram's cells into the bins of a `target`. `name` is what errors call the histogram."""

    def __init__(self, source: Binning, target: Binning, flow: str, name: str) -> None:
        problem = rebinning_problem(name, source, target)
        self._shape, self._fold = target.shape, flow == "fold"
        self._absent: list[str] = []
        flat = np.zeros((), dtype=np.int64)
        for i, (axis, wanted) in enumerate(zip(read_axes(source), read_axes(target), strict=True)):
            to, by_label = _by_position_or_label(axis, wanted, problem)
            if by_label:
                known = places(axis.categories)
                self._absent += [label for label in places(wanted.categories) if label not in known]
            to = np.concatenate([[UNDERFLOW], to, [OVERFLOW]])
            # Categories have no neighbours, and the overflow of a circle holds only what is not finite.
            if self._fold and not (by_label or source.is_categorical(i) or wanted.circular):
                folded = to[1:-1] if axis.circular else to
                folded[folded == UNDERFLOW] = 0
                folded[folded == OVERFLOW] = target.shape[i] - 1
            code = np.minimum(flat[..., None], to)  # as for events, overflow on any axis makes overflow
            flat = np.where(code < 0, code, flat[..., None] * target.shape[i] + to)
        self._flat = flat
        self._outside = [np.flatnonzero(flat == code) for code in (UNDERFLOW, OVERFLOW, _NOWHERE)]
        used = self.destinations(self._fold).ravel()
        self._is_identity = np.array_equal(used, np.arange(target.size))
        self._inside = np.flatnonzero(used >= 0)
        self._bins = used[self._inside]

    def destinations(self, flow: bool) -> Integers:
        """Give each cell's flat bin, or a negative code, with or without the under- and overflow cells."""
        return self._flat if flow else self._flat[(slice(1, -1),) * self._flat.ndim]

    def __call__(self, values: NDArray[Any]) -> Floats:
        """Sum an array, which has under- and overflow cells if they are to be folded in."""
        if self._is_identity:
            return np.ascontiguousarray(values, dtype=np.float64).reshape(self._shape)
        sums = np.bincount(self._bins, values.take(self._inside), math.prod(self._shape))
        return sums.astype(np.float64, copy=False).reshape(self._shape)

    def left_out(self, histogram: Contents) -> Report:
        """Sum the finite contents outside the target. Refuse contents that belong in no known place."""
        values = histogram.values
        below, above, nowhere = self._outside
        if len(nowhere):
            why = f"{histogram.name} must be matched by label, but not all its filled bins have one"
            refuse_bins((self._flat == _NOWHERE) & (values != 0), values, histogram.binning, why)
        underflow, overflow = _finite_sum(values, below), _finite_sum(values, above)
        if not (underflow or overflow):
            return _NOTHING_LEFT_OUT
        if self._fold:
            warn(
                f"{histogram.name} has {underflow + overflow:.6g} outside the bins of a category or circular "
                "axis, which has no outer bin to fold it into; it is left out"
            )
        return Report(underflow=underflow, overflow=overflow)

    def warn_of_absent_labels(self, what: str) -> None:
        """Say which of the target's categories stay empty because the source does not have them."""
        if self._absent:
            warn(f"{what}: no bin is labelled {listing(map(repr, self._absent))}, so that counts as empty")


def _finite_sum(values: NDArray[Any], cells: Integers) -> float:
    return float(sum(filter(math.isfinite, values.take(cells).tolist())))


def rebinning_problem(name: str, source: Binning, target: Binning) -> str:
    """Refuse another number of axes. Otherwise give the start of any other error."""
    problem = f"{name} has {source}, which cannot be rebinned to {target}"
    if source.ndim != target.ndim:
        raise InputError(f"{problem}: the numbers of axes differ{select_hint(source, target)}")
    return problem


def edge_positions(edges: Floats, wanted: Floats, problem: str) -> Integers:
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


def _by_position_or_label(axis: Axis, wanted: Axis, problem: str) -> tuple[Integers, bool]:
    """Give the destination of each bin of one axis, and whether the labels decided it."""
    bins = len(axis.edges) - 1
    labelled = bool(axis.categories and wanted.categories)
    try:
        cuts = edge_positions(axis.edges, wanted.edges, problem)
    except InputError:
        if not (labelled and _only_count_bins(axis.edges, wanted.edges)):
            raise
        return _by_label(axis, wanted, np.full(bins, _NOWHERE), problem), True
    to = np.searchsorted(cuts, np.arange(bins), "right") - 1
    to[to == len(cuts) - 1] = OVERFLOW
    if not labelled or agree(axis.categories, wanted.categories, to.tolist()):
        return to, False
    return _by_label(axis, wanted, to, problem), True


def _only_count_bins(edges: Floats, others: Floats) -> bool:
    """Tell whether two labelled axes differ only as those do that grow by a bin for each new label."""
    width = edges[1] - edges[0]
    if not np.isfinite(width) or not np.allclose(np.append(np.diff(edges), np.diff(others)), width, 1e-6, 0):
        return False
    return bool(width == 1 or edges[0] == others[0])


def _by_label(axis: Axis, wanted: Axis, by_position: Integers, problem: str) -> Integers:
    own, known = places(axis.categories), places(wanted.categories)
    if not own.keys() & known.keys():
        raise InputError(
            f"{problem}: the bins' labels differ: {listing(map(repr, own))} "
            f"against {listing(map(repr, known))}"
        )
    to = by_position.copy()
    for i, label in enumerate(axis.categories):
        if label == "":
            to[i] = to[i] if to[i] >= 0 and wanted.categories[to[i]] == "" else _NOWHERE
            continue
        found = {place for name in members(label) for place in known.get(name, [OVERFLOW])}
        if len(found) > 1 or any(len(own[name]) > 1 for name in members(label)):
            raise InputError(f"{problem}: the label {label!r} does not stand for one bin in each")
        to[i] = found.pop()
    return to
