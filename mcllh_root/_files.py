"""Write a file whole or not at all."""

from __future__ import annotations

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import InputError

_ACCESS_LIST = "system.posix_acl_access"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a file to write, which takes the place of `path` once it is complete and on the disk."""
    with draft_beside(path) as draft:
        yield draft
        if draft is path:
            return
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        if path.exists():
            _copy_permissions(path, draft)
        draft.replace(path.resolve())


@contextmanager
def draft_beside(path: Path) -> Iterator[Path]:
    """Make an empty file in the folder of `path`, for a while. A device or a pipe is its own draft."""
    try:
        with suppress(FileNotFoundError):
            path.stat()  # names a loop of links
        if path.exists() and not path.is_file():
            yield path
            return
        draft = path.resolve().with_name(f".{path.name[:50]}.{secrets.token_hex(4)}.part")
        draft.touch(0o600 if path.exists() else 0o666, exist_ok=False)  # private until it has the old mode
        try:
            yield draft
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def _copy_permissions(old: Path, new: Path) -> None:
    """Give a file the owner, group, mode and access list of the one that it replaces, as far as one may."""
    status = old.stat()
    mode = stat.S_IMODE(status.st_mode)
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(new, -1, status.st_gid)
            os.chown(new, status.st_uid, -1)
        if new.stat().st_gid != status.st_gid:  # another group gets no more than everybody had
            mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    if hasattr(os, "getxattr"):
        with suppress(OSError):
            os.setxattr(new, _ACCESS_LIST, os.getxattr(old, _ACCESS_LIST))
    new.chmod(mode)
