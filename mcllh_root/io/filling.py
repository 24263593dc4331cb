"""Select, weight and bin the events of a chunk, and add up what several workers have filled."""

from __future__ import annotations

import mmap
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..expressions import Expression
from ..expressions.arithmetic import Array, numeric
from ..expressions.jagged import Column, align, either, event_of
from ..expressions.tokens import abbreviate
from ..histograms.binning import NAN, OVERFLOW, UNDERFLOW, Binning
from ..histograms.dataset import Dataset
from ..histograms.events import Events
from ..histograms.histogram import refuse_bins
from ..histograms.tally import Report
from ..kernels import kernels
from .chunks import Chunk, Quantity

_SMALLEST_MAPPING = 2**17
_ZERO_WEIGHT = min(NAN, OVERFLOW, UNDERFLOW) - 1
_CAUSES = {"nan": NAN, "underflow": UNDERFLOW, "overflow": OVERFLOW, "zero_weight": _ZERO_WEIGHT}


@dataclass(frozen=True)
class Fill:
    """What to make of each event. With no `weight`, every event has the weight `scale`."""

    variables: tuple[Quantity, ...]
    selections: tuple[Quantity, ...]
    weight: Quantity | None
    columns: dict[str, Quantity]
    binning: Binning
    flow: str
    scale: float
    keep_events: bool


@dataclass
class _Run:
    """The events of one chunk that have a bin."""

    bins: Array  # in the smallest type that holds them
    arrays: list[Array]  # the weights, and then the kept columns

    @classmethod
    def of(cls, index: Array, size: int, arrays: list[Array]) -> _Run:
        inside = index >= 0
        return cls(index.astype(np.min_scalar_type(size))[inside], [x[inside] for x in arrays])


def _own_pages(size: int) -> Array:
    """Make an array whose memory is taken page by page as it is written, and given back when it is dropped.

    NumPy's would be taken in huge pages and kept by the heap, which doubles the peak while runs are gathered.
    """
    if size < _SMALLEST_MAPPING:
        return np.empty(size)
    return np.frombuffer(mmap.mmap(-1, 8 * size, access=mmap.ACCESS_COPY))


def _move_off_the_heap(runs: list[_Run]) -> None:
    room = _own_pages(sum(len(array) for run in runs for array in run.arrays))
    for run in runs:
        for i, array in enumerate(run.arrays):
            run.arrays[i], room = room[: len(array)], room[len(array) :]
            run.arrays[i][:] = array


class Tally:
    """The sums of a fill so far and, if they are wanted, its events."""

    def __init__(self, size: int) -> None:
        self.count, self.sumw, self.sumw2, self.max_weight = np.zeros((4, size))
        self._counts: Counter[str] = Counter()
        self._runs: list[_Run] = []

    @property
    def report(self) -> Report:
        """What has become of the entries so far."""
        return Report(**self._counts)

    def fill(self, fill: Fill, chunk: Chunk, tree_weight: float) -> None:
        """Add the events of a chunk."""
        weighted = () if fill.weight is None else (fill.weight,)
        quantities = (*fill.variables, *weighted, *fill.columns.values())
        entries = _Entries(fill.selections, quantities, chunk)
        variables = [entries.take(i) for i in range(len(fill.variables))]
        scale = fill.scale * tree_weight
        weights = entries.take(len(variables)) if weighted else np.ones(entries.selected)
        with np.errstate(all="ignore"):
            weights = weights if scale == 1 else weights * scale
        finite = np.isfinite(weights)
        if not finite.all():
            first = int(finite.argmin())
            raise InputError(
                f"the weight {_describe(fill.weight)} is {weights[first]} in {entries.locate(first)}"
            )

        index = fill.binning.index(variables, fill.flow)
        self._counts.update(read=chunk.size, selected=entries.selected, missing=entries.missing)
        if len(weights) and weights.min() <= 0:
            index[weights == 0] = _ZERO_WEIGHT
            self._counts["negative"] += int(np.count_nonzero((weights < 0) & (index >= 0)))
        outside = index[index < 0]
        self._counts.update(
            {cause: int(np.count_nonzero(outside == code)) for cause, code in _CAUSES.items()}
        )
        kernels.accumulate(index, weights, self.count, self.sumw, self.sumw2, self.max_weight)
        if fill.keep_events:
            columns = [entries.take(i) for i in range(len(variables) + len(weighted), len(quantities))]
            self._runs.append(_Run.of(index, len(self.count), [weights, *columns]))

    def merge(self, other: Tally) -> None:
        """Add a tally of later events."""
        with np.errstate(all="ignore"):  # sums that overflow are refused at the end
            self.count += other.count
            self.sumw += other.sumw
            self.sumw2 += other.sumw2
        np.maximum(self.max_weight, other.max_weight, out=self.max_weight)
        self._counts.update(other._counts)
        _move_off_the_heap(other._runs)
        self._runs += other._runs

    def to_dataset(self, fill: Fill, exact: bool) -> Dataset:
        """Hand the sums and events over to a dataset."""
        shape = fill.binning.shape
        sumw, sumw2 = self.sumw.reshape(shape), self.sumw2.reshape(shape)
        refuse_bins(~np.isfinite(sumw2), sumw2, fill.binning, "the sum of squared weights must be finite")
        return Dataset(
            count=np.where((sumw > 0) & (sumw2 == 0), np.inf, self.count.reshape(shape)),  # squares underflow
            sumw=sumw,
            sumw2=sumw2,
            max_weight=self.max_weight.reshape(shape),
            events=self._gather(list(fill.columns)) if fill.keep_events else None,
            binning=fill.binning,
            exact=exact,
            report=self.report,
        )

    def _gather(self, names: list[str]) -> Events:
        """Sort the runs by bin, letting go of each as it is copied."""
        offsets = np.concatenate([[0], np.cumsum(self.count.astype(np.int64))])
        gathered = [_own_pages(int(offsets[-1])) for _ in range(1 + len(names))]
        places = [offsets[:-1].copy() for _ in gathered]
        self._runs.reverse()
        while self._runs:
            run = self._runs.pop()
            for target, array, place in zip(gathered, run.arrays, places, strict=True):
                kernels.distribute(run.bins.astype(np.int64), array, place, target)
        return Events(offsets, gathered[0], None, dict(zip(names, gathered[1:], strict=True)))


class _Entries:
    """The entries of a chunk that pass the selections and have all their indices: events, or objects."""

    def __init__(
        self, selections: tuple[Quantity, ...], quantities: tuple[Quantity, ...], chunk: Chunk
    ) -> None:
        self._chunk = chunk
        self._quantities = quantities
        results = [chunk.evaluate(quantity) for quantity in (*selections, *quantities)]
        try:
            columns = align(results, chunk)
        except InputError as error:
            lists = zip((*selections, *quantities), results, strict=True)
            names = " and ".join(_describe(quantity) for quantity, x in lists if getattr(x, "levels", ()))
            raise InputError(f"in {names}: {error}") from None
        cuts, self._columns = columns[: len(selections)], columns[len(selections) :]
        self._levels = columns[0].levels
        self._size = int(self._levels[-1][-1]) if self._levels else chunk.size

        failed = either(*(self._failed(*pair) for pair in zip(selections, cuts, strict=True)))
        missing = either(*(column.missing for column in columns))
        self.missing = self._count_missing(columns, results[: len(selections)], failed, missing)
        dropped = either(failed, missing)
        self._chosen = None if dropped is None else np.flatnonzero(~dropped)
        self.selected = self._size if self._chosen is None else len(self._chosen)

    def take(self, position: int) -> Array:
        """Give one of the quantities for the selected entries, in float64."""
        values = self._numbers(self._quantities[position], self._columns[position])
        return np.ascontiguousarray(values if self._chosen is None else values[self._chosen], np.float64)

    def locate(self, selected: int) -> str:
        """Say where one of the selected entries is."""
        entry = selected if self._chosen is None else int(self._chosen[selected])
        return self._chunk.locate(event_of(self._levels, entry))

    def _numbers(self, quantity: Quantity, column: Column) -> Array:
        try:
            values = numeric(column.values)
        except InputError as error:
            raise InputError(f"in {_describe(quantity)}: {error}") from None
        return values if values.ndim else np.full(self._size, values)

    def _failed(self, selection: Quantity, cut: Column) -> Array:
        """Mark the entries that a selection is known to reject."""
        values = self._numbers(selection, cut)
        known = values if cut.missing is None else values[~cut.missing]
        if values.dtype.kind != "b" and not np.all((known == 0) | (known == 1)):
            wrong = (values != 0) & (values != 1)
            first = int(np.argmax(wrong if cut.missing is None else wrong & ~cut.missing))
            raise InputError(
                f"the selection {_describe(selection)} is {values[first]:g} in "
                f"{self._chunk.locate(event_of(self._levels, first))}, but a selection is a cut, 0 or 1; "
                "put a factor in `weight`, or compare, as in (x) != 0"
            )
        failed: Array = ~values if values.dtype.kind == "b" else values == 0
        return failed if cut.missing is None else failed & ~cut.missing

    def _count_missing(
        self, columns: list[Column], cuts: list[Any], failed: Array | None, missing: Array | None
    ) -> int:
        """Count what a missing index dropped and no selection rejected. An event with no objects counts 1."""
        count = 0 if missing is None else np.count_nonzero(missing if failed is None else missing & ~failed)
        lost = either(*(column.lost for column in columns))
        if lost is not None:
            lost = lost & (np.diff(self._levels[0]) == 0)
            for cut in cuts:
                if isinstance(cut, Column) and not cut.levels:
                    lost &= either(np.asarray(cut.values) != 0, cut.missing)
            count += np.count_nonzero(lost)
        return int(count)


def _describe(quantity: Quantity | None) -> str:
    if isinstance(quantity, Expression):
        return abbreviate(quantity.text)
    return f"of the function {getattr(quantity, '__name__', type(quantity).__name__)}" if quantity else "1"
