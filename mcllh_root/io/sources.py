"""What a source names: files and objects in them, or things that are already in memory."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from ..errors import InputError, unknown_name
from ..model.histogram import is_histogram

Directory: TypeAlias = "str | os.PathLike[str] | None"

_URL_START = re.compile(r"(?:\w+::)*[A-Za-z][\w+.-]+://[^/]*")
_DRIVE = re.compile(r"[A-Za-z]:[\\/]")
_ROOT_SUFFIX = re.compile(r"\.root(?:\.\d+)?(?:\?[^:]*)?(?=:|$)", re.IGNORECASE)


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
        if is_from_uproot(self.held) and hasattr(self.held, "object_path"):
            return f"{self.held.file.file_path}:{self.held.object_path.lstrip('/')}"
        return f"the {'histogram' if is_histogram(self.held) else type(self.held).__name__} in memory"


def is_from_uproot(thing: object) -> bool:
    """Tell whether uproot read this from a file."""
    return any(kind.__module__.partition(".")[0] == "uproot" for kind in type(thing).__mro__)


def is_url(path: str) -> bool:
    """Tell a URL from a local path."""
    return _URL_START.match(path) is not None


def source_parts(source: object, directory: Directory = None) -> list[Part]:
    """List what a source names, in order, with globs expanded and paths made absolute."""
    if isinstance(source, (str, os.PathLike)):
        return _in_files(*split_source(os.fspath(source), directory), directory)
    if isinstance(source, (list, tuple)) and not is_histogram(source):
        if _is_pair(source, directory):
            return _in_files(os.fspath(source[0]), source[1], directory)
        if not source:
            raise InputError("the list of sources is empty")
        return [part for item in source for part in source_parts(item, directory)]
    if isinstance(source, dict) and source and all(isinstance(name, str) for name in source.values()):
        return source_parts(list(source.items()), directory)  # uproot's {path: object}
    return [Part(held=source, identity=id(source))]


def source_names(source: object, directory: Directory = None) -> list[tuple[str, str | None]]:
    """List the files that a source names, each with its object if one is named."""
    return [(part.path, part.object_name) for part in source_parts(source, directory) if part.path]


def friend_sources(friends: object) -> list[tuple[str | None, object]]:
    """List friends with their aliases, from one source, a list of them or a mapping by alias."""
    if friends is None:
        return []
    if isinstance(friends, dict) and all(_names_files(source) for source in friends.values()):
        is_by_path = any(_ROOT_SUFFIX.search(str(key)) for key in friends)
        return [(None, friends)] if is_by_path else list(friends.items())
    is_several = isinstance(friends, (list, tuple)) and not _is_pair(friends, None)
    return [(None, source) for source in friends] if is_several else [(None, friends)]  # type: ignore[attr-defined]


def split_source(text: str, directory: Directory = None) -> tuple[str, str | None]:
    """Split ``"path:object"``. Either may hold colons, so files that exist decide first."""
    start = _URL_START.match(text) or _DRIVE.match(text)
    colons = [i for i in range(start.end() if start else 0, len(text)) if text[i] == ":"]
    ends = [len(text), *reversed(colons)]
    end = None if is_url(text) else next((i for i in ends if _matches(text[:i], directory)), None)
    if end is None:
        suffix = _ROOT_SUFFIX.search(text, start.end() if start else 0)
        end = suffix.end() if suffix else colons[-1] if colons else len(text)
    return text[:end], text[end + 1 :].strip() or None


def _names_files(source: object) -> bool:
    if isinstance(source, (list, tuple)):
        return bool(source) and _names_files(source[0])
    return (
        isinstance(source, (str, os.PathLike, Mapping))
        or is_from_uproot(source)
        or hasattr(source, "columns")
    )


def _is_pair(items: list[Any] | tuple[Any, ...], directory: Directory) -> bool:
    """Tell ``(path, object)`` from two sources."""
    if len(items) != 2 or not isinstance(items[0], (str, os.PathLike)):
        return False
    name = items[1]
    if not isinstance(name, str):
        return name is None
    if split_source(os.fspath(items[0]), directory)[1] is not None:
        return False
    return not (_ROOT_SUFFIX.search(name) or is_url(name) or _matches(name, directory))


def _in_files(pattern: str, object_name: str | None, directory: Directory) -> list[Part]:
    paths = _remote_matches(pattern) if is_url(pattern) else _matches(pattern, directory)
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
    paths = [_absolute(pattern, directory)]
    if not os.path.isfile(paths[0]) and glob.has_magic(pattern):  # noqa: PTH113 (never raises)
        expanded = os.path.expanduser(pattern)  # noqa: PTH111
        found = glob.glob(expanded, root_dir=directory, recursive=True)  # noqa: PTH207 (may be absolute)
        paths = [_absolute(path, directory) for path in sorted(found)]
    # Resolving the folder makes one file of "a/../x.root" and "x.root", and keeps the name that users know.
    return [str(path.parent.resolve() / path.name) for path in paths if os.path.isfile(path)]  # noqa: PTH113


def _remote_matches(url: str) -> list[str]:
    if "*" not in url.partition("?")[0]:
        return [url]
    import fsspec

    try:
        filesystem, pattern = fsspec.core.url_to_fs(url)
        return [filesystem.unstrip_protocol(path) for path in sorted(filesystem.glob(pattern))]
    except Exception as error:  # each protocol has errors of its own
        raise InputError(f"cannot list the files of {url}: {error!r:.200}") from error


def _no_file(pattern: str, directory: Directory) -> InputError:
    if is_url(pattern):
        return InputError(f"no file matches {pattern!r}")
    path = _absolute(pattern, directory)
    if glob.has_magic(pattern):
        return InputError(f"no file matches {str(path)!r}")
    if os.path.isdir(path):  # noqa: PTH112
        return InputError(
            f"{str(path)!r} is a folder, not a file; for its files, write {str(path / '*.root')!r}"
        )
    try:
        neighbours = sorted(entry.name for entry in path.parent.iterdir())
    except (OSError, ValueError):
        return InputError(f"no file {pattern!r}: there is no folder {str(path.parent)!r} to look in")
    return unknown_name("file", path.name, neighbours, str(path.parent.resolve()))
