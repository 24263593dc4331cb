"""Open ROOT files, and find objects in files. Whatever goes wrong becomes a message that names the file."""

from __future__ import annotations

import io
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from ..errors import InputError, listing, unknown_name
from .urls import is_url

TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple", "Parquet table", "HDF5 table", "HDF5 group")
HISTOGRAM_CLASS = re.compile(r"TH[123][CSILFD]")


class TableFile(ABC):
    """An open file of events that is not a ROOT file. It stands wherever a ROOT directory does."""

    def __init__(self, file_path: str) -> None:
        self.file_path = file_path

    @abstractmethod
    def classes(self) -> dict[str, str]:
        """Give the kind of each object that holds events, by name."""

    @abstractmethod
    def holds(self, name: str) -> bool:
        """Tell whether `find` takes this name."""

    @abstractmethod
    def find(self, name: str) -> tuple[str, Any]:
        """Give an object, and its name as `classes` spells it."""


def comes_from(package: str, thing: object) -> bool:
    """Tell whether an object is of a class of that package, without importing it."""
    return any(kind.__module__.partition(".")[0] == package for kind in type(thing).__mro__)


def is_from_uproot(thing: object) -> bool:
    """Tell whether uproot read this from a file."""
    return comes_from("uproot", thing)


def is_from_h5py(thing: object) -> bool:
    """Tell whether this is a file, a group or a dataset that h5py has opened."""
    return comes_from("h5py", thing) and hasattr(thing, "id")


@contextmanager
def reading(what: object) -> Iterator[None]:
    """Report a failure inside a reader, where damaged bytes can raise anything, as a fault of `what`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise InputError(f"cannot read {what}: {cause:.200}") from error


@contextmanager
def open_file(path: str | os.PathLike[str]) -> Iterator[Any]:
    """Open a ROOT file by path or URL, and give its top directory."""
    with open_unlisted(path) as file:
        with reading(os.fspath(path)):
            directory = file.root_directory
        yield directory


@contextmanager
def open_unlisted(path: str | os.PathLike[str]) -> Iterator[Any]:
    """Open a ROOT file by path or URL, and give uproot's file, whose keys have not been read."""
    path = os.fspath(path)
    with reading(path):
        file = _open_remote(path) if is_url(path) else _open_local(path)
    with file:
        with reading(path):
            size = getattr(file.file_path, "size", file.source.num_bytes)
            if size is not None and size < file.fEND:
                raise InputError(f"{path} is truncated: it has {size:,} of its {file.fEND:,} bytes")
        yield file


@contextmanager
def open_stream(url: str) -> Iterator[Any]:
    """Open a URL for reading bytes at any place."""
    import fsspec

    with ExitStack() as stack:
        try:
            stream = stack.enter_context(_download(url) or fsspec.open(url, "rb", expand=False))
        except FileNotFoundError as error:
            raise InputError(f"there is no file at {url}") from error
        yield stream


def object_classes(directory: Any) -> dict[str, str]:
    """Give the class of the highest cycle of each object, in any subdirectory."""
    with reading(directory.file_path):
        if isinstance(directory, TableFile):
            return directory.classes()
        keys = [(*key.rpartition(";"), kind) for key, kind in directory.classnames().items()]
    latest = {name: kind for name, _, _, kind in sorted(keys, key=lambda key: abs(int(key[2])))}
    return {name: latest[name] for name, *_ in keys}


def is_readable_class(kind: str) -> bool:
    """Tell whether objects of a ROOT class can be a source."""
    return kind in TREE_CLASSES or HISTOGRAM_CLASS.fullmatch(kind) is not None


def holds_object(directory: Any, name: str) -> bool:
    """Tell whether a file has an object of this name that is more than a directory."""
    if isinstance(directory, TableFile):
        return directory.holds(name)
    key = object_key(directory, name)
    return key is not None and not key.fClassName.startswith("TDirectory")


def object_key(directory: Any, name: str) -> Any:
    """Return uproot's key for an object, or None if there is none of that name."""
    *folders, last = name.strip("/").split("/")
    with reading(f"{directory.file_path}:{name}"):
        try:
            for folder in filter(None, folders):
                key = directory.key(folder)
                if not key.fClassName.startswith("TDirectory"):
                    return None
                directory = key.get()
            return directory.key(last)
        except KeyError:
            return None


def find_object(directory: Any, name: str | None) -> tuple[str, Any]:
    """Read a tree or histogram, or with no `name` the only one. Its name comes back with any old cycle."""
    path = directory.file_path
    if name is None:
        candidates = [key for key, kind in object_classes(directory).items() if is_readable_class(kind)]
        if not candidates:
            raise InputError(f"{path} holds no tree or histogram")
        if len(candidates) > 1:
            raise InputError(
                f"{path} holds several objects; name one, as in 'file:object': {listing(candidates)}"
            )
        name = candidates[0]
    if isinstance(directory, TableFile):
        with reading(f"{path}:{name}"):
            return directory.find(name)
    key = object_key(directory, name)
    if key is None:
        raise unknown_name("object", name, directory.keys(cycle=";" in name), path)
    if key.fClassName.startswith("TDirectory"):
        inside = listing(key.get().keys(cycle=False, recursive=False)) or "nothing"
        raise InputError(f"{path}:{name} is a directory, not a tree or histogram; it holds {inside}")
    if not is_readable_class(key.fClassName):
        raise InputError(f"{path}:{name} is a {key.fClassName}, not a tree or a TH1, TH2 or TH3 histogram")
    name = "/".join(filter(None, name.split("/")))
    latest = name.removesuffix(f";{key.fCycle}")
    with reading(f"{path}:{name}"):
        return latest if object_key(directory, latest).fCycle == key.fCycle else name, key.get()


class _Download(io.BytesIO):
    """The bytes of a remote file, which messages still call by its URL."""

    def __init__(self, url: str, content: bytes) -> None:
        super().__init__(content)
        self.url = url
        self.size = len(content)

    def __repr__(self) -> str:
        return self.url


def _download(url: str) -> _Download | None:
    """Fetch a file from a plain web server, which answers a request for a range with the whole of it."""
    import fsspec

    if not url.startswith(("http://", "https://")):
        return None
    answer = fsspec.filesystem("http").cat_file(url, 0, 1)
    return _Download(url, answer) if len(answer) > 1 else None


def _open_remote(url: str) -> Any:
    import uproot

    try:
        return uproot.ReadOnlyFile(_download(url) or url, array_cache=None)
    except FileNotFoundError as error:
        raise InputError(f"there is no file at {url}") from error


def _open_local(path: str) -> Any:
    import uproot

    try:
        with open(path, "rb") as file:  # noqa: PTH123
            start = file.read(100)
    except OSError as error:
        raise InputError(f"cannot open {path}: {error.strerror}") from error
    if not start.startswith(b"root"):
        raise InputError(f"{path} is not a ROOT file{'' if start else ': it is empty'}")
    if len(start) < 100:
        raise InputError(f"{path} is truncated: it has only {len(start)} bytes")
    # Uproot's default source would take the *, [ and :: of a local name for a glob or a URL.
    return uproot.ReadOnlyFile(
        path, array_cache=None, handler=uproot.MultithreadedFileSource, use_threads=False
    )
