"""YAML, TOML and JSON files as plain values, with the line of each key where that is known."""

from __future__ import annotations

import re
import tomllib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..._collector import without_collection
from ...errors import InputError
from .._keys import Fault, KeyPath, LineFinder, place_error
from ..texts import decode, read_bytes
from ._json import parse_json
from ._yaml import MOST_LEVELS, TOO_DEEP, parse_yaml

MOST_BYTES = 5_000_000
EMPTY = "the file is empty; an analysis needs `data` and `samples`"

_DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]{{0,99}}+"|'[^'\n]{{0,99}}+')[ \t]*+){{{MOST_LEVELS}}}"""
)


@dataclass(frozen=True)
class Document:
    """The values of a file. `line_of` may take a second pass, so it waits for an error.

    `origins` has the place in the file of each entry of a systematic that was written out.
    """

    name: str
    values: Any = None
    line_of: LineFinder | None = None
    origins: Mapping[KeyPath, KeyPath] = field(default_factory=dict)

    def error(self, path: KeyPath, problem: object, line: int | None = None) -> InputError:
        """Make the error for a problem at a key: ``file, line 3: samples.top.scale: problem``."""
        path = (*self.origins.get(path[:3], path[:3]), *path[3:])
        if line is None and path and self.line_of:
            line = self.line_of(path)
        return place_error(self.name, path, problem, line)


def read_document(path: Path, content: bytes | None = None) -> Document:
    """Read a file, or its `content`, in the format that its name tells. Any other name is taken as YAML."""
    content = read_bytes(path) if content is None else content
    formats = [suffix for suffix in map(str.lower, path.suffixes) if suffix in _PARSERS]
    try:
        if len(content) > MOST_BYTES:
            raise Fault(f"an analysis file may have at most {MOST_BYTES:,} bytes")
        text = decode(content)
        if not text.strip():
            raise Fault(EMPTY)
        if text.lstrip().startswith("```"):
            raise Fault("the lines with ``` belong to the page that this was copied from; take them out")
        with without_collection():
            return Document(str(path), *_PARSERS[formats[-1] if formats else ".yaml"](text))
    except Fault as fault:
        raise Document(str(path)).error(fault.path, fault, fault.line) from None
    except RecursionError:
        raise InputError(f"{path}: {TOO_DEEP}") from None


def _from_toml(text: str) -> tuple[Any, LineFinder]:
    def line_of(path: KeyPath) -> int | None:
        lines = dict(reversed(_toml_keys(text)))
        return next((lines[path[:n]] for n in range(len(path), 0, -1) if path[:n] in lines), None)

    if deep := _DEEP_KEY.search(text):  # tomllib's time and memory are quadratic in the parts of a key
        raise Fault(TOO_DEEP, line=text.count("\n", 0, deep.start()) + 1)
    try:
        return tomllib.loads(text), line_of
    except ValueError as error:
        problem, _, place = str(error).partition(" (at ")
        number = re.match(r"line (\d+)", place)
        line = int(number[1]) if number else text.rstrip("\n").count("\n") + 1
        keys = _toml_keys(text)
        path = next((path for path, at in keys if at == line), ())
        if sum(other == path for other, _ in keys) > 1:
            raise Fault("this key is given twice", path, line) from None
        found = text.split("\n")[line - 1].strip()[:60]
        raise Fault(f"not valid TOML: {problem} in {found!r}", path, line) from None


def _toml_keys(text: str) -> list[tuple[KeyPath, int]]:
    """Find the headers and keys that start a line, because tomllib keeps no positions."""
    keys: list[tuple[KeyPath, int]] = []
    table: KeyPath = ()
    lengths: Counter[KeyPath] = Counter()  # of the arrays of tables
    for number, line in enumerate(text.split("\n"), 1):
        match = re.match(r"\s*(?:(\[\[?)([^\[\]=,]+)\]\]?\s*(?:#|$)|([^\[{#=\s][^=]*)=)", line[:500])
        if not match:
            continue
        names = [name.strip().strip("\"'") for name in (match[2] or match[3]).split(".")]
        if not match[1]:
            keys.append(((*table, *names), number))
            continue
        table = ()
        for depth, name in enumerate(names, 1):
            table = (*table, name)
            lengths[table] += match[1] == "[[" and depth == len(names)
            if lengths[table]:
                table = (*table, lengths[table] - 1)
        keys.append((table, number))
    return keys


_PARSERS = {".yaml": parse_yaml, ".yml": parse_yaml, ".toml": _from_toml, ".json": parse_json}
