"""YAML, TOML and JSON files as plain values, with the line of each key where that is known."""

from __future__ import annotations

import json
import re
import tomllib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError
from ._keys import Fault, KeyPath, Lines, show_path
from ._yaml import parse_yaml

MOST_BYTES = 5_000_000
EMPTY = "the file is empty; an analysis needs `data` and `samples`"


@dataclass(frozen=True)
class Document:
    """The values of a file. Finding `lines` may take a second pass, so it waits for an error."""

    name: str
    values: Any = None
    lines: Callable[[], Lines] = dict

    def error(self, path: KeyPath, problem: object, line: int | None = None) -> InputError:
        """Make the error for a problem at a key: ``file, line 3: samples.top.scale: problem``."""
        if line is None:
            lines = self.lines()
            line = next((lines[path[:n]] for n in range(len(path), 0, -1) if path[:n] in lines), None)
        place = f"{self.name}, line {line}" if line else self.name
        return InputError(f"{place}: {show_path(path)}: {problem}" if path else f"{place}: {problem}")


def read_document(path: Path) -> Document:
    """Read a file in the format that its name tells. Any other name is taken as YAML."""
    with path.open("rb") as file:
        content = file.read(MOST_BYTES + 1)
    formats = [suffix for suffix in map(str.lower, path.suffixes) if suffix in _PARSERS]
    try:
        if len(content) > MOST_BYTES:
            raise Fault(f"an analysis file may have at most {MOST_BYTES:,} bytes")
        return Document(str(path), *_PARSERS[formats[-1] if formats else ".yaml"](_decode(content)))
    except Fault as fault:
        raise Document(str(path)).error(fault.path, fault, fault.line) from None
    except RecursionError:
        raise InputError(f"{path}: lists or mappings are nested too deeply") from None


def _decode(content: bytes) -> str:
    # The rule that JSON has for byte-order marks, UTF-16 and UTF-32 is also YAML's.
    encoding = json.detect_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        problem = f"the byte 0x{error.object[error.start]:02x} is not {error.encoding.upper()} text"
        line = error.object.count(b"\n", 0, error.start) + 1
        raise Fault(f"{problem}; save the file as UTF-8", line=line) from None
    # Some tools add a second byte-order mark, or end a file with Ctrl-Z or NULs.
    text = re.sub(r"\r\r\n|\r\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a\0")
    if not text.strip():
        raise Fault(EMPTY)
    # Text copied from a web page has no-break spaces in its indentation and after its punctuation.
    return re.sub(r"(?m)(?:^|(?<=[:=,-]))[ \xa0]+", lambda spaces: " " * len(spaces[0]), text)


def _from_yaml(text: str) -> tuple[Any, Callable[[], Lines]]:
    values, lines = parse_yaml(text)
    return values, lambda: lines


def _from_json(text: str) -> tuple[Any, Callable[[], Lines]]:
    # JSON is also YAML, and that parser knows the lines.
    def parse_as_yaml() -> tuple[Lines, Fault | None]:
        try:
            return parse_yaml(text.replace("\t", " "))[1], None
        except Fault as fault:
            return {}, fault

    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for key, times in Counter(key for key, _ in pairs).items():
            if times > 1:
                located = parse_as_yaml()[1]
                raise located if located and located.path else Fault("this key is given twice", (key,))
        return dict(pairs)

    try:
        return json.loads(text, object_pairs_hook=mapping), lambda: parse_as_yaml()[0]
    except json.JSONDecodeError as error:
        found = text[error.pos :].partition("\n")[0][:40]
        problem = f"not valid JSON: {error.msg.removesuffix(' at')} at {repr(found) if found else 'the end'}"
        raise Fault(problem, line=error.lineno) from None
    except Fault:
        raise
    except ValueError:
        raise Fault("a number has too many digits") from None


def _from_toml(text: str) -> tuple[Any, Callable[[], Lines]]:
    try:
        return tomllib.loads(text), lambda: dict(reversed(_toml_keys(text)))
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


_PARSERS = {".yaml": _from_yaml, ".yml": _from_yaml, ".toml": _from_toml, ".json": _from_json}
