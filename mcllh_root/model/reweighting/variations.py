"""The events of a sample's variations, as matrices on one list whose factors are worked out once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from ..._arrays import Floats, Integers
from ...histograms.dataset import Dataset
from ...histograms.events import Events
from ..description.modifiers import Shapes
from .algebra import Jets

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ROUNDING = 1e-13


class Variations:
    """How the events at each knot of some `shapes` differ from the `nominal` ones.

    A row is one of the shapes' yields. A variation that is an exact ratio to the nominal in each cell
    needs no events, and has none here.

    Attributes
    ----------
    nominal, others
        The nominal events, and any whose `columns` only variations have.
    rows
        Those that `changes` gives.
    without_events
        The numbers of the shapes that have a knot with yields alone.
    """

    def __init__(self, shapes: Shapes, nominal: Events, columns: Sequence[str]) -> None:
        self.nominal, self.without_events = nominal, list[int]()
        self._size, self._columns, self._weights = len(shapes.nominal), columns, _weights(nominal)
        self._sizes, self._filled = np.diff(nominal.offsets), shapes.nominal > 0
        same: dict[int, Floats] = {}
        moved: dict[int, Events] = {}
        mirrors: dict[int, int] = {}
        for number, start in enumerate(shapes.starts[:-1].tolist()):
            given = [x.events if x and self._has_columns(x) else None for x in shapes.events[number]]
            mirrored = shapes.noises[number].mirrored and given.count(None) == 1
            if not given or given.count(None) > mirrored:
                self.without_events.append(number)
            for knot, events in enumerate(given):
                if events is None and mirrored:
                    mirrors[start + knot] = start + 1 - knot
                elif events is not None and not self._has_nominal_entries(events):
                    moved[start + knot] = events
                elif events is not None and not self._is_ratio(events):
                    same[start + knot] = _weights(events)
        own = [*same, *moved]
        mirrors = {row: own.index(other) for row, other in mirrors.items() if other in own}
        self.rows, self._mirrored = [*own, *mirrors], [*mirrors.values()]
        self._same = np.empty((len(same), len(nominal)))
        for target, weights in zip(self._same, same.values(), strict=True):
            np.subtract(weights, self._weights, out=target)
        self._moved: csr_array | None = None
        self.others: Events | None = None
        if moved:
            self._moved, self.others = self._match([*moved.values()])

    @staticmethod
    def shared(shapes: Shapes, nominal: Events, columns: tuple[str, ...]) -> Variations:
        """Make one, unless one with these arguments exists, as it does under another method."""
        made = _MADE.setdefault(shapes, {})
        return made.get((nominal, columns)) or made.setdefault(
            (nominal, columns), Variations(shapes, nominal, columns)
        )

    def _has_columns(self, dataset: Dataset) -> bool:
        return dataset.events is not None and dataset.events.columns.keys() >= set(self._columns)

    def _has_nominal_entries(self, events: Events) -> bool:
        pairs = [(events.columns[name], self.nominal.columns[name]) for name in self._columns]
        pairs.append((events.offsets, self.nominal.offsets))  # type: ignore[arg-type]
        return all(a is b or np.array_equal(a, b) for a, b in pairs[::-1])

    def _is_ratio(self, events: Events) -> bool:
        """Tell whether each filled cell's weights change by one factor, and the others' not at all."""
        if events is self.nominal:
            return True
        weights, first = _weights(events), self.nominal.offsets[:-1][self._filled]
        factors = np.ones(self._size)
        factors[self._filled] = weights[first] / self._weights[first]
        misfit = weights / self._weights
        misfit -= np.repeat(factors, self._sizes)
        return bool(max(misfit.max(initial=0.0), -misfit.min(initial=0.0)) <= _ROUNDING)

    def _match(self, moved: Sequence[Events]) -> tuple[csr_array, Events | None]:
        """Find events again by their columns. Those that stay in their bin with their weight then cancel."""
        from scipy.sparse import csr_array, vstack

        parts, known = [self.nominal, *moved], len(self.nominal)
        columns = {name: np.concatenate([x.columns[name] for x in parts]) for name in self._columns}
        bins = np.concatenate([np.repeat(np.arange(self._size), np.diff(x.offsets)) for x in parts])
        first = _first_equal([*columns.values()], len(bins))
        new = known + np.flatnonzero(first[known:] == np.arange(known, len(bins)))
        new = new[np.argsort(bins[new], kind="stable")]
        place = np.arange(len(bins))
        place[new] = known + np.arange(len(new))
        places = np.split(place[first], np.cumsum([len(x) for x in parts[:-1]]))
        nominal, *varied = (
            csr_array((_weights(x), at, x.offsets), (self._size, known + len(new)), copy=True)
            for x, at in zip(parts, places, strict=True)
        )
        others = Events.sort(
            bins[new], np.ones(len(new)), self._size, {k: x[new] for k, x in columns.items()}
        )
        return vstack([each - nominal for each in varied], "csr"), others if len(new) else None

    def changes(self, factors: Floats, jets: Jets) -> Floats:
        """Give the jet of what each of the `rows` adds to each cell, from that of all events' `factors`."""
        found = np.zeros((jets.length, len(self.rows), self._size))
        same, own = len(self._same), len(self.rows) - len(self._mirrored)
        # One product for each order, so that the last bits do not depend on which were asked for.
        orders = [x for x in (slice(0, 1), jets.first, jets.second) if x.stop > x.start]
        offsets = self.nominal.offsets.tolist()
        for cell in np.flatnonzero(self._sizes).tolist() if same else ():
            events = slice(offsets[cell], offsets[cell + 1])
            weights = self._same[:, events].T
            for rows in orders:
                found[rows, :same, cell] = factors[rows, events] @ weights
        if self._moved is not None:
            for target, row in zip(found, factors, strict=True):
                target[same:own] = (self._moved @ row).reshape(-1, self._size)
        found[:, own:] = -found[:, self._mirrored]
        return found


_MADE: WeakKeyDictionary[Shapes, dict[tuple[Events, tuple[str, ...]], Variations]] = WeakKeyDictionary()


def _weights(events: Events) -> Floats:
    return events.weights if events.multiplicity is None else events.weights * events.multiplicity


def _first_equal(columns: Sequence[Floats], size: int) -> Integers:
    """Give for each entry an earlier or the same one with equal columns: nearly always the first such."""
    bits = [np.asarray(column, np.float64).view(np.uint64) for column in columns]
    key = np.zeros(size, np.uint64)
    for each in bits:
        key = (key ^ (key >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15) + each
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    first = first[group]
    for each in bits:  # two different events with one key stay apart
        first = np.where(each[first] == each, first, np.arange(size))
    return first
