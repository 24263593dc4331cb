"""Open ROOT files and find objects in them. Whatever goes wrong becomes a message that names the file."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import InputError, listing, unknown_name
from .sources import Part, is_from_uproot, is_url

TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")
HISTOGRAM_CLASS = re.compile(r"TH[123][CSILFD]")


@contextmanager
def reading(what: object) -> Iterator[None]:
    """Report a failure inside uproot, where damaged bytes can raise anything, as a fault of `what`."""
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
    path = os.fspath(path)
    with reading(path):
        file = _open_remote(path) if is_url(path) else _open_local(path)
    with file:
        with reading(path):
            size = getattr(file.file_path, "size", file.source.num_bytes)
            if size is not None and size < file.fEND:
                raise InputError(f"{path} is truncated: it has {size:,} of its {file.fEND:,} bytes")
            directory = file.root_directory
        yield directory


@contextmanager
def open_part(part: Part) -> Iterator[Any]:
    """Give the tree, histogram or arrays that a part stands for."""
    if part.path is None:
        yield held_object(part.held)
    else:
        with open_file(part.path) as directory:
            yield find_object(directory, part.object_name)[1]


def held_object(held: Any) -> Any:
    """Return a thing in memory or, if it is an open file or directory, the one candidate in it."""
    if is_from_uproot(held) and hasattr(held, "classnames"):
        return find_object(held, None)[1]
    return held


def object_classes(directory: Any) -> dict[str, str]:
    """Give the class of the highest cycle of each object, in any subdirectory."""
    with reading(directory.file_path):
        keys = [(*key.rpartition(";"), kind) for key, kind in directory.classnames().items()]
    latest = {name: kind for name, _, _, kind in sorted(keys, key=lambda key: abs(int(key[2])))}
    return {name: latest[name] for name, *_ in keys}


def is_readable_class(kind: str) -> bool:
    """Tell whether objects of a ROOT class can be a source."""
    return kind in TREE_CLASSES or HISTOGRAM_CLASS.fullmatch(kind) is not None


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


def _open_remote(url: str) -> Any:
    import fsspec
    import uproot

    try:
        if url.startswith(("http://", "https://")):
            # A plain web server answers a request for a range with the whole file, which uproot misreads.
            answer = fsspec.filesystem("http").cat_file(url, 0, 1)
            if len(answer) > 1:
                return uproot.ReadOnlyFile(_Download(url, answer), array_cache=None)
        return uproot.ReadOnlyFile(url, array_cache=None)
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
