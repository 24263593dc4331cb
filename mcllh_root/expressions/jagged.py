"""Evaluate expressions on events that hold lists of objects, with the rules of ``TTree::Draw``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Protocol

import numpy as np

from ..errors import InputError
from .arithmetic import Array, choose, numeric, real, truth
from .expression import Expression
from .operations import OPERATIONS
from .steps import Step

Levels = tuple[Array, ...]


@dataclass(frozen=True)
class Column:
    """The values of a quantity in a run of events: one in all, one an event, or one an object.

    `levels` holds the offsets of each level of lists, outermost first. `missing` marks the values that
    needed an index that is not there, and `lost` the events that lack a whole list for that reason.
    """

    values: Any
    levels: Levels = ()
    missing: Array | None = None
    lost: Array | None = None


class Elastic:
    """A quantity that takes the length of the lists beside it, as ``Iteration$`` and ``Alt$(list, 0)`` do."""

    def __init__(self, make: Callable[[Levels], Column]) -> None:
        self._make = make
        self._last: Column | None = None

    def stretch(self, levels: Levels) -> Column:
        """Give the values for these lists."""
        if self._last is None or self._last.levels is not levels:  # a shared subexpression is made once
            self._last = replace(self._make(levels), levels=levels)
        return self._last


class EventSource(Protocol):
    """A run of events for expressions to read."""

    size: int

    def column(self, name: str) -> Column:
        """Return a branch."""

    def position(self, name: str) -> Any:
        """Return ``Entry$`` or one of its kin."""

    def locate(self, event: int) -> str:
        """Say where an event is, for a message."""


def evaluate(expression: Expression, events: EventSource) -> Column | Elastic:
    """Evaluate an expression on every event. `align` turns results into plain arrays of one length."""

    def compute(step: Step, arguments: list[Column | Elastic]) -> Column | Elastic:
        if step.operation in OPERATIONS:
            return _apply(OPERATIONS[step.operation].function, arguments, events)
        if step.operation == "constant":
            return Column(step.value)
        if step.operation == "name":
            return events.column(step.value)
        if step.operation == "position":
            return _position(step.value, events)
        if step.operation == "index":
            return _index(align(arguments[:1], events)[0], arguments[1], step.value, events)
        if step.operation == ".size":
            return _size(align(arguments, events)[0])
        if step.operation == "Alt$":
            return _alternative(*arguments, events=events)
        return _reduce(step.operation, align(arguments, events), events)

    result: Column | Elastic = expression.run(compute, lambda last: last)
    return result


def align(quantities: Sequence[Column | Elastic], events: EventSource) -> list[Column]:
    """Spread quantities over the deepest lists among them. Constants stay single values."""
    levels = max((each.levels for each in quantities if isinstance(each, Column)), key=len, default=())
    try:
        with np.errstate(all="ignore"):
            columns = [each if isinstance(each, Column) else each.stretch(levels) for each in quantities]
    except RecursionError:
        raise InputError("too many operations follow Iteration$, Length$ or Alt$ of a list") from None
    return [_spread(column, levels, events) for column in columns]


def either(*masks: Array | None) -> Array | None:
    """Combine masks, of which None stands for all false."""
    present = [mask for mask in masks if mask is not None]
    return reduce(np.logical_or, present) if present else None


def event_offsets(levels: Levels, size: int) -> Array:
    """Return where each of `size` events starts among the innermost values."""
    return reduce(lambda outer, inner: inner[outer], levels) if levels else np.arange(size + 1)


def event_of(levels: Levels, entry: int) -> int:
    """Return the event to which one of the innermost values belongs."""
    for offsets in reversed(levels):
        entry = int(np.searchsorted(offsets, entry, "right")) - 1
    return entry


def _spread(column: Column, levels: Levels, events: EventSource) -> Column:
    if column.levels is levels:
        return column
    for depth, (own, other) in enumerate(zip(column.levels, levels, strict=False)):
        if own is not other and not np.array_equal(own, other):
            first = int(np.argmax(own != other)) - 1
            lengths = " and ".join(str(offsets[first + 1] - offsets[first]) for offsets in (other, own))
            place = events.locate(event_of(levels[:depth], first))
            raise InputError(
                f"lists of unequal lengths ({lengths}) meet in {place}; use an index, or Sum$, Max$ or Alt$"
            )
    if len(column.levels) == len(levels) or np.ndim(column.values) == 0:
        return replace(column, levels=levels)
    repeats = np.diff(event_offsets(levels[len(column.levels) :], 0))
    missing = None if column.missing is None else np.repeat(column.missing, repeats)
    lost = column.lost if column.levels else column.missing
    return Column(np.repeat(column.values, repeats), levels, missing, lost)


def _must_wait(arguments: Sequence[Column | Elastic]) -> bool:
    """Tell whether an argument needs the length of a list, and none of the others has one."""
    has_lists = any(isinstance(each, Column) and each.levels for each in arguments)
    return not has_lists and any(isinstance(each, Elastic) for each in arguments)


def _apply(
    function: Callable[..., Any], arguments: Sequence[Column | Elastic], events: EventSource
) -> Column | Elastic:
    if _must_wait(arguments):
        return Elastic(lambda levels: _applied(function, align([*arguments, Column(0, levels)], events)[:-1]))
    return _applied(function, align(arguments, events))


def _applied(function: Callable[..., Any], columns: list[Column]) -> Column:
    return Column(
        function(*(column.values for column in columns)),
        columns[0].levels if columns else (),
        either(*(column.missing for column in columns)),
        either(*(column.lost for column in columns)),
    )


def _position(name: str, events: EventSource) -> Column | Elastic:
    if name not in ("Iteration$", "Length$"):
        return Column(events.position(name))

    def stretch(levels: Levels) -> Column:
        offsets = event_offsets(levels, events.size)
        lengths = np.diff(offsets)
        if name == "Length$":
            return Column(np.repeat(lengths, lengths), levels)
        return Column(np.arange(offsets[-1]) - np.repeat(offsets[:-1], lengths), levels)

    return Elastic(stretch)


def _index(target: Column, index: Column | Elastic, dimension: int, events: EventSource) -> Column | Elastic:
    """Take one item from each list at `dimension`. Lists of indices give lists of items."""
    if dimension >= len(target.levels):
        raise InputError("it has more indices than the branch has dimensions")
    if isinstance(index, Elastic):
        if len(target.levels) > 1:
            raise InputError("Iteration$ can only be an index of a list of one dimension")
        stretch = index.stretch
        return Elastic(lambda levels: align([_index(target, stretch(levels), 0, events)], events)[0])
    if numeric(index.values).dtype.kind == "b":
        raise InputError("an index is a number, not a cut; for the objects that pass, use a selection")
    outer, offsets, inner = (
        target.levels[:dimension],
        target.levels[dimension],
        target.levels[dimension + 1 :],
    )
    starts, lengths, index = align(
        [Column(offsets[:-1], outer), Column(np.diff(offsets), outer), index], events
    )
    wanted = real(index.values)
    found = (wanted >= 0) & (wanted < lengths.values)
    if index.missing is not None:
        found &= ~index.missing
    places = (starts.values + np.where(found, wanted, 0).astype(np.int64))[found]
    lost = either(target.lost, index.lost)
    if not inner:
        values = np.zeros(len(found), np.asarray(target.values).dtype)
        values[found] = target.values[places]
        missing = ~found
        if target.missing is not None:
            missing[found] = target.missing[places]
        return Column(values, starts.levels, missing, lost if starts.levels else None)
    levels = list(starts.levels)
    lost = lost if levels else either(lost, ~found)
    for level in inner:  # an item that is not there becomes an empty list
        counts = np.zeros(len(found), np.int64)
        counts[found] = level[places + 1] - level[places]
        levels.append(np.concatenate([[0], np.cumsum(counts)]))
        shifts = level[places] - levels[-1][:-1][found]
        places = np.arange(levels[-1][-1]) + np.repeat(shifts, counts[found])
        found = np.ones(len(places), np.bool_)
    return Column(
        target.values[places], tuple(levels), None if target.missing is None else target.missing[places], lost
    )


def _size(lists: Column) -> Column:
    if not lists.levels:
        raise InputError("size() needs a list")
    return Column(np.diff(lists.levels[0]), missing=lists.lost)


def _alternative(*arguments: Column | Elastic, events: EventSource) -> Column | Elastic:
    """``Alt$``: the first argument, or the second where the first is missing or has run out."""
    primary, fallback = arguments
    if isinstance(primary, Column) and primary.levels:
        flattened = replace(primary, levels=(event_offsets(primary.levels, events.size),))
        primary = _index(flattened, _position("Iteration$", events), 0, events)

    def merge(*extra: Column) -> Column:
        first, second = align([primary, fallback, *extra], events)[:2]
        if first.missing is None:
            return first
        missing = None if second.missing is None else first.missing & second.missing
        return Column(choose(first.missing, second.values, first.values), first.levels, missing)

    if _must_wait([primary, fallback]):
        return Elastic(lambda levels: merge(Column(0, levels)))
    return merge()


def _reduce(operation: str, arguments: list[Column], events: EventSource) -> Column:
    """``Sum$`` and its kin. Missing values are left out, and an event with none left gives 0."""
    offsets = event_offsets(arguments[0].levels, events.size)
    left_out = either(*(column.missing for column in arguments), *(~truth(c.values) for c in arguments[1:]))
    kept = slice(None) if left_out is None else np.broadcast_to(~left_out, offsets[-1])
    values = np.broadcast_to(0.0 if operation == "Length$" else real(arguments[0].values), offsets[-1])[kept]
    if isinstance(kept, np.ndarray):
        offsets = np.concatenate([[0], np.cumsum(kept)])[offsets]
    lengths = np.diff(offsets)
    if operation == "Length$":
        return Column(lengths)
    if operation == "Sum$":  # bincount adds in order, as ROOT does
        owners = np.repeat(np.arange(events.size), lengths)
        return Column(real(np.bincount(owners, values, events.size)))
    result = np.zeros(events.size)
    extreme = np.maximum if operation.startswith("Max") else np.minimum
    result[lengths > 0] = extreme.reduceat(values, offsets[:-1][lengths > 0])
    return Column(result)
