"""Between arrays of NumPy, awkward and data frames, and the columns that expressions work on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, unknown_name
from ..expressions.arithmetic import Array
from ..expressions.jagged import Column
from ..expressions.vectors import COORDINATES


def to_column(array: Any, members: Sequence[str] = (), name: str = "") -> Column:
    """Convert an array with one item per event, after going down to the `members` of its objects."""
    if hasattr(array, "to_numpy") and not hasattr(array, "layout"):  # a column of a data frame
        array = np.asarray(array)
    if type(array) is np.ndarray and array.dtype.kind != "O" and not (members or array.dtype.names):
        sizes = np.cumprod(array.shape)
        levels = tuple(
            np.arange(size + 1) * length for size, length in zip(sizes, array.shape[1:], strict=False)
        )
        return Column(array.astype(str).ravel() if array.dtype.kind in "ST" else array.ravel(), levels)

    import awkward as ak

    is_objects = isinstance(array, np.ndarray) and array.dtype.kind == "O"
    array = ak.from_iter(array) if is_objects else ak.Array(array)
    for member in members:
        if member not in array.fields:
            raise unknown_name("member", member, array.fields, repr(name))
        array = array[member]
    return _from_awkward(array)


def object_column(members: Sequence[tuple[str, Column]]) -> Column:
    """Join the members of objects. Only a vector's coordinates are kept: others are read by their names."""
    layout = members[0][1]
    found = [(name, column.values) for name, column in members if name in COORDINATES]
    found += [
        (name, c.values[name])
        for _, c in members
        for name in c.values.dtype.names or ()
        if name in COORDINATES
    ]
    coordinates = dict(found)
    if len(coordinates) < len(found):
        coordinates = {}  # several vectors in one object
    if any(np.shape(values) != np.shape(layout.values) for values in coordinates.values()):
        coordinates = {}
    values = np.zeros(len(layout.values), [(name, np.float64) for name in coordinates or ["unread"]])
    for name, coordinate in coordinates.items():
        values[name] = coordinate
    return Column(values, layout.levels, layout.missing, layout.lost)


def slice_column(column: Column, start: int, stop: int) -> Column:
    """Take a range of events, without copying the values."""
    lost = None if column.lost is None else column.lost[start:stop]
    levels = []
    for offsets in column.levels:
        offsets = offsets[start : stop + 1]
        start, stop = offsets[0], offsets[-1]
        levels.append(offsets - start)
    missing = None if column.missing is None else column.missing[start:stop]
    return Column(column.values[start:stop], tuple(levels), missing, lost)


def to_array(column: Column) -> Any:
    """Give a column to a user's function: NumPy if it is flat, otherwise awkward, and in 64 bits."""
    values = np.asarray(column.values)
    if values.dtype.kind in "fiu" and values.dtype.itemsize < 8:
        values = values.astype(np.float64 if values.dtype.kind == "f" else np.int64)
    else:
        values = values.copy()  # the function may change it, and others read it after
    if not column.levels and column.missing is None:
        return values

    import awkward as ak

    array = ak.Array(values) if column.missing is None else ak.mask(values, ~column.missing)
    for offsets in reversed(column.levels):
        array = ak.Array(ak.contents.ListOffsetArray(ak.index.Index64(offsets), array.layout))
    return array


def _from_awkward(array: Any) -> Column:
    import awkward as ak

    levels: list[Array] = []
    lost = None
    while array.ndim > 1:
        if not levels and array.layout.is_option:
            lost = ak.to_numpy(ak.is_none(array))
        lengths = ak.to_numpy(ak.fill_none(ak.num(array, axis=1), 0))
        levels.append(np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)]))
        array = ak.flatten(array, axis=1)
    missing = ak.to_numpy(ak.is_none(array)) if array.layout.is_option else None
    if missing is not None:
        array = ak.drop_none(array, axis=0)
    if array.fields:
        members = [(name, Column(values)) for name, values in _coordinates(array)]
        values = object_column(members or [("", Column(np.zeros(len(array))))]).values
    elif array.layout.is_union:
        raise InputError(f"values of the mixed type {array.type.content} cannot be used")
    else:
        values = to_column(np.asarray(ak.to_numpy(array))).values
    if missing is not None:
        present, values = values, np.zeros(len(missing), values.dtype)
        values[~missing] = present
    return Column(values, tuple(levels), missing, lost)


def _coordinates(records: Any) -> Iterator[tuple[str, Array]]:
    for name in records.fields:
        member = records[name]
        if member.ndim == 1 and member.fields:
            yield from _coordinates(member)
        elif member.ndim == 1 and name in COORDINATES:
            yield name, np.ma.filled(member.to_numpy().astype(np.float64), np.nan)
