"""YAML 1.2 as plain values.

The values are built here, from a parser's events. That keeps each key as the text that was typed
(``2018``, ``007``), measures aliases before anything expands them, and makes no Python object from a tag.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any, TypeAlias

from .._keys import Fault, KeyPath, LineFinder

MOST_VALUES = 1_000_000
MOST_LEVELS = 32
TOO_DEEP = "lists or mappings are nested too deeply"

# ruamel.yaml knows YAML 1.2, but needs a second for this many characters. libyaml is far faster, but its
# syntax is that of YAML 1.1, so what it refuses in the words below may be valid all the same.
_LONG_TEXT = 50_000
_VERSIONS_DIFFER = re.compile(r"scanning (an anchor|a directive|a block scalar)|unexpected ':'")

# The core schema of YAML 1.2.2, section 10.3.2.
_PLAIN_SCALARS: list[tuple[re.Pattern[str], Callable[[str], object]]] = [
    (re.compile(r"null|Null|NULL|~|"), lambda _: None),
    (re.compile(r"true|True|TRUE|false|False|FALSE"), lambda text: text[0] in "tT"),
    (re.compile(r"[-+]?[0-9]{1,300}"), int),
    (re.compile(r"0o[0-7]{1,200}|0x[0-9a-fA-F]{1,200}"), lambda text: int(text, 0)),
    (re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?"), float),
    (re.compile(r"[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)"), lambda text: float(text.replace(".", ""))),
]
_STANDARD_TAGS = {
    f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "map", "seq")
}

# For each key or item of a mapping or list, its line and the same for what it holds.
_Lines: TypeAlias = "dict[Any, tuple[int, _Lines]] | None"


def parse_yaml(text: str) -> tuple[Any, LineFinder]:
    """Give the values of the one document in `text`, and a way to find the line of a key or an item."""
    if len(text) > _LONG_TEXT:
        import yaml

        try:
            return _document(yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader)))
        except yaml.YAMLError as error:
            if not _VERSIONS_DIFFER.search(str(error)):
                raise _syntax_fault(error, text) from None

    from ruamel.yaml import YAML
    from ruamel.yaml.error import YAMLError

    try:
        return _document(YAML(typ="safe", pure=True).parse(text))
    except YAMLError as error:
        raise _syntax_fault(error, text) from None
    except Fault:
        raise
    except (AssertionError, OverflowError, ValueError):  # ruamel.yaml lets these two faults escape unnamed
        raise Fault("not valid YAML: an unknown %YAML version, or a \\U escape beyond Unicode") from None


def _document(events: Iterator[Any]) -> tuple[Any, LineFinder]:
    builder = _Builder(events)
    document, lines = None, None
    for event in events:
        if type(event).__name__ != "DocumentStartEvent":
            continue
        found = builder.value(next(events))
        if document is None:
            document, lines = found
        elif found[0] is not None:
            raise Fault("a second document starts here; an analysis is one", line=_line(event))
    return document, partial(_line_of, lines)


def _line_of(lines: _Lines, path: KeyPath) -> int | None:
    line = None
    for step in path:
        if lines is None or step not in lines:
            break
        line, lines = lines[step]
    return line


class _Builder:
    def __init__(self, events: Iterator[Any]) -> None:
        self._events = events
        self._path: list[str | int] = []
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._size = 0  # the number of values so far, with every alias expanded

    def value(self, event: Any) -> tuple[Any, _Lines]:
        """Build the value that starts with this event."""
        kind, size_before, lines = type(event).__name__, self._size, None
        if kind == "AliasEvent":
            if event.anchor not in self._anchors:
                raise self._fault(f"no anchor &{event.anchor} is complete before this alias", event)
            value, size = self._anchors[event.anchor]
            self._grow(size, event)
            return value, None
        if event.tag is not None and str(event.tag) not in _STANDARD_TAGS:
            # Left alone, `selection: ! passed` would lose its negation.
            raise self._fault("YAML reads a leading ! as a tag; put the text in quotes", event)
        if len(self._path) > MOST_LEVELS:
            raise Fault(TOO_DEEP, line=_line(event))
        if kind == "ScalarEvent":
            self._grow(1 + len(event.value) // 100, event)
            is_text = event.style if event.tag is None else str(event.tag).endswith(":str")
            value = event.value if is_text else _plain_scalar(event.value)
        else:
            self._grow(1, event)
            self._path.append(0)
            value, lines = self._sequence() if kind == "SequenceStartEvent" else self._mapping()
            self._path.pop()
        if event.anchor:
            self._anchors[event.anchor] = value, self._size - size_before
        return value, lines or None

    def _sequence(self) -> tuple[list[Any], _Lines]:
        items: list[Any] = []
        lines = {}
        for number, event in enumerate(self._events):
            if type(event).__name__ == "SequenceEndEvent":
                break
            self._path[-1] = number
            item, inner = self.value(event)
            items.append(item)
            lines[number] = _line(event), inner
        return items, lines

    def _mapping(self) -> tuple[dict[str, Any], _Lines]:
        own: dict[str, Any] = {}
        merges = []
        lines: dict[str, tuple[int, _Lines]] = {}
        while (kind := type(event := next(self._events)).__name__) != "MappingEndEvent":
            if kind != "ScalarEvent":
                self._path.pop()
                raise self._fault("a key must be text; text that starts with { or [ needs quotes", event)
            key = self._path[-1] = event.value
            if key in own:
                raise self._fault(f"this key is given twice, first on line {lines[key][0]}", event)
            value, inner = self.value(next(self._events))
            lines[key] = _line(event), inner
            if key != "<<" or event.style:
                own[key] = value
                continue
            for defaults in value if isinstance(value, list) else [value]:
                if not isinstance(defaults, dict):
                    raise self._fault("only mappings can be merged", event)
                merges.append(defaults)
        if merges:  # a mapping's own keys win, and then those of the first that it merges
            own = {key: value for each in (*reversed(merges), own) for key, value in each.items()}
        return own, lines

    def _grow(self, size: int, event: Any) -> None:
        self._size += size
        if self._size > MOST_VALUES:
            problem = f"the file has over {MOST_VALUES:,} values once its aliases are expanded"
            raise Fault(problem, line=_line(event))

    def _fault(self, problem: str, event: Any) -> Fault:
        return Fault(problem, tuple(self._path), _line(event))


@lru_cache(256)
def _plain_scalar(text: str) -> object:
    for pattern, convert in _PLAIN_SCALARS:
        if pattern.fullmatch(text):
            return convert(text)
    return text


def _syntax_fault(error: Any, text: str) -> Fault:
    if not hasattr(error, "problem_mark"):
        control = chr(error.character)  # the two parsers count its position in different units
        line = text.count("\n", 0, text.find(control)) + 1
        return Fault(f"not valid YAML: the control character {control!r}", line=line)
    line = (error.problem_mark or error.context_mark).line + 1
    if "nesting depth" in str(error.problem):  # libyaml looks ahead, and meets its own limit first
        return Fault(TOO_DEEP, line=line)
    found = "".join(text.split("\n")[line - 1 : line])
    problem = " ".join(filter(None, [error.context and f"{error.context},", error.problem]))
    if "\t" in found[: len(found) - len(found.lstrip())]:
        problem = "indent with spaces, not tabs"
    elif "escape" in problem:
        problem += "; write a path with backslashes in single quotes"
    elif re.search(r"mapping values|<scalar>|expected key|tag|anchor|alias|flow", problem):
        problem += "; text with ': ', brackets, commas or a leading ! & * { may need quotes"
    return Fault(f"not valid YAML: {problem} (in {found.strip()[:60]!r})", line=line)


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1
