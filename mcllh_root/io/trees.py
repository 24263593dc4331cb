"""Choose the reader for a file or an object, whichever format holds its events."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from ..errors import InputError
from .files import comes_from, find_object, is_from_h5py, is_from_uproot, open_file, open_stream, reading
from .formats.arrays import Arrays
from .formats.hdf5 import HDF5File, HDF5Tree, open_hdf5
from .formats.parquet import ParquetTree, open_parquet
from .formats.rntuple import RNTuple
from .formats.tree import Tree
from .formats.ttree import TTree
from .urls import HDF5_SUFFIXES, PARQUET_SUFFIXES, is_url, url_suffix

_SIGNATURES = {b"root": "ROOT", b"PAR1": "Parquet", b"\x89HDF": "HDF5"}


def file_format(path: str) -> str:
    """Tell "ROOT", "Parquet" and "HDF5" apart, by the start of a local file, or else by the name."""
    if not is_url(path) and os.path.isfile(path):  # noqa: PTH113 (never raises)
        with suppress(OSError, KeyError), open(path, "rb") as file:  # noqa: PTH123
            return _SIGNATURES[file.read(4)]
    suffix = url_suffix(path) if is_url(path) else os.path.splitext(path)[1].lower()  # noqa: PTH122
    return "Parquet" if suffix in PARQUET_SUFFIXES else "HDF5" if suffix in HDF5_SUFFIXES else "ROOT"


@contextmanager
def open_source(path: str) -> Iterator[Any]:
    """Open a ROOT, Parquet or HDF5 file by path or URL, for `find_object` to look in."""
    kind = file_format(path)
    with ExitStack() as stack:
        if kind == "ROOT":
            directory = stack.enter_context(open_file(path))
        else:
            with reading(f"the {kind} file {path}"):
                stream = stack.enter_context(open_stream(path)) if is_url(path) else path
                directory = stack.enter_context(
                    (open_parquet if kind == "Parquet" else open_hdf5)(stream, path)
                )
        yield directory


def held_object(held: Any) -> Any:
    """Return a thing in memory or, if it is an open file or directory, the one candidate in it."""
    if is_from_uproot(held) and hasattr(held, "classnames"):
        return find_object(held, None)[1]
    if is_from_h5py(held):
        if not held:
            raise InputError("the HDF5 file of this source has been closed")
        if hasattr(held, "filename"):
            return find_object(HDF5File(held), None)[1]
    return held


def origin(held: Any) -> tuple[str, str] | None:
    """Give the file that an open object comes from, and its name there."""
    if is_from_uproot(held) and hasattr(held, "object_path"):
        return str(held.file.file_path), held.object_path.lstrip("/")
    if is_from_h5py(held) and held:
        return held.file.filename, (held.name or "").lstrip("/") or "/"
    return None


def as_tree(events: Any, label: str) -> Tree:
    """Wrap anything that holds events, or say what it is instead."""
    with reading(label):
        if is_from_h5py(events):
            return HDF5Tree(events, label)
        if comes_from("pyarrow", events) and hasattr(events, "iter_batches"):
            return ParquetTree(events, label)
        if not is_from_uproot(events):
            return Arrays(events, label)
        if hasattr(events, "cluster_summaries"):
            return RNTuple(events, label)
        if hasattr(events, "aliases") and events.tree is events:
            return TTree(events, label)
    kind = getattr(events, "classname", type(events).__name__)
    raise InputError(f"{label} is a {kind}, not a tree or a TH1, TH2 or TH3 histogram")
