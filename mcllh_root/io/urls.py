"""The spelling of URLs, as fsspec takes them: queries, chains such as ``zip://a::file://b``, and globs."""

from __future__ import annotations

import glob
import os
import posixpath
import re
from collections.abc import Hashable
from contextlib import suppress
from urllib.parse import unquote

from ..errors import InputError

PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".hd5")
_SUFFIX = "|".join([r"\.root(?:\.\d+)?", *map(re.escape, (*PARQUET_SUFFIXES, *HDF5_SUFFIXES))])
FILE_SUFFIX = re.compile(rf"(?:{_SUFFIX})(?=:|$)", re.IGNORECASE)

_PROTOCOL = r"(?:\w+::)*[A-Za-z][\w+.-]+://"
# What follows is a URL or a file's name, unlike the rest of an IPv6 address or of an object's name.
_LINK = re.compile(rf"::(?={_PROTOCOL}|[^\]=&]*\.[A-Za-z]\w*(?::|$))")
_LOCAL = re.compile(r"(?:file|local)://(?:localhost(?=/))?(?:/(?=[A-Za-z]:[\\/]))?", re.IGNORECASE)
_PORTS = {"http": 80, "https": 443, "root": 1094, "roots": 1094}  # of the protocols that have queries


def is_url(path: str) -> bool:
    """Tell a URL from a local path."""
    return re.match(_PROTOCOL, path) is not None


def local_path(url: str) -> str | None:
    """Give the path of a ``file://`` URL, or None for anything else."""
    start = _LOCAL.match(url)
    if start is None:
        return None
    path = url[start.end() :]
    # Path.as_uri writes a space as %20, and people write it as it is.
    return path if os.path.lexists(path) else unquote(path)


def url_suffix(url: str) -> str:
    """Give the suffix of the file that a URL ends in, in lower case."""
    link = next(link for link in _LINK.split(url) if "://" in link)
    return posixpath.splitext(_cut_query(link)[0])[1].lower()


def url_splits(text: str) -> list[tuple[str, str | None]]:
    """List the ways to split ``"url:object"``, the likeliest first. Only a query leaves several."""
    *inner, last = _LINK.split(text)
    for i, link in enumerate(inner):  # uproot's spelling, zip://a.root:events::file://b.zip
        suffix = FILE_SUFFIX.search(link)
        if suffix and suffix.end() < len(link):
            inner[i] = link[: suffix.end()]
            return [("::".join([*inner, last]), link[suffix.end() + 1 :].strip() or None)]
    path, query = _cut_query(last)
    before = len(text) - len(last)
    if query:
        # Before the last "=" the query goes on, and a colon before a digit is likelier a time or a port.
        start = before + len(path) + query.rfind("=") + 1
        ends = [*(i for i in range(start, len(text)) if text[i] == ":"), len(text)]
        ends.sort(key=lambda i: re.match(r":(?:\d|//)", text[i:]) is not None)
    else:
        host = re.match(
            rf"{_PROTOCOL}(?:(?:[^/]*@)?(?:\[[^/\]]*\]|[^/:]*)(?::\d+)?(?=/))?|[A-Za-z]:[\\/]", last
        )
        start = before + (host.end() if host else 0)
        suffix = FILE_SUFFIX.search(text, start)
        ends = [suffix.end() if suffix else colon if (colon := text.rfind(":", start)) >= 0 else len(text)]
    return [(text[:end], text[end + 1 :].strip() or None) for end in ends]


def anchored(url: str, directory: str | os.PathLike[str] | None) -> str:
    """Take a relative path at the end of a chain, as in ``zip://a.root::mc.zip``, from `directory`."""
    *inner, last = _LINK.split(url)
    path = local_path(last) if is_url(last) else last
    if directory is None or path is None or os.path.isabs(path) or path.startswith("~"):  # noqa: PTH117
        return url
    return "::".join([*inner, f"file://{glob.escape(os.path.abspath(directory))}/{path}"])  # noqa: PTH100


def matching_urls(url: str) -> list[str]:
    """Expand the globs in every link of a URL, in sorted order."""
    found = [""]
    try:
        for link in reversed(_LINK.split(url)):
            found = [f"::{match}{rest}" for rest in found for match in _matching_links(link, rest)]
    except Exception as error:  # each protocol has errors of its own
        raise InputError(f"cannot list the files of {url}: {error!r:.200}") from error
    return [match.removeprefix("::") for match in found]


def same_file_key(path: str) -> Hashable:
    """Give what is equal for all paths and URLs that are known to reach one file."""
    if not is_url(path):
        with suppress(OSError):
            status = os.stat(path)  # noqa: PTH116
            if status.st_ino:  # some network file systems have none, or use one number twice
                return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns
        return os.path.realpath(path)
    # A link that is one word, such as simplecache, changes only the way to the file.
    keys = [_link_key(link) for link in _LINK.split(path) if not link.isidentifier()]
    return keys[0] if len(keys) == 1 else tuple(keys)


def _link_key(link: str) -> Hashable:
    if (local := local_path(link) if is_url(link) else link) is not None:
        return same_file_key(local)
    address, query = _cut_query(link)
    protocol, _, rest = address.partition("://")
    protocol = protocol.lower()
    if protocol not in _PORTS:
        return protocol, posixpath.normpath(rest.lstrip("/")), query
    host, _, path = rest.partition("/")
    host = host.rpartition("@")[2].lower().removesuffix(f":{_PORTS[protocol]}")
    # XRootD's query only says how to connect. A web server's may choose the file.
    return host, posixpath.normpath(unquote(path).lstrip("/")), query if protocol.startswith("http") else ""


def _cut_query(link: str) -> tuple[str, str]:
    """Split off a query, with its question mark. One that is part of a file's name is a wildcard."""
    has_queries = link.partition("://")[0].lower() in _PORTS
    for mark in re.finditer(r"\?", link):
        before, after = link[: mark.start()], link[mark.end() :]
        is_in_name = re.match(rf"[^=&]*(?:{_SUFFIX})(?:[:?]|$)", after, re.IGNORECASE)
        ends_name = re.search(rf"(?:{_SUFFIX})$", before, re.IGNORECASE)
        if (ends_name or not is_in_name) and (has_queries or "=" in after):
            return before, link[mark.start() :]
    return link, ""


def _matching_links(link: str, rest: str) -> list[str]:
    """Expand one link of a chain, inside the file that the `rest` of the chain names."""
    if (local := local_path(link)) is not None:
        link = f"file://{local}"
    address, query = _cut_query(link)
    if not glob.has_magic(re.sub(r"://(?:[^/]*@)?\[[\da-fA-F:.]+\]", "", address)):  # an IPv6 host is no glob
        return [link]
    import fsspec

    # HTTP and XRootD take any "?" for the start of a query, and XRootD refuses a null character.
    spelt = address.replace("?", "[!\1]")
    # A file system that fsspec has used before may remember its listings, and miss newer files.
    filesystem, pattern = fsspec.core.url_to_fs(spelt + rest, skip_instance_cache=True)
    start = spelt.removesuffix(pattern)
    if not re.search(r"[*?]", address) and filesystem.isfile(pattern + query):
        return [link]  # a file whose name looks like a glob stands for itself
    found = filesystem.glob(pattern, detail=True)
    paths = sorted(path for path, details in found.items() if details.get("type") != "directory")
    if glob.has_magic(start):  # the file system has respelt the pattern
        return [filesystem.unstrip_protocol(path) + query for path in paths]
    return [start + path + query for path in paths]
