"""Checking a document against the schema, and putting the first fault in one plain line."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from .._keys import Fault, KeyPath
from .documents import EMPTY, Document
from .schema import Analysis

_KINDS = {
    "string_type": "text",
    "float_type": "a number",
    "int_type": "a whole number",
    "bool_type": "true or false",
    "list_type": "a list",
    "dict_type": "a mapping of keys to values",
    "model_type": "a mapping of keys to values",
}


def validate(document: Document, named: Mapping[str, str]) -> Analysis:
    """Give a document's analysis with the `named` expressions put in, or an error with the key and line."""
    if not document.values:
        raise document.error((), EMPTY)
    try:
        return Analysis.model_validate(document.values, context=named)
    except ValidationError as failure:
        errors = [(_path(error, document.values), error) for error in failure.errors(include_url=False)]

    # Where a key takes several forms, each of them fails. The one that got furthest was meant.
    path = errors[0][0]
    for other, _ in errors:
        if len(other) > len(path) and other[: len(path)] == path:
            path = other
    here = [error for other, error in errors if other == path]
    specific = next((error for error in here if _expected(error) is None), None)
    if specific is not None:
        raise document.error(path, _problem(specific))
    expected = dict.fromkeys(str(_expected(error)) for error in here if "inf'" not in error["msg"])
    raise document.error(path, f"must be {' or '.join(expected)}, not {_show(here[0]['input'])}")


def _path(error: Any, values: Any) -> KeyPath:
    """Follow pydantic's location through the values, past the labels that it gives to a union's members."""
    path: list[str | int] = []
    for step in error["loc"]:
        if step in values if isinstance(values, dict) else isinstance(values, list) and isinstance(step, int):
            path.append(step)
            values = values[step]
    cause = error.get("ctx", {}).get("error")
    return (*path, *cause.path) if isinstance(cause, Fault) else tuple(path)


def _expected(error: Any) -> str | None:
    return str(error["ctx"]["expected"]) if error["type"] == "literal_error" else _KINDS.get(error["type"])


def _problem(error: Any) -> str:
    kind, context = error["type"], error.get("ctx", {})
    if kind == "value_error":
        return str(context["error"])
    if kind == "missing":
        return f"the key {error['loc'][-1]!r} is missing"
    if kind in ("too_short", "too_long", "string_too_short"):
        needed = context.get("min_length", context.get("max_length"))
        return "must not be empty" if needed == 1 else f"must have {needed} items, not {len(error['input'])}"
    return f"{error['msg'].replace('Input should', 'must')}, not {_show(error['input'])}"


def _show(value: object) -> str:
    if isinstance(value, (list, dict)):
        return "a list" if isinstance(value, list) else "a mapping"
    if isinstance(value, str):
        return f"the text {value[:60]!r}"
    return "empty" if value is None else str(value).lower()[:60]
