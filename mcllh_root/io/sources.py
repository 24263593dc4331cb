"""What a source names: files and objects in them, or things that are already in memory."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias
from unicodedata import normalize

from ..errors import InputError, unknown_name
from ..histograms.histogram import is_histogram
from .files import find_object, holds_object, is_from_h5py, is_from_uproot
from .trees import held_object, open_source, origin
from .urls import FILE_SUFFIX, anchored, is_url, local_path, matching_urls, same_file_key, url_splits

Directory: TypeAlias = "str | os.PathLike[str] | None"

_DRIVE = re.compile(r"[A-Za-z]:[\\/]")


@dataclass(frozen=True)
class Part:
    """One tree or histogram: an `object_name` in the file at `path`, or a thing that is `held` in memory."""

    path: str | None = None
    object_name: str | None = None
    held: Any = field(default=None, compare=False, repr=False)
    identity: int = 0  # tells held things apart, since arrays neither hash nor compare

    def __str__(self) -> str:
        if self.path is not None:
            return f"{self.path}:{self.object_name}" if self.object_name else self.path
        if place := origin(self.held):
            return ":".join(place)
        return f"the {'histogram' if is_histogram(self.held) else type(self.held).__name__} in memory"


@contextmanager
def open_part(part: Part) -> Iterator[Any]:
    """Give the tree, histogram or arrays that a part stands for."""
    if part.path is None:
        yield held_object(part.held)
    else:
        with open_source(part.path) as directory:
            yield find_object(directory, part.object_name)[1]


def file_identity(part: Part) -> Hashable:
    """Give what is equal for all ways to reach the file of a part: paths, links, URLs and open objects."""
    path = part.path or (origin(part.held) or [None])[0]
    return same_file_key(path) if path else part.identity


def source_parts(source: object, directory: Directory = None) -> list[Part]:
    """List what a source names, in order, with globs expanded and paths made absolute."""
    if isinstance(source, (str, os.PathLike)):
        return _in_files(*_split_by_trial(os.fspath(source), directory), directory)
    if isinstance(source, (list, tuple)) and not is_histogram(source):
        if _is_pair(source, directory):
            return _in_files(os.fspath(source[0]), source[1], directory)
        if not source:
            raise InputError("the list of sources is empty")
        return [part for item in source for part in source_parts(item, directory)]
    if isinstance(source, dict) and source and all(isinstance(name, str) for name in source.values()):
        return source_parts(list(source.items()), directory)  # uproot's {path: object}
    return [Part(held=source, identity=id(source))]


def friend_sources(friends: object) -> list[tuple[str | None, object]]:
    """List friends with their aliases, from one source, a list of them or a mapping by alias."""
    if friends is None:
        return []
    if isinstance(friends, dict) and all(_names_files(source) for source in friends.values()):
        is_by_path = any(FILE_SUFFIX.search(str(key)) for key in friends)
        return [(None, friends)] if is_by_path else list(friends.items())
    is_several = isinstance(friends, (list, tuple)) and not _is_pair(friends, None)
    return [(None, source) for source in friends] if is_several else [(None, friends)]  # type: ignore[attr-defined]


def split_source(text: str, directory: Directory = None) -> tuple[str, str | None]:
    """Split ``"path:object"``. Either may hold colons, so files that exist decide first."""
    if is_url(text) and local_path(text) is None:
        return url_splits(text)[0]
    start = _DRIVE.search(text) if is_url(text) else _DRIVE.match(text)
    first = start.end() if start else text.index("://") + 3 if is_url(text) else 0
    colons = [i for i in range(first, len(text)) if text[i] == ":"]
    end = next((i for i in (len(text), *reversed(colons)) if _matches(text[:i], directory)), None)
    if end is None:
        suffix = FILE_SUFFIX.search(text, first)
        end = suffix.end() if suffix else colons[-1] if colons else len(text)
    return text[:end], text[end + 1 :].strip() or None


def _split_by_trial(text: str, directory: Directory) -> tuple[str, str | None]:
    """Split a source. Spelling cannot tell where a URL's query ends, so the server decides that."""
    splits = url_splits(text) if is_url(text) else []
    opens = []
    for url, name in splits if len(splits) > 1 else ():
        with suppress(InputError), open_source(_in_files(url, None, directory)[0].path or url) as file:
            if name is not None and holds_object(file, name):
                return url, name
            opens.append((url, name))
    return opens[0] if opens else split_source(text, directory)


def _names_files(source: object) -> bool:
    if isinstance(source, (list, tuple)):
        return bool(source) and _names_files(source[0])
    return (
        isinstance(source, (str, os.PathLike, Mapping))
        or is_from_uproot(source)
        or hasattr(source, "columns")
        or (is_from_h5py(source) and source.dtype.names is not None)  # type: ignore[attr-defined]
    )


def _is_pair(items: list[Any] | tuple[Any, ...], directory: Directory) -> bool:
    """Tell ``(path, object)`` from two sources."""
    if len(items) != 2 or not isinstance(items[0], (str, os.PathLike)):
        return False
    name = items[1]
    if not isinstance(name, str):
        return name is None
    path = os.fspath(items[0])
    if not (is_url(path) and "?" in path) and split_source(path, directory)[1] is not None:
        return False
    return not (FILE_SUFFIX.search(name) or is_url(name) or _matches(name, directory))


def _in_files(pattern: str, object_name: str | None, directory: Directory) -> list[Part]:
    is_remote = is_url(pattern) and local_path(pattern) is None
    paths = matching_urls(anchored(pattern, directory)) if is_remote else _matches(pattern, directory)
    if not paths:
        raise _no_file(pattern, directory)
    return [Part(path, object_name) for path in paths]


def _absolute(path: str, directory: Directory) -> Path:
    # Unlike Path.expanduser, this leaves a name such as "~old.root" alone.
    return Path(directory or "", os.path.expanduser(path)).absolute()  # noqa: PTH111


def _matches(pattern: str, directory: Directory) -> list[str]:
    """Find the local files of a path or a glob. A file whose name looks like a glob stands for itself."""
    if "\0" in pattern:
        return []
    pattern = local_path(pattern) or pattern
    # An accent is one character or two, which look the same. macOS writes two, and keyboards one.
    spellings = dict.fromkeys([pattern, normalize("NFC", pattern), normalize("NFD", pattern)])
    return next(filter(None, (_exact_matches(spelling, directory) for spelling in spellings)), [])


def _exact_matches(pattern: str, directory: Directory) -> list[str]:
    paths = [_absolute(pattern, directory)]
    if not os.path.isfile(paths[0]) and glob.has_magic(pattern):  # noqa: PTH113 (never raises)
        expanded = os.path.expanduser(pattern)  # noqa: PTH111
        found = glob.glob(expanded, root_dir=directory, recursive=True)  # noqa: PTH207 (may be absolute)
        paths = [_absolute(path, directory) for path in sorted(found)]
    for path in paths:
        if os.path.islink(path) and not os.path.exists(path):  # noqa: PTH110, PTH114 (never raise)
            raise InputError(f"{path} is a link to {path.readlink()}, which leads to no file")
    # Resolving the folder makes one file of "a/../x.root" and "x.root", and keeps the name that users know.
    return [str(path.parent.resolve() / path.name) for path in paths if os.path.isfile(path)]  # noqa: PTH113


def _no_file(pattern: str, directory: Directory) -> InputError:
    pattern = local_path(pattern) or pattern
    if is_url(pattern):
        return InputError(f"no file matches {pattern!r}")
    path = _absolute(pattern, directory)
    if glob.has_magic(pattern):
        return InputError(f"no file matches {str(path)!r}")
    if os.path.isdir(path):  # noqa: PTH112
        suffixes = (FILE_SUFFIX.search(name) for name in glob.iglob("*", root_dir=path))  # noqa: PTH207
        files = path / f"*{next((suffix[0] for suffix in suffixes if suffix), '.root')}"
        return InputError(f"{str(path)!r} is a folder, not a file; for its files, write {str(files)!r}")
    try:
        neighbours = sorted(entry.name for entry in path.parent.iterdir())
    except (OSError, ValueError):
        return InputError(f"no file {pattern!r}: there is no folder {str(path.parent)!r} to look in")
    return unknown_name("file", path.name, neighbours, str(path.parent.resolve()))
