"""Select, weight and bin the events of a chunk, and add up what several workers have filled."""

from __future__ import annotations

import mmap
from collections import Counter
from dataclasses import dataclass, replace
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
from .variations import Pairing, Placed, universe_yields, weights_in_place

_SMALLEST_MAPPING = 2**17
_CAUSES = {"nan": NAN, "underflow": UNDERFLOW, "overflow": OVERFLOW}


@dataclass(frozen=True)
class Fill:
    """What to make of each event. Its weight is the product of `weights` and `scale`."""

    variables: tuple[Quantity, ...]
    selections: tuple[Quantity, ...]
    weights: tuple[Quantity, ...]
    columns: dict[str, Quantity]
    binning: Binning
    flow: str
    scale: float
    keep_events: bool
    universes: Quantity | None = None


@dataclass
class _Run:
    """The events of one chunk that have a bin."""

    bins: Array  # in the smallest type that holds them
    arrays: list[Array]  # the weights, and then the kept columns

    @classmethod
    def of(cls, index: Array, inside: Array, size: int, arrays: list[Array]) -> _Run:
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
    """The sums of a fill so far and, if they are wanted, its events.

    Attributes
    ----------
    pairing
        Its noise against the nominal, if it is the last side of a shape on the same entries.
    universes
        A row of yields for each, once an entry has had a bin.
    """

    def __init__(self, size: int) -> None:
        self.count, self.sumw, self.sumw2, self.max_weight = np.zeros((4, size))
        self._counts: Counter[str] = Counter()
        self._runs: list[_Run] = []
        self._in_place: list[_Run] = []  # a variation's weights on the nominal's events
        self.pairing: Pairing | None = None
        self.universes: Array | None = None

    @property
    def report(self) -> Report:
        """What has become of the entries so far."""
        return Report(**self._counts)

    def fill(
        self, fill: Fill, chunk: Chunk, tree_weight: float, nominal: tuple[Fill, Placed] | None = None
    ) -> Placed:
        """Add the events of a chunk. `nominal` has been filled from the same branches of the same events."""
        quantities = (*fill.variables, *fill.weights, *fill.columns.values())
        entries = _Entries(fill.selections, quantities, chunk)
        axes, size = len(fill.variables), len(self.count)
        weights = entries.take(axes) if fill.weights else np.ones(entries.selected)
        scale = fill.scale * tree_weight
        with np.errstate(all="ignore"):
            for i in range(1, len(fill.weights)):
                weights = weights * entries.take(axes + i)
            weights = weights if scale == 1 else weights * scale
        finite = np.isfinite(weights)
        if not finite.all():
            first = int(finite.argmin())
            name = " times ".join(map(_describe, fill.weights or [None]))
            raise InputError(f"the weight {name} is {weights[first]} in {entries.locate(first)}")

        placed = entries.placed(weights)
        if nominal and nominal[0].variables == fill.variables and placed.has_choice_of(nominal[1]):
            placed.index = index = nominal[1].index
        else:
            placed.index = index = fill.binning.index([*map(entries.take, range(axes))], fill.flow)
        self._counts.update(read=chunk.size, selected=entries.selected, missing=entries.missing)
        outside = index < 0
        if len(weights) and weights.min() <= 0:
            self._counts["zero_weight"] += int(np.count_nonzero(weights == 0))
            self._counts["negative"] += int(np.count_nonzero((weights < 0) & ~outside))
            outside &= weights != 0
        codes = index[outside]
        self._counts.update({cause: int(np.count_nonzero(codes == code)) for cause, code in _CAUSES.items()})
        kernels.accumulate(index, weights, self.count, self.sumw, self.sumw2, self.max_weight)
        if fill.keep_events:
            self._keep(
                placed, entries, range(axes + len(fill.weights), len(quantities)), nominal and nominal[1]
            )
        if fill.universes is not None:
            factors = align([chunk.evaluate(fill.universes)], chunk)[0]
            self._add_universes(universe_yields(factors, placed, chunk, size, _describe(fill.universes)))
        return placed

    def _keep(self, placed: Placed, entries: _Entries, columns: range, nominal: Placed | None) -> None:
        size = len(self.count)
        if nominal is None:
            own = (placed.index >= 0) & (placed.weights != 0)
        else:
            weights, own = weights_in_place(nominal, placed)
            self._in_place.append(
                _Run.of(nominal.index, (nominal.index >= 0) & (nominal.weights != 0), size, [])
            )
            self._in_place[-1].arrays.append(weights)
        if own.any():
            self._runs.append(_Run.of(placed.index, own, size, [placed.weights, *map(entries.take, columns)]))

    def _add_universes(self, yields: Array | None) -> None:
        if self.universes is None or yields is None:
            self.universes = self.universes if yields is None else yields
        elif len(yields) != len(self.universes):
            raise InputError(f"some entries have {len(self.universes)} universes, and others {len(yields)}")
        else:
            self.universes += yields

    def merge(self, other: Tally) -> None:
        """Add a tally of later events."""
        with np.errstate(all="ignore"):  # sums that overflow are refused at the end
            self.count += other.count
            self.sumw += other.sumw
            self.sumw2 += other.sumw2
        np.maximum(self.max_weight, other.max_weight, out=self.max_weight)
        self._counts.update(other._counts)
        _move_off_the_heap(other._runs + other._in_place)
        self._runs += other._runs
        self._in_place += other._in_place
        self._add_universes(other.universes)
        if self.pairing is None:
            self.pairing = other.pairing
        elif other.pairing is not None:
            self.pairing.merge(other.pairing)

    def to_dataset(self, fill: Fill, exact: bool, nominal: Events | None = None) -> Dataset:
        """Hand the sums and events over to a dataset. A variation needs the events of its `nominal`."""
        shape = fill.binning.shape
        sumw, sumw2 = self.sumw.reshape(shape), self.sumw2.reshape(shape)
        refuse_bins(~np.isfinite(sumw2), sumw2, fill.binning, "the sum of squared weights must be finite")
        return Dataset(
            count=np.where((sumw > 0) & (sumw2 == 0), np.inf, self.count.reshape(shape)),  # squares underflow
            sumw=sumw,
            sumw2=sumw2,
            max_weight=self.max_weight.reshape(shape),
            events=self._events(list(fill.columns), nominal) if fill.keep_events else None,
            binning=fill.binning,
            exact=exact,
            report=self.report,
        )

    def _events(self, names: list[str], nominal: Events | None) -> Events:
        if nominal is None or not self._in_place:
            return _gathered(self._runs, self.count, names)
        lengths = np.diff(nominal.offsets)
        weights = _gathered(self._in_place, lengths, []).weights
        if not self._runs:
            return replace(nominal, weights=weights)
        size, arrays = len(lengths), [weights, *nominal.columns.values()]
        self._runs.insert(0, _Run.of(np.repeat(np.arange(size), lengths), weights != 0, size, arrays))
        return _gathered(self._runs, self.count, names)


def _gathered(runs: list[_Run], count: Array, names: list[str]) -> Events:
    """Sort the runs by bin, letting go of each as it is copied."""
    offsets = np.concatenate([[0], np.cumsum(count.astype(np.int64))])
    gathered = [_own_pages(int(offsets[-1])) for _ in range(1 + len(names))]
    places = [offsets[:-1].copy() for _ in gathered]
    runs.reverse()
    while runs:
        run = runs.pop()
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

    def placed(self, weights: Array) -> Placed:
        """Give the selected entries with their weights, and no bins yet."""
        return Placed(self._levels, self._size, self._chosen, np.empty(0, np.int64), weights)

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
