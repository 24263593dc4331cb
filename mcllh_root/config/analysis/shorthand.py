"""The short forms of an analysis file, written out: named `expressions`, and systematics with `each`."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ...errors import InputError
from ...expressions import parse
from ...expressions.tokens import MAX_LENGTH, tokenize
from .._keys import KeyPath
from .documents import MOST_BYTES, Document

_MOST_WRITTEN_OUT = 10 * MOST_BYTES


def substituted(text: str, named: Mapping[str, str]) -> str:
    """Put in what each name stands for, except where it is that of a member or a function."""
    tokens = tokenize(text) if named else []
    pieces, start, length = [], 0, len(text)
    for i, token in enumerate(tokens):
        is_name = token.kind == "word" and tokens[i - 1].kind not in (".", "::", "@")
        if is_name and token.text in named and tokens[i + 1].kind not in ("(", "::"):
            pieces += [text[start : token.column], f"({named[token.text]})"]
            start = token.column + len(token.text)
            if (length := length + len(pieces[-1])) > MAX_LENGTH:
                raise InputError(f"with its names written out, this has over {MAX_LENGTH:,} characters")
    return "".join([*pieces, text[start:]])


def named_expressions(document: Document) -> dict[str, str]:
    """Give each in terms of branches and parameters. What is not of the right type is left to the schema."""
    given = document.values.get("expressions") if isinstance(document.values, dict) else None
    named: dict[str, str] = {}
    if not isinstance(given, dict):
        return named
    for name, value in given.items():
        try:
            if not name.isidentifier() or tokenize(name)[0].kind != "word":
                raise InputError("the name of an expression must be one word, such as n_jets")
            for key in ("parameters", "systematics"):
                if isinstance(document.values.get(key), dict) and name in document.values[key]:
                    raise InputError(f"this name is also in `{key}`")
            if type(value) in (str, int, float):
                for later in (
                    x for x in parse(str(value)).names if x in given and x not in named and x != name
                ):
                    raise InputError(f"it uses {later!r}, which must then come before it")
                named[name] = parse(substituted(str(value), named)).text
        except InputError as error:
            raise document.error(("expressions", name), error) from None
    return named


def with_each_written_out(document: Document) -> Document:
    """Give each name in an `each` its own entry, and make a group of them under the entry's key."""
    given = document.values.get("systematics") if isinstance(document.values, dict) else None
    if not isinstance(given, dict):
        return document
    entries: dict[KeyPath, Any] = {}
    for key, value in given.items():
        is_list = isinstance(value, list) and value
        entries |= {(key, i): x for i, x in enumerate(value)} if is_list else {(key,): value}
    if not any(isinstance(entry, dict) and "each" in entry for entry in entries.values()):
        return document
    systematics: dict[str, list[Any]] = {}
    origins: dict[KeyPath, KeyPath] = {}
    groups: dict[str, dict[str, None]] = {}
    size = 0
    for place, entry in entries.items():
        key, copies = str(place[0]), {str(place[0]): entry}
        if isinstance(entry, dict) and "each" in entry:
            names = _names(document, ("systematics", *place, "each"), entry["each"])
            keys = {x: value for x, value in entry.items() if x != "each"}
            if (size := size + len(names) * len(json.dumps(keys, default=str))) > _MOST_WRITTEN_OUT:
                problem = f"written out, the systematics have over {_MOST_WRITTEN_OUT:,} characters"
                raise document.error(("systematics", *place), problem)
            copies = {name: _filled_in(keys, name, i) for i, name in enumerate(names)}
            groups.setdefault(key, {}).update(dict.fromkeys(names))
        for name, copy in copies.items():
            own = systematics.setdefault(name, [])
            origins["systematics", name, len(own)] = ("systematics", *place)
            own += [] if copy == [] and len(place) == 1 else [copy]
    values = document.values | {"systematics": systematics}
    if isinstance(own_groups := values.get("groups") or {}, dict):
        values["groups"] = {key: [*names] for key, names in groups.items()} | own_groups
    return replace(document, values=values, origins=origins)


def _names(document: Document, path: KeyPath, given: object) -> list[str]:
    if not (isinstance(given, list) and given and all(type(x) in (str, int) and x != "" for x in given)):
        raise document.error(path, "must be a list of the systematics' names")
    names = [*map(str, given)]
    for name in (name for name, count in Counter(names).items() if count > 1):
        raise document.error(path, f"the name {name!r} is listed twice")
    return names


def _filled_in(value: Any, name: str, index: int) -> Any:
    if isinstance(value, str):
        return value.replace("{index}", str(index)).replace("{systematic}", name)
    if isinstance(value, dict):
        return {key: _filled_in(each, name, index) for key, each in value.items()}
    return [_filled_in(each, name, index) for each in value] if isinstance(value, list) else value
