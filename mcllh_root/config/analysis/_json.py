"""JSON as plain values. The line of a key is sought only when it is needed, by skipping what comes before."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from functools import partial
from itertools import count
from typing import Any

from .._keys import Fault, KeyPath, LineFinder

_PUNCTUATION = re.compile(r"[\s,:]*")


class _Repeating(dict[str, Any]):
    """A mapping that was given `key` twice."""

    key: str


def parse_json(text: str) -> tuple[Any, LineFinder]:
    """Give the values in `text`, and a way to find the line of a key or an item."""
    has_repeats = False

    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        nonlocal has_repeats
        if len(whole := dict(pairs)) == len(pairs):
            return whole
        has_repeats, start = True, _Repeating()
        for start.key, value in pairs:
            if start.key in start:
                break
            start[start.key] = value
        return start

    try:
        values = json.loads(text, object_pairs_hook=mapping)
    except json.JSONDecodeError as error:
        found = text[error.pos :].partition("\n")[0][:40]
        problem = f"not valid JSON: {error.msg.removesuffix(' at')} at {repr(found) if found else 'the end'}"
        if found.startswith(("//", "/*", "#")):
            problem += "; JSON has no comments, unlike YAML and TOML"
        elif found.startswith(("}", "]")) and text[: error.pos].rstrip().endswith(","):
            problem += "; take out the comma before it"
        raise Fault(problem, line=error.lineno) from None
    except ValueError:
        raise Fault("a number has too many digits") from None
    if has_repeats:
        path = _first_repeat(values)
        places = _places(text, _follow(text, path[:-1])[1], path[-1])
        first, second = (_line(text, next(places)[0]) for _ in range(2))
        raise Fault(f"this key is given twice, first on line {first}", path, second)
    return values, partial(_line_of, text)


def _first_repeat(values: Any) -> KeyPath:
    """Give the path of the first key that is given twice below a list or a mapping, or an empty one."""
    for step, value in values.items() if isinstance(values, dict) else enumerate(values):
        if isinstance(value, (dict, list)) and value and (path := _first_repeat(value)):
            return (step, *path)
    return (values.key,) if isinstance(values, _Repeating) else ()


def _line_of(text: str, path: KeyPath) -> int | None:
    start = _follow(text, path)[0]
    return None if start is None else _line(text, start)


def _follow(text: str, path: KeyPath) -> tuple[int | None, int]:
    """Go along a path as far as it exists. Give the starts of its last key or item, and of the value."""
    place: tuple[int | None, int] = None, _next_token(text, 0)
    for step in path:
        if (found := next(_places(text, place[1], step), None)) is None:
            break
        place = found
    return place


def _places(text: str, opening: int, step: str | int) -> Iterator[tuple[int, int]]:
    """Yield where a key or an item starts, and where its value does, inside the bracket at `opening`."""
    if text[opening] not in "[{":
        return
    decode, end = json.JSONDecoder().raw_decode, opening + 1
    for name in count():
        start = value = _next_token(text, end)
        if text[start] in "]}":
            return
        if text[opening] == "{":
            name, end = decode(text, start)
            value = _next_token(text, end)
        if name == step:
            yield start, value
        end = decode(text, value)[1]


def _next_token(text: str, position: int) -> int:
    return _PUNCTUATION.match(text, position).end()  # type: ignore[union-attr]


def _line(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1
