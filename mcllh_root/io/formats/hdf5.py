"""HDF5 files, read through h5py: tables of records, and groups with an array for each column."""

from __future__ import annotations

import io
import os
import threading
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ...errors import InputError, unknown_name
from ...expressions.jagged import Column
from ..columns import to_column
from ..files import TableFile
from ..urls import same_file_key
from .tree import Tree

_SMALL_CHUNK = 2**12  # rows; to unpack such a chunk twice costs next to nothing
_MOST_VIRTUAL_LEVELS = 16

# Threads share a handle. If one closes its own while another reads lists or text, HDF5 crashes.
_open_files: dict[Hashable, Any] = {}
_users: Counter[Hashable] = Counter()
_lock = threading.Lock()


@contextmanager
def open_hdf5(stream: Any, path: str) -> Iterator[TableFile]:
    """Open an HDF5 file, given as a local path or an open stream. Messages call it `path`."""
    with _shared_handle(stream, path) as file:
        yield HDF5File(file, path)


@contextmanager
def _shared_handle(stream: Any, path: str) -> Iterator[Any]:
    try:
        import h5py
    except ImportError:
        raise InputError(f"{path} is an HDF5 file, which needs: pip install h5py") from None
    key = same_file_key(path) if isinstance(stream, str) else id(stream)
    with _lock:
        if key not in _open_files:
            _open_files[key] = h5py.File(stream, "r")
        _users[key] += 1
    try:
        yield _open_files[key]
    finally:
        with _lock:
            _users[key] -= 1
            if not _users[key]:
                del _users[key]
                _open_files.pop(key).close()


class HDF5File(TableFile):
    """An open ``h5py.File``. Its top group is called ``/``."""

    def __init__(self, file: Any, path: str | None = None) -> None:
        super().__init__(path or file.filename)
        self._file = file

    def classes(self) -> dict[str, str]:
        """List the tables, and the groups that hold plain arrays themselves."""
        found = {}
        for steps, dataset in _datasets(self._file, (), set()):
            if dataset.dtype.names:
                found["/".join(steps)] = "HDF5 table"
            else:
                found["/".join(steps[:-1]) or "/"] = "HDF5 group"
        return found

    def holds(self, name: str) -> bool:
        """Tell whether this names a table or a group."""
        found = self._file.get(name)
        return _is_group(found) or (_is_array(found) and found.dtype.names is not None)

    def find(self, name: str) -> tuple[str, Any]:
        """Give a group or a dataset."""
        found = self._file.get(name)
        if found is None:
            raise unknown_name("table or group", name, self.classes(), self.file_path)
        return "/".join(step for step in name.split("/") if step not in ("", ".")) or "/", found


@dataclass(frozen=True)
class _Stored:
    """A dataset, or one field of its records."""

    dataset: Any
    field: str | None = None

    @property
    def dtype(self) -> Any:
        return self.dataset.dtype if self.field is None else self.dataset.dtype[self.field]


class HDF5Tree(Tree):
    """The columns of a table or a group. Those of the tables and groups inside a group have dotted names."""

    def __init__(self, node: Any, label: str) -> None:
        if _is_group(node) and "pandas_type" in node.attrs and "table" not in node:
            raise InputError(f"{label} is in a layout of pandas' own; pass what pandas.read_hdf gives")
        if not _is_group(node) and not (_is_array(node) and node.dtype.names):
            raise InputError(f"{label} is a single array; name the group that holds it, or a table")
        datasets = list(_datasets(node, (), set())) if _is_group(node) else [((), node)]
        if not datasets:
            raise InputError(f"{label} holds no arrays")
        columns = {}
        for steps, dataset in datasets:
            if steps:
                columns[".".join(steps)] = _Stored(dataset)
            columns |= {
                ".".join((*steps, name)): _Stored(dataset, name) for name in dataset.dtype.names or ()
            }
        # A group often holds a few other arrays, such as bin edges. They are refused only if they are used.
        nearest = min(len(steps) for steps, _ in datasets)
        lengths = Counter(len(dataset) for steps, dataset in datasets if len(steps) == nearest)
        size = max(lengths, key=lambda length: (lengths[length], length))
        super().__init__(label, size, columns, (node.name or "").rpartition("/")[2])
        self._expected: list[_Stored] = []
        self._whole: set[Any] = set()  # the datasets that are known to have all their rows
        self._rows: dict[Any, tuple[tuple[int, int], Any]] = {}  # the last that were read of each table

    def expect(self, branches: Iterable[str]) -> None:
        """Take note of the fields to read at once, since HDF5 unpacks whole records for each reading."""
        self._expected = [self.branches[name] for name in dict.fromkeys(branches)]

    def boundaries(self, branches: Iterable[str]) -> Sequence[int] | None:
        """List the first rows of the largest chunks."""
        rows = max(((self.branches[name].dataset.chunks or (0,))[0] for name in branches), default=0)
        return range(0, self.size + 1, rows) if rows > _SMALL_CHUNK else None

    def type_name(self, branch: str) -> str:
        """Name the NumPy type of a column."""
        import h5py

        dtype = self.branches[branch].dtype
        if h5py.check_string_dtype(dtype.base):
            return "text"
        items = h5py.check_vlen_dtype(dtype.base)
        name = "object" if dtype.base.names else dtype.base.name if items is None else f"{items}[]"
        return name + "".join(f"[{n}]" for n in (*self.branches[branch].dataset.shape[1:], *dtype.shape))

    def _read(self, branch: str, members: Sequence[str], start: int, stop: int) -> Column:
        import h5py

        stored = self.branches[branch]
        dataset = stored.dataset
        if len(dataset) != self.size:
            raise InputError(
                f"the arrays of {self.label} differ in length: {branch!r} has {len(dataset):,} rows, and "
                f"others have {self.size:,}"
            )
        if dataset.id not in self._whole:
            _require_sources(dataset, f"{branch!r} in {self.label}")
            self._whole.add(dataset.id)
        values = dataset[start:stop] if stored.field is None else self._field(stored, start, stop)
        items = h5py.check_vlen_dtype(stored.dtype)
        if h5py.check_string_dtype(stored.dtype.base):
            values = values.astype(bytes)
        elif items is not None and values.ndim == 1:
            import awkward as ak

            lengths = np.fromiter(map(len, values), np.int64, len(values))
            flat = _native(np.concatenate([np.empty(0, items), *values]))
            is_unswapped = not np.dtype(items).isnative and _leaves_lists_unswapped()
            values = ak.unflatten(flat.byteswap() if is_unswapped else flat, lengths)
        return to_column(_native(values) if isinstance(values, np.ndarray) else values, members, branch)

    def _field(self, stored: _Stored, start: int, stop: int) -> Any:
        table = stored.dataset
        fields = [each.field for each in self._expected if each.field and each.dataset is table]
        if stored.field not in fields:
            return table.fields(stored.field)[start:stop]
        if table.id not in self._rows or self._rows[table.id][0] != (start, stop):
            self._rows[table.id] = (start, stop), table.fields(list(dict.fromkeys(fields)))[start:stop]
        return np.ascontiguousarray(self._rows[table.id][1][stored.field])


def _is_group(node: Any) -> bool:
    return hasattr(node, "keys")


def _is_array(node: Any) -> bool:
    return bool(getattr(node, "shape", None))


def _native(values: Any) -> Any:
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _datasets(group: Any, steps: tuple[str, ...], above: set[Any]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield every array below a group, with the names that lead to it. Links may be broken, or go round."""
    above = above | {group.id}
    for name in group:
        node = group.get(name)
        if _is_array(node):
            yield (*steps, name), node
        elif _is_group(node) and node.id not in above and not name.startswith(("_i_", "__I3Index__")):
            yield from _datasets(node, (*steps, name), above)  # not the indices of PyTables and IceTray


@cache
def _leaves_lists_unswapped() -> bool:
    """Tell whether h5py labels lists as native without turning their bytes round, as 3.10 to 3.16 do."""
    import h5py

    foreign = np.dtype(np.float32).newbyteorder()
    with h5py.File(io.BytesIO(), "w") as file:
        dataset = file.create_dataset("x", (1,), h5py.vlen_dtype(foreign))
        dataset[0] = np.ones(2, foreign)
        return bool(dataset[0][0] != 1)


def _require_sources(dataset: Any, what: str, depth: int = 0) -> None:
    """Refuse a virtual dataset with rows that come from nowhere, which HDF5 would fill with zeros."""
    if not dataset.is_virtual:
        return
    if depth > _MOST_VIRTUAL_LEVELS:
        raise InputError(f"{what} is a virtual dataset whose sources go round in a circle")
    folder, mapped = os.path.dirname(dataset.file.filename), 0  # noqa: PTH120
    for space, name, inside, _ in dataset.virtual_sources():
        places = [name, os.path.join(folder, name), os.path.join(folder, os.path.basename(name))]  # noqa: PTH118, PTH119
        places = places if os.path.isabs(name) else places[1::-1]  # noqa: PTH117 (the order of HDF5)
        path = dataset.file.filename if name == "." else next(filter(os.path.exists, places), None)
        if path is None:
            raise InputError(f"{what} is a virtual dataset, and its file {name} is missing")
        with nullcontext(dataset.file) if name == "." else _shared_handle(path, path) as file:
            if not _is_array(source := file.get(inside)):
                raise InputError(f"{what} is a virtual dataset, and {path} lacks its source {inside!r}")
            _require_sources(source, what, depth + 1)
        try:
            mapped += space.get_select_npoints()
        except (RuntimeError, ValueError):  # a mapping without an end, which sets the size
            mapped += dataset.size
    if mapped < dataset.size:
        raise InputError(f"{what} is a virtual dataset, and {dataset.size - mapped:,} values have no source")
