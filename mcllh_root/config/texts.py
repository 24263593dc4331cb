"""Text files as people save them: compressed or not, in any Unicode encoding, with any line ending."""

from __future__ import annotations

import gzip
import json
import re
import zlib
from pathlib import Path

from ..errors import InputError, unknown_name
from ._keys import Fault

MOST_BYTES = 200_000_000


def read_bytes(file: Path) -> bytes:
    """Give the content of a file, unpacked if it is gzipped, or an error that names it."""
    try:
        with file.open("rb") as raw:
            stream = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
            content = bytearray()
            # One read of the largest size would reserve that much memory, however small the file.
            while len(content) <= MOST_BYTES and (piece := stream.read(1 << 22)):
                content += piece
    except FileNotFoundError:
        if not file.parent.is_dir():
            raise InputError(f"no file {str(file)!r}: there is no folder {str(file.parent)!r}") from None
        neighbours = sorted(entry.name for entry in file.parent.iterdir())
        raise unknown_name("file", file.name, neighbours, str(file.parent.resolve())) from None
    except (OSError, ValueError, EOFError, zlib.error) as error:
        raise InputError(f"cannot open {file}: {getattr(error, 'strerror', None) or error}") from None
    if len(content) > MOST_BYTES:
        raise InputError(f"{file} has more than {MOST_BYTES:,} bytes, the most that is read as text")
    return bytes(content)


def decode(content: bytes, errors: str = "strict") -> str:
    """Give text with plain line endings and spaces. `errors` is as for `bytes.decode`."""
    # The rule that JSON has for byte-order marks, UTF-16 and UTF-32 is also YAML's.
    try:
        text = content.decode(json.detect_encoding(content), errors)
    except UnicodeDecodeError as error:
        problem = f"the byte 0x{error.object[error.start]:02x} is not {error.encoding.upper()} text"
        line = error.object.count(b"\n", 0, error.start) + 1
        raise Fault(f"{problem}; save the file as UTF-8", line=line) from None
    if "\r" in text:
        text = re.sub(r"\r\r\n|\r\n?", "\n", text)
    # Text copied from a web page has no-break spaces in its indentation and after its punctuation.
    if "\xa0" in text:
        text = re.sub(r"(?m)(?:^|(?<=[:=,-]))[ \xa0]+", lambda spaces: " " * len(spaces[0]), text)
    # Some tools add a second byte-order mark, or end a file with Ctrl-Z or NULs.
    return text.lstrip("\ufeff").rstrip("\x1a\0")
