"""Parquet files, read through pyarrow one column and one run of rows at a time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from ...errors import InputError, unknown_name
from ...expressions.jagged import Column
from ...expressions.vectors import COORDINATES
from ..columns import to_column
from ..files import TableFile
from .tree import Tree

_BATCH_ROWS = 2**16
_BUFFER_BYTES = 2**20


@contextmanager
def open_parquet(stream: Any, path: str) -> Iterator[TableFile]:
    """Open a Parquet file, given as a local path or an open stream. Messages call it `path`."""
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise InputError(f"{path} is a Parquet file, which needs: pip install pyarrow") from None
    with (
        pa.OSFile(stream) if isinstance(stream, str) else stream as source,
        pq.ParquetFile(
            source, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
        ) as file,
    ):
        yield _ParquetFile(file, path)


class _ParquetFile(TableFile):
    """Its one table has no name, and is listed as ``/``."""

    def __init__(self, file: Any, path: str) -> None:
        super().__init__(path)
        self._file = file

    def classes(self) -> dict[str, str]:
        return {"/": "Parquet table"}

    def holds(self, name: str) -> bool:
        return name in ("", "/")

    def find(self, name: str) -> tuple[str, Any]:
        if not self.holds(name):
            raise InputError(f"{self.file_path} is a Parquet file, which holds one table; leave out {name!r}")
        return "", self._file


@dataclass(frozen=True)
class _Field:
    """A column, or a member of its objects, with the paths of the stored leaves below it."""

    members: tuple[str, ...]
    type: Any
    leaves: tuple[str, ...]
    is_object: bool


class ParquetTree(Tree):
    """The columns of a ``pyarrow.parquet.ParquetFile``. Members of structs have dotted names."""

    streams = True

    def __init__(self, file: Any, label: str) -> None:
        paths = (column.path for column in file.schema)
        schema = file.schema_arrow
        fields = [found for field in schema for found in _fields((field.name,), field.type, paths)]
        # Awkward keeps an array's fields under one column without a name, if the array is an option.
        named = {".".join(filter(None, field.members)): field for field in fields}
        super().__init__(
            label, file.metadata.num_rows, {name: field for name, field in named.items() if name}
        )
        # A column called a.x and the member x of a column a have one name too.
        names = Counter(".".join(field.members) for field in fields)
        self._repeated = {name for name, count in names.items() if count > 1}
        self._file = file
        groups = (file.metadata.row_group(i).num_rows for i in range(file.num_row_groups))
        self._starts = [0, *accumulate(groups)]
        self._readers: dict[str, _Reader] = {}
        columns = (schema.pandas_metadata or {}).get("columns", ())
        # pandas writes NaN as null, and a NaN weight must not pass for a gap.
        self._from_pandas = {each["field_name"]: each["numpy_type"] for each in columns}

    def boundaries(self, branches: Iterable[str]) -> Sequence[int] | None:
        """List the first row of each row group."""
        return self._starts

    def type_name(self, branch: str) -> str:
        """Name the Arrow type of a column."""
        field = self.branches[branch]
        return "object" if field.is_object else str(field.type)

    def _read(self, branch: str, members: Sequence[str], start: int, stop: int) -> Column:
        field = self.branches[branch]
        for name in self._repeated.intersection(accumulate(field.members, "{}.{}".format)):
            raise InputError(f"{self.label} has several columns or members called {name!r}")
        if field.is_object and members:
            inside = [key for key in self.branches if key.startswith(f"{branch}.")]
            raise unknown_name("branch", ".".join([branch, *members]), inside, self.label)
        if branch not in self._readers:
            coordinates = [leaf for leaf in field.leaves if leaf.rpartition(".")[2] in COORDINATES]
            leaves = (coordinates or field.leaves[-1:]) if field.is_object else field.leaves
            self._readers[branch] = _Reader(self._file, field.members[0], list(leaves), self._starts)
        array = self._readers[branch].read(start, stop)
        written = self._from_pandas.get(field.members[0])
        if written in ("float16", "float32", "float64"):
            array = np.asarray(array)
        column = to_column(array, (*field.members[1:], *members), branch)
        is_nested = written == "object" and (column.levels or len(field.members) > 1)
        if (
            not is_nested
            or column.missing is None
            or column.values.dtype.kind != "f"
            or "null" in str(field.type)
        ):
            return column
        # Inside a list or a record. A whole row of None is a true gap.
        gaps = np.zeros_like(column.missing) if column.levels else np.asarray(array.is_null())
        values = np.where(column.missing & ~gaps, np.nan, column.values)
        return Column(values, column.levels, gaps if gaps.any() else None, column.lost)


class _Reader:
    """Reads one column onwards, so that a large row group is never in memory at once."""

    def __init__(self, file: Any, name: str, leaves: list[str], starts: list[int]) -> None:
        self._file, self._name, self._leaves, self._starts = file, name, leaves, starts
        self._batches: Iterator[Any] = iter(())
        self._batch: Any = ()
        self._first = starts[-1] + 1  # the row that `_batch` starts at

    def read(self, start: int, stop: int) -> Any:
        import pyarrow as pa

        if start == stop:
            return pa.array([], self._file.schema_arrow.field(self._name).type)
        group = int(np.searchsorted(self._starts, start, "right")) - 1
        if start < self._first or self._first + len(self._batch) < self._starts[group]:
            self._batches, self._batch, self._first = self._from_group(group), (), self._starts[group]
        pieces = []
        while True:
            end = self._first + len(self._batch)
            if end > start:
                pieces.append(self._batch[max(start - self._first, 0) : stop - self._first])
            if end >= stop:
                return pa.chunked_array(pieces)
            self._batch, self._first = next(self._batches), end

    def _from_group(self, first: int) -> Iterator[Any]:
        for group in range(first, len(self._starts) - 1):
            for batch in self._file.iter_batches(_BATCH_ROWS, [group], self._leaves, use_threads=False):
                yield batch.column(self._name)


def _fields(members: tuple[str, ...], kind: Any, paths: Iterator[str]) -> list[_Field]:
    """List a field and then all its members. `paths` yields the stored leaves, in the same order."""
    import pyarrow as pa

    inner = getattr(kind, "storage_type", kind)
    while inner.num_fields and not pa.types.is_struct(inner):  # a list, or a map
        inner = getattr(inner.field(0).type, "storage_type", inner.field(0).type)
    if not pa.types.is_struct(inner):
        return [_Field(members, kind, (next(paths),), is_object=False)]
    below = [found for field in inner for found in _fields((*members, field.name), field.type, paths)]
    leaves = tuple(field.leaves[0] for field in below if not field.is_object)
    return [_Field(members, kind, leaves, is_object=True), *below]
