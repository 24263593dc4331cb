"""Parse JSON, and check its values one by one.

A published workspace has 20,000 mappings, which a schema takes many times as long to check as to fit.
"""

from __future__ import annotations

import json
from collections.abc import Collection
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ..._arrays import Floats
from ...errors import InputError, unknown_name
from .._keys import Fault, place_error
from ..analysis._json import parse_json
from ..texts import decode, read_bytes

LARGEST = 1e100  # so that sums and squares stay finite


def read_json(file: Path, content: bytes | None = None) -> Any:
    """Give the values of a JSON file, or of its `content`."""
    try:
        return parse_json(decode(read_bytes(file) if content is None else content))[0]
    except Fault as fault:
        raise place_error(file, fault.path, fault, fault.line) from None
    except RecursionError:
        raise InputError(f"{file}: lists or mappings are nested too deeply") from None


def mapping(given: Any, what: str, needed: Collection[str], optional: Collection[str] = ()) -> dict[str, Any]:
    """Check that a mapping has all `needed` keys, and no others but the `optional` ones."""
    if not isinstance(given, dict):
        raise InputError(f"{what} must be a mapping of keys to values, not {_show(given)}")
    for key in given:
        if key not in needed and key not in optional:
            raise unknown_name("key", key[:80], [*needed, *optional], what)
    for key in needed:
        if key not in given:
            raise InputError(f"{what} lacks the key {key!r}")
    return given


def items(given: Any, what: str) -> list[Any]:
    """Check a list."""
    if not isinstance(given, list):
        raise InputError(f"{what} must be a list, not {_show(given)}")
    return given


def text(given: Any, what: str) -> str:
    """Check a name."""
    if not (isinstance(given, str) and given):
        raise InputError(f"{what} must be text, not {_show(given)}")
    return given


def by_name(given: Any, kind: str, needed: Collection[str], optional: Collection[str] = ()) -> dict[str, Any]:
    """Check a list of mappings, each with a ``name`` of its own, and give them by that name."""
    found = {}
    for i, item in enumerate(items(given, f"the {kind}s")):
        name = item.get("name") if isinstance(item, dict) else None
        what = f"{kind} {name!r:.80}" if isinstance(name, str) else f"{kind} {i}"
        name = text(mapping(item, what, ("name", *needed), optional)["name"], f"the name of {what}")
        if name in found:
            raise InputError(f"there are two {kind}s named {name!r}")
        found[name] = item
    return found


def numbers(given: Any, what: str, length: int | None = None) -> Floats:
    """Check a list of finite numbers, which has `length` of them if that is given."""
    if length is not None and len(items(given, what)) != length:
        raise InputError(f"{what} must have {length} number{'s' * (length != 1)}, not {len(given)}")
    found = table([items(given, what)], len(given))
    if found is None:
        wrong = next(x for x in given if table([[x]], 1) is None)
        raise InputError(f"{what} must be numbers of at most {LARGEST:g}, not {_show(wrong)}")
    return found[0]  # type: ignore[no-any-return]


def table(rows: list[Any], length: int) -> Floats | None:
    """Convert many lists of `length` finite numbers at once. If any is not that, give None."""
    if not (set(map(type, rows)) <= {list} and set(map(len, rows)) <= {length}):
        return None
    flat = list(chain.from_iterable(rows))
    if not set(map(type, flat)) <= {float, int}:
        return None
    try:
        values = np.array(flat, np.float64).reshape(len(rows), length)
    except OverflowError:
        return None
    return values if (np.abs(values) <= LARGEST).all() else None


def _show(value: object) -> str:
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "a mapping"
    return json.dumps(value, ensure_ascii=False)[:60]
