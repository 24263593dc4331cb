"""What a variation's fill needs of the nominal's, entry by entry: its noise, shared events and universes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..expressions.arithmetic import Array, numeric
from ..expressions.jagged import Column, Levels, event_offsets
from ..histograms.dataset import Dataset
from ..kernels import kernels
from .chunks import Chunk


class Varied(NamedTuple):
    """A variation as it was read.

    Attributes
    ----------
    is_independent
        It is events, from files that the nominal does not use.
    noise
        If its sides have the nominal's entries, Σd² of their odd and their even part in each flat bin.
    """

    dataset: Dataset
    is_independent: bool = False
    noise: tuple[Array, Array] | None = None


@dataclass
class Placed:
    """Where a chunk's entries went: the bin (or a negative code) and weight of those that were `chosen`.

    `chosen` is None for all the `size` entries, which are events, or objects in the lists of `levels`.
    """

    levels: Levels
    size: int
    chosen: Array | None
    index: Array
    weights: Array

    def has_entries_of(self, other: Placed) -> bool:
        """Tell whether both count the same events, or the same objects."""
        return _same_lists(self.levels, other.levels)

    def has_choice_of(self, other: Placed) -> bool:
        """Tell whether both also selected the same ones."""
        if self.chosen is None or other.chosen is None:
            return len(self.weights) == len(other.weights) and self.has_entries_of(other)
        return np.array_equal(self.chosen, other.chosen) and self.has_entries_of(other)

    def everywhere(self) -> tuple[Array, Array]:
        """Give the bins and weights of all entries."""
        if self.chosen is None:
            return self.index, self.weights
        index, weights = np.full(self.size, -1), np.zeros(self.size)
        index[self.chosen], weights[self.chosen] = self.index, self.weights
        return index, weights


def _same_lists(levels: Levels, others: Levels) -> bool:
    return len(levels) == len(others) and all(map(np.array_equal, levels, others))


class Pairing:
    """In each bin, Σd² over entries, where d is what an entry adds to the odd or the even part."""

    def __init__(self, size: int) -> None:
        # Twice the odd and the even part in an entry's nominal bin, then in its first side's if that is
        # another, then both at once in its second side's. Each sum runs in the order of the entries.
        self._squares = np.zeros((5, size))
        self.holds = True  # until one side counts objects and another events

    def add(self, nominal: Placed, sides: list[Placed]) -> None:
        """Add a chunk's entries. One side stands for a mirrored shape."""
        if all(side.has_choice_of(nominal) for side in sides):
            fills = [(each.index, each.weights) for each in (nominal, *sides)]
        elif all(side.has_entries_of(nominal) for side in sides):
            fills = [each.everywhere() for each in (nominal, *sides)]
        else:
            self.holds = False
            return
        unused = np.zeros((3, self._squares.shape[1]))
        with np.errstate(all="ignore"):
            for row, bins, changes in _changes(*fills):
                kernels.accumulate(bins, changes, unused[0], unused[1], self._squares[row], unused[2])

    def merge(self, other: Pairing) -> None:
        """Add the sums of later entries."""
        self._squares += other._squares
        self.holds &= other.holds

    def variances(self, sides: int) -> tuple[Array, Array] | None:
        """Give those of the odd and the even part, if the entries could be paired."""
        odd, even = (self._squares[:2] + self._squares[2:4] + self._squares[4]) / sides**2
        return (odd, even) if self.holds else None


def _changes(nominal: tuple[Array, Array], *sides: tuple[Array, Array]) -> Iterator[tuple[int, Array, Array]]:
    """Give the rows of a `Pairing`, each with bins and changes, from the bins and weights of the entries."""
    home, weight = nominal
    at_home = [(weights if bins is home else weights * (bins == home)) - weight for bins, weights in sides]
    if len(sides) == 1:
        ((bins, weights),) = sides
        yield 0, home, at_home[0]
        if bins is not home:
            moved = np.flatnonzero(bins != home)
            yield 2, bins[moved], weights[moved]
        return
    yield 0, home, at_home[1] - at_home[0]
    yield 1, home, at_home[1] + at_home[0]
    (first, one), (second, other) = sides
    if first is not home:
        moved = np.flatnonzero(first != home)
        bins, weights = first[moved], one[moved]
        beside = other[moved] * (second[moved] == bins)
        yield 2, bins, beside - weights
        yield 3, bins, beside + weights
    if second is not home:
        moved = np.flatnonzero((second != home) & (second != first))
        yield 4, second[moved], other[moved]


def weights_in_place(nominal: Placed, varied: Placed) -> tuple[Array, Array]:
    """Give a variation's weights on the events that the nominal keeps, and flag its events elsewhere."""
    kept = (nominal.index >= 0) & (nominal.weights != 0)
    has_own = (varied.index >= 0) & (varied.weights != 0)
    if varied.has_choice_of(nominal):
        stays = kept & (varied.index == nominal.index)
        return np.where(stays, varied.weights, 0.0)[kept], has_own & ~stays
    if not varied.has_entries_of(nominal):
        return np.zeros(np.count_nonzero(kept)), has_own
    wide = [Placed(each.levels, each.size, None, *each.everywhere()) for each in (nominal, varied)]
    weights, elsewhere = weights_in_place(*wide)
    return weights, elsewhere if varied.chosen is None else elsewhere[varied.chosen]


def universe_yields(factors: Column, placed: Placed, chunk: Chunk, size: int, what: str) -> Array | None:
    """Give Σ w·f with a row for each universe, or None if no entry has a bin. `what` names the factors."""
    from scipy.sparse import csr_array

    outer = factors.levels[:-1]
    if not factors.levels or (outer and not _same_lists(outer, placed.levels)):
        raise InputError(f"{what} must give one list of factors for each entry that is binned")
    inside = np.flatnonzero((placed.index >= 0) & (placed.weights != 0))
    if not len(inside):
        return None
    entries = inside if placed.chosen is None else placed.chosen[inside]
    events = np.searchsorted(event_offsets(placed.levels, chunk.size), entries, "right") - 1
    lists, offsets = entries if outer else events, factors.levels[-1]
    lengths = np.diff(offsets)[lists]
    number = int(lengths.max())
    if not number or (lengths != number).any():
        short, full = (chunk.locate(events[i]) for i in (lengths.argmin(), lengths.argmax()))
        raise InputError(
            f"{what} has {lengths.min()} factors in {short}" + f", but {number} in {full}" * (number > 0)
        )
    values = numeric(factors.values)
    if factors.missing is not None:
        values = np.where(factors.missing, np.nan, values)
    rows = np.lib.stride_tricks.sliding_window_view(values, number)[offsets[lists]]
    weights = csr_array(
        (placed.weights[inside], (placed.index[inside], np.arange(len(rows)))), (size, len(rows))
    )
    yields: Array = weights @ rows
    if not np.isfinite(yields).all():
        for row, universe in np.argwhere(~np.isfinite(rows))[:1]:
            raise InputError(
                f"{what} is {rows[row, universe]} for universe {universe} in {chunk.locate(events[row])}"
            )
    return yields.T
