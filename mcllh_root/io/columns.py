"""Between arrays of NumPy, awkward and data frames, and the columns that expressions work on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, unknown_name
from ..expressions.arithmetic import UNTYPED, Array
from ..expressions.jagged import Column
from ..expressions.vectors import COORDINATES


def to_column(array: Any, members: Sequence[str] = (), name: str = "") -> Column:
    """Convert an array with one item per event, after going down to the `members` of its objects."""
    if hasattr(array, "to_numpy") and not hasattr(array, "layout"):
        array = _from_frame(array)
    if type(array) is np.ndarray and array.dtype.kind != "O" and not (members or array.dtype.names):
        sizes = np.cumprod(array.shape)
        levels = tuple(
            np.arange(size + 1) * length for size, length in zip(sizes, array.shape[1:], strict=False)
        )
        return Column(_as_text(array.ravel()), levels)

    import awkward as ak

    is_objects = isinstance(array, np.ndarray) and array.dtype.kind == "O"
    array = ak.from_iter(_with_none(array)) if is_objects else ak.Array(array)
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


def take_column(column: Column, events: Array, found: Array) -> Column:
    """Take events in any order. `events` has one for each that is `found`, and the others are missing."""
    lost = ~found
    if column.lost is not None:
        lost[found] = column.lost[events]
    levels, chosen = [], events
    for offsets in column.levels:
        starts = offsets[chosen]
        lengths = offsets[chosen + 1] - starts
        ends = np.cumsum(lengths, dtype=np.int64)
        levels.append(np.concatenate([[0], ends]))
        chosen = np.repeat(starts + lengths - ends, lengths) + np.arange(levels[-1][-1])
    missing = None if column.missing is None else column.missing[chosen]
    if levels:
        levels[0] = levels[0][np.concatenate([[0], np.cumsum(found)])]
        return Column(column.values[chosen], tuple(levels), missing, lost if lost.any() else None)
    values = np.zeros(len(found), column.values.dtype)
    values[found] = column.values[chosen]
    if missing is not None:
        lost[found] |= missing
    return Column(values, missing=lost if lost.any() else None)


def _as_text(values: Array) -> Array:
    """Make any kind of text into the one that expressions compare."""
    if values.dtype.kind == "T":
        return np.array(values.tolist(), str)
    if values.dtype.kind != "S":
        return values
    try:
        return values.astype(str)
    except UnicodeDecodeError:
        return np.char.decode(values, "utf-8", "replace")


def _from_frame(series: Any) -> Any:
    """Convert a column of pandas, Arrow or polars. NumPy alone would make NaN or objects of its gaps."""
    if hasattr(series, "to_arrow"):
        series = series.to_arrow()
    if hasattr(series, "null_count"):
        if (plain := _plain_type(series.type)) != series.type:
            series = series.cast(plain)
        if series.null_count == 0 and str(series.type).startswith(("bool", "int", "uint", "float", "double")):
            return np.asarray(series)

        import awkward as ak

        return ak.from_arrow(series)
    if not hasattr(series, "isna") or (isinstance(series.dtype, np.dtype) and series.dtype.kind != "O"):
        return np.asarray(series)
    missing = np.asarray(series.isna())
    if not missing.any():
        return np.asarray(series)

    import awkward as ak

    present = np.asarray(series[~missing], str if str(series.dtype).startswith("str") else None)
    is_plain = present.dtype.kind != "O" and len(present)  # NumPy 1 cannot measure no text
    content = ak.Array(present) if is_plain else ak.from_iter(_with_none(present))
    return content[ak.mask(np.cumsum(~missing) - 1, ~missing)]


def _plain_type(kind: Any) -> Any:
    """Replace the Arrow types that awkward cannot take: categories, views of text, and decimals."""
    import pyarrow as pa

    if pa.types.is_dictionary(kind):
        return _plain_type(kind.value_type)
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        inner = _plain_type(kind.value_type)
        return kind if inner == kind.value_type else pa.large_list(inner)
    if pa.types.is_fixed_size_list(kind):
        return pa.list_(kind.value_field.with_type(_plain_type(kind.value_type)), kind.list_size)
    if pa.types.is_struct(kind):
        return pa.struct([member.with_type(_plain_type(member.type)) for member in kind])
    if pa.types.is_string_view(kind):
        return pa.large_string()
    return pa.float64() if pa.types.is_decimal(kind) else kind


def _with_none(objects: Array) -> list[Any]:
    """List objects, with None for the NA of pandas, and for a NaN that stands among text or truth values."""
    items = objects.tolist()
    kinds = set(map(type, items))
    gaps = {kind for kind in kinds if kind.__name__ == "NAType"}
    if float in kinds and kinds & {str, bytes, bool, np.bool_, np.str_}:
        gaps.add(float)
    if not gaps:
        return items  # type: ignore[no-any-return]
    return [None if type(x) in gaps and (type(x) is not float or x != x) else x for x in items]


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
    elif isinstance(array.type.content, ak.types.UnknownType):
        values = np.zeros(0, UNTYPED)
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
