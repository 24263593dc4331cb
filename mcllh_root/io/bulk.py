"""Read many histograms of one ROOT file quickly.

Uproot builds some forty Python objects for each histogram, and an analysis may have 100,000 histograms.
Here the lists of keys and the plain layout of a TH1 are unpacked directly. Everything else goes to uproot:
other classes and class versions, bin labels, zoomed axes, buffered entries, and bytes that do
not add up.
"""

from __future__ import annotations

import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import warn
from ..histograms.axes import axis_label, root_edges
from ..histograms.binning import Binning
from ..histograms.histogram import Contents
from ..histograms.histogram_libraries import HAS_RANGE
from .files import find_object, object_key, open_unlisted, reading

# The class versions of ROOT 5.27 to 6.40. They differ only in members that follow those that are read here.
CLASS_VERSIONS, TH1_VERSIONS, AXIS_VERSIONS = (1, 2, 3), (6, 7, 8), (9, 10)
_CELL_TYPES = {
    f"TH1{letter}".encode(): np.dtype(kind)
    for letter, kind in {"D": ">f8", "F": ">f4", "I": ">i4", "S": ">i2", "C": ">i1"}.items()
}
_DOUBLE = np.dtype(">f8")

_BLOCK, _MOST_BLOCKS = 1 << 16, 512
_HAS_BYTE_COUNT = 0x40000000
_WIDE = 1000  # keys and directories of a higher version have 64-bit positions
_INT = struct.Struct(">i")
_OBJECT = struct.Struct(">IH")  # byte count, class version
_KEY = struct.Struct(">ihi4xhh")  # bytes on disk, version, bytes unpacked, bytes of the key, cycle
_POSITION = {False: struct.Struct(">i4x"), True: struct.Struct(">q8x")}
_DIRECTORY = {False: struct.Struct(">10xi12xi"), True: struct.Struct(">10xi20xq")}  # bytes, start of keys
_AXIS_RANGE = struct.Struct(">idd")


class _NotPlainError(Exception):
    """The bytes are not laid out as expected, so uproot must judge them."""


_LEFT_TO_UPROOT = (_NotPlainError, struct.error, zlib.error, IndexError, ValueError)


class _Key(NamedTuple):
    kind: bytes
    cycle: int
    start: int
    stop: int
    unpacked: int


@contextmanager
def open_histograms(path: str | os.PathLike[str], *, first_listed: bool = False) -> Iterator[HistogramFile]:
    """Open a ROOT file by path or URL, for its histograms. See `HistogramFile`."""
    with open_unlisted(path) as file:
        yield HistogramFile(file, first_listed=first_listed)


class HistogramFile:
    """The histograms of an open file, by name. ``name in file`` tells whether it has any such object.

    Parameters
    ----------
    file
        Uproot's open file.
    first_listed
        Of several cycles of a name, take the first in the directory's list, as ROOT does, and warn if
        that is not the highest. The default is the highest.
    """

    def __init__(self, file: Any, *, first_listed: bool = False) -> None:
        self._file = file
        self._path = str(file.file_path)
        self._first_listed = first_listed
        self._folders: dict[str, dict[bytes, list[_Key]]] = {}
        self._binnings: dict[bytes, Binning] = {}
        self._blocks: dict[int, bytes] = {}

    @cached_property
    def directory(self) -> Any:
        """Uproot's top directory. Its list of keys costs half as much again as reading the histograms."""
        with reading(self._path):
            return self._file.root_directory

    def __contains__(self, name: str) -> bool:
        try:
            return bool(self._cycles(name)) or (";" in name and object_key(self.directory, name) is not None)
        except _LEFT_TO_UPROOT:
            return object_key(self.directory, name) is not None

    def read(self, name: str) -> Contents:
        """Read a TH1, TH2 or TH3, such as ``"folder/name"``, or raise an `InputError` that says why not.

        Plain histograms with the same axis share one `Binning`.
        """
        name, found = self.find(name)
        if isinstance(found, Contents):
            return found
        with reading(f"{self._path}:{name}"):
            return Contents.of(found, f"{self._path}:{name}")

    def find(self, name: str | None) -> tuple[str, Any]:
        """Do as `find_object`, but give a plain histogram as its `Contents`."""
        if name is not None:
            name = "/".join(filter(None, name.split("/")))
            try:
                cycles = self._cycles(name)
                if len(cycles) > 1:
                    name, cycles = self._choose(name, cycles)
                if cycles and cycles[0].kind in _CELL_TYPES:
                    return name, self._decode(cycles[0], f"{self._path}:{name}")
            except _LEFT_TO_UPROOT:
                pass
        return find_object(self.directory, name)

    def _choose(self, name: str, cycles: list[_Key]) -> tuple[str, list[_Key]]:
        """Pick a cycle, and add it to the name unless it is the highest."""
        first, highest = cycles[0], _highest(cycles)
        if not self._first_listed or first is highest:
            return name, [highest]
        warn(
            f"{self._path} lists cycle {first.cycle} of {name} before cycle {highest.cycle}; "
            "the first is read, as in ROOT"
        )
        return f"{name};{first.cycle}", [first]

    def _cycles(self, name: str) -> list[_Key]:
        """List the keys of a name, in the directory's order."""
        folder, _, last = name.strip("/").rpartition("/")
        if folder not in self._folders:
            if not folder:
                self._folders[folder] = self._keys(self._file.fBEGIN + self._file.fNbytesName)
            elif (cycles := self._cycles(folder)) and _highest(cycles).kind.startswith(b"TDirectory"):
                self._folders[folder] = self._keys(_highest(cycles).start)
            elif ";" in folder:
                raise _NotPlainError
            else:
                return []
        return self._folders[folder].get(last.encode(errors="surrogateescape"), [])

    def _keys(self, start: int) -> dict[bytes, list[_Key]]:
        """Unpack the list of keys of the directory whose header is at `start`."""
        layout = _DIRECTORY[int.from_bytes(self._bytes(start, start + 2), "big") > _WIDE]
        size, start = layout.unpack(self._bytes(start, start + layout.size))
        keys: dict[bytes, list[_Key]] = {}
        if start == 0:
            return keys
        raw = self._bytes(start, start + size)
        at = _unpack_key(raw, 0)[2]  # the list has a key of its own
        (count,) = _INT.unpack_from(raw, at)
        at += 4
        for _ in range(count):
            name, key, at = _unpack_key(raw, at)
            keys.setdefault(name, []).append(key)
        return keys

    def _bytes(self, start: int, stop: int) -> bytes:
        """Read through a cache of blocks, since each read of the source costs as much as a histogram."""
        number, offset = divmod(start, _BLOCK)
        if not 0 <= start < stop <= self._file.fEND:
            raise _NotPlainError
        if offset + stop - start > _BLOCK:
            return self._fetch(start, stop)
        if number not in self._blocks:
            if len(self._blocks) == _MOST_BLOCKS:
                del self._blocks[next(iter(self._blocks))]
            self._blocks[number] = self._fetch(start - offset, min(start - offset + _BLOCK, self._file.fEND))
        return self._blocks[number][offset : offset + stop - start]

    def _fetch(self, start: int, stop: int) -> bytes:
        with reading(self._path):
            return bytes(self._file.chunk(start, stop).get(start, stop, None, {}))

    def _decode(self, key: _Key, label: str) -> Contents:
        """Unpack a TH1 of one of `_CELL_TYPES`, skipping by byte counts what plays no part."""
        raw = _decompressed(self._bytes(key.start, key.stop), key.unpacked)
        end = _skip(raw, 0, CLASS_VERSIONS)
        contents_at = _skip(raw, 6, TH1_VERSIONS)
        at = _skip(raw, _skip(raw, _skip(raw, _skip(raw, 12))))  # TNamed, TAttLine, TAttFill, TAttMarker
        axis = raw[at + 4 : (at := _skip(raw, at + 4))]  # after fNcells
        binning = self._binnings.get(axis) or self._binnings.setdefault(axis, _binning(axis))
        at = _skip(raw, _skip(raw, at)) + 68  # fYaxis, fZaxis, two shorts and eight doubles
        at += 4 + 8 * _INT.unpack_from(raw, at)[0]  # fContour
        sumw2, at = _array(raw, at, _DOUBLE)
        at = _skip(raw, _string(raw, at)[1])  # fOption, fFunctions
        (buffer_size,) = _INT.unpack_from(raw, at)
        values, at = _array(raw, contents_at, _CELL_TYPES[key.kind])
        cells = binning.size + 2
        if (
            buffer_size
            or not at == end == key.unpacked
            or len(values) != cells
            or len(sumw2) not in (0, cells)
        ):
            raise _NotPlainError
        return Contents(label, binning, values, sumw2 if len(sumw2) else None)


def _highest(cycles: list[_Key]) -> _Key:
    return max(cycles, key=lambda key: abs(key.cycle))  # a negative cycle marks a key that is kept


def _unpack_key(raw: bytes, at: int) -> tuple[bytes, _Key, int]:
    """Give a TKey's name, its numbers, and where it ends."""
    size, version, unpacked, header, cycle = _KEY.unpack_from(raw, at)
    position = _POSITION[version > _WIDE]
    (start,) = position.unpack_from(raw, at + _KEY.size)
    kind, at = _string(raw, at + _KEY.size + position.size)
    name, at = _string(raw, at)
    return name, _Key(kind, cycle, start + header, start + size, unpacked), _string(raw, at)[1]


def _decompressed(raw: bytes, size: int) -> bytes:
    if len(raw) == size:
        return raw
    if raw.startswith(b"ZL") and int.from_bytes(raw[6:9], "little") == size:  # one block of zlib
        unpacked = zlib.decompressobj()
        raw = unpacked.decompress(raw[9:], size + 1)
        if not unpacked.eof or len(raw) != size:
            raise _NotPlainError
        return raw
    import uproot

    try:
        chunk = uproot.source.chunk.Chunk.wrap(None, np.frombuffer(raw, np.uint8))
        return bytes(uproot.compression.decompress(chunk, uproot.Cursor(0), {}, len(raw), size).raw_data)
    except Exception as error:  # each library of compression has errors of its own
        raise _NotPlainError from error


def _skip(raw: bytes, at: int, versions: tuple[int, ...] = ()) -> int:
    """Give the end of the object that starts at `at`."""
    count, version = _OBJECT.unpack_from(raw, at)
    if count >> 30 != 1 or (versions and version not in versions):
        raise _NotPlainError
    end: int = at + 4 + count - _HAS_BYTE_COUNT
    return end


def _string(raw: bytes, at: int) -> tuple[bytes, int]:
    length = raw[at]
    if length == 255:
        length = int.from_bytes(raw[at + 1 : at + 5], "big")
        at += 4
    return raw[at + 1 : at + 1 + length], at + 1 + length


def _array(raw: bytes, at: int, kind: np.dtype[Any]) -> tuple[NDArray[Any], int]:
    """Give a TArray in this machine's byte order, and its end."""
    (length,) = _INT.unpack_from(raw, at)
    if length < 0:
        raise _NotPlainError
    return np.frombuffer(raw, kind, length, at + 4).astype(kind.type), at + 4 + length * kind.itemsize


def _binning(raw: bytes) -> Binning:
    """Unpack a TAxis that has no bin labels."""
    _skip(raw, 0, AXIS_VERSIONS)
    name, at = _string(raw, 22)  # after the headers of TAxis and TNamed, and TObject
    title, at = _string(raw, at)
    if at != _skip(raw, 6):
        raise _NotPlainError
    at = _skip(raw, at)  # TAttAxis
    bins, low, high = _AXIS_RANGE.unpack_from(raw, at)
    stored, at = _array(raw, at + _AXIS_RANGE.size, _DOUBLE)
    if _INT.unpack_from(raw, 18)[0] & HAS_RANGE:  # fBits
        raise _NotPlainError
    at = _string(raw, at + 11)[1]  # fFirst, fLast, fBits2, fTimeDisplay, fTimeFormat
    if _INT.unpack_from(raw, at)[0]:  # fLabels
        raise _NotPlainError
    label = axis_label(*(text.decode(errors="surrogateescape") for text in (title, name)))
    return Binning((root_edges(bins, low, high, stored),), (label,))
