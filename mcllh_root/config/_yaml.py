"""YAML 1.2 as plain values.

The values are built here, from ruamel.yaml's events. That keeps each key as the text that was typed
(``2018``, ``007``), measures aliases before anything expands them, and makes no Python object from a tag.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import Any

from ._keys import Fault, KeyPath, Lines

MOST_VALUES = 1_000_000
MOST_LEVELS = 32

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


def parse_yaml(text: str) -> tuple[Any, Lines]:
    """Give the values of the one document in `text`, and the line of each key and item."""
    from ruamel.yaml import YAML
    from ruamel.yaml.error import YAMLError

    events = YAML(typ="safe", pure=True).parse(text)
    builder = _Builder(events)
    document = None
    try:
        for event in events:
            if _kind(event) != "DocumentStart":
                continue
            values = builder.value(next(events), ())
            if document is not None and values is not None:
                raise Fault("a second document starts here; an analysis is one", line=_line(event))
            document = values if document is None else document
    except YAMLError as error:
        raise _syntax_fault(error, text) from None
    except Fault:
        raise
    except (AssertionError, OverflowError, ValueError):  # ruamel.yaml lets these two faults escape unnamed
        raise Fault("not valid YAML: an unknown %YAML version, or a \\U escape beyond Unicode") from None
    return document, builder.lines


class _Builder:
    def __init__(self, events: Iterator[Any]) -> None:
        self.events = events
        self.lines: Lines = {}
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.size = 0  # the number of values so far, with every alias expanded

    def value(self, event: Any, path: KeyPath) -> Any:
        kind, size_before = _kind(event), self.size
        if kind == "Alias":
            if event.anchor not in self.anchors:
                raise Fault(f"no anchor &{event.anchor} is complete before this alias", path, _line(event))
            value, size = self.anchors[event.anchor]
            self._grow(size, event)
            return value
        if event.tag is not None and str(event.tag) not in _STANDARD_TAGS:
            # Left alone, `selection: ! passed` would lose its negation.
            raise Fault("YAML reads a leading ! as a tag; put the text in quotes", path, _line(event))
        if len(path) > MOST_LEVELS:
            raise Fault("lists or mappings are nested too deeply", line=_line(event))
        if kind == "Scalar":
            self._grow(1 + len(event.value) // 100, event)
            value = _scalar(event)
        else:
            self._grow(1, event)
            value = self._sequence(path) if kind == "SequenceStart" else self._mapping(path)
        if event.anchor:
            self.anchors[event.anchor] = value, self.size - size_before
        return value

    def _sequence(self, path: KeyPath) -> list[Any]:
        items: list[Any] = []
        while _kind(event := next(self.events)) != "SequenceEnd":
            place = (*path, len(items))
            self.lines[place] = _line(event)
            items.append(self.value(event, place))
        return items

    def _mapping(self, path: KeyPath) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        while _kind(event := next(self.events)) != "MappingEnd":
            if _kind(event) != "Scalar":
                raise Fault(
                    "a key must be text; text that starts with { or [ needs quotes", path, _line(event)
                )
            key, place = event.value, (*path, event.value)
            if key in own:
                raise Fault(
                    f"this key is given twice, first on line {self.lines[place]}", place, _line(event)
                )
            self.lines[place] = _line(event)
            value = self.value(next(self.events), place)
            if key != "<<" or event.style:
                own[key] = value
                continue
            for defaults in value if isinstance(value, list) else [value]:
                if not isinstance(defaults, dict):
                    raise Fault("only mappings can be merged", place, _line(event))
                merged = defaults | merged
        return merged | own

    def _grow(self, size: int, event: Any) -> None:
        self.size += size
        if self.size > MOST_VALUES:
            problem = f"the file has over {MOST_VALUES:,} values once its aliases are expanded"
            raise Fault(problem, line=_line(event))


def _scalar(event: Any) -> object:
    is_text = bool(event.style) if event.tag is None else str(event.tag).endswith(":str")
    for pattern, convert in () if is_text else _PLAIN_SCALARS:
        if pattern.fullmatch(event.value):
            return convert(event.value)
    return event.value


def _syntax_fault(error: Any, text: str) -> Fault:
    if not hasattr(error, "problem_mark"):
        line = text.count("\n", 0, error.position) + 1
        return Fault(f"not valid YAML: the control character {text[error.position]!r}", line=line)
    line = (error.problem_mark or error.context_mark).line + 1
    found = "".join(text.split("\n")[line - 1 : line])
    problem = " ".join(filter(None, [error.context and f"{error.context},", error.problem]))
    if "\t" in found[: len(found) - len(found.lstrip())]:
        problem = "indent with spaces, not tabs"
    elif "escape" in problem:
        problem += "; write a path with backslashes in single quotes"
    elif re.search(r"mapping values|<scalar>|tag|anchor|alias|flow", problem):
        problem += "; text with ': ', brackets, commas or a leading ! & * { may need quotes"
    return Fault(f"not valid YAML: {problem} (in {found.strip()[:60]!r})", line=line)


def _kind(event: Any) -> str:
    return type(event).__name__.removesuffix("Event")


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1
