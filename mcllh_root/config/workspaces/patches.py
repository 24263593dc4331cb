"""JSON patches (RFC 6902) and pyhf's patch sets."""

from __future__ import annotations

import hashlib
import json
import os
import re
from pathlib import Path
from typing import Any

from ...errors import InputError, listing, named, unknown_name
from .values import by_name, items, mapping, read_json, text

MOST_OPERATIONS = 100_000
MOST_COPIED_VALUES = 1_000_000  # `copy` can double a workspace with each operation


def split_patch(given: str) -> tuple[Path, str | None]:
    """Split ``"patchset.json:name"``. Either part may hold colons, so files that exist decide first."""
    colons = [match.start() for match in re.finditer(":", given)]
    end = next((i for i in [len(given), *colons] if os.path.isfile(given[:i])), None)  # noqa: PTH113
    if end is None:
        end = next((i for i in colons if given[:i].lower().endswith((".json", ".gz"))), len(given))
    return Path(given[:end]), given[end + 1 :] or None


def patch_points(path: str | os.PathLike[str]) -> dict[str, dict[str, Any]]:
    """List the signal points of a patch set.

    Parameters
    ----------
    path
        The patch set, in pyhf's JSON.

    Returns
    -------
    dict
        For each patch's name, its values by label, such as its masses.
    """
    file = Path(path)
    values = read_json(file)
    with named(str(file)):
        patches = _patches_of(values)
        labels = [text(label, "a label") for label in items(values["metadata"].get("labels"), "`labels`")]
        return {
            name: dict(zip(labels, items(patch["metadata"].get("values"), "`values`"), strict=False))
            for name, patch in patches.items()
        }


def patched(workspace: Any, patches: list[str], measurement: str | None) -> Any:
    """Apply patches in order, and in place. ``/parameters`` are those of `measurement`, or of the first."""
    # All are read first, since a patch set is checked against the workspace as it was published.
    chosen = [(given, _operations(given, workspace)) for given in patches]
    budget = MOST_COPIED_VALUES
    for given, operations in chosen:
        for i, operation in enumerate(operations):
            with named(f"{given}, operation {i}"):
                workspace, budget = _apply(workspace, _addressed(operation, workspace, measurement), budget)
    return workspace


def _addressed(operation: Any, workspace: Any, measurement: str | None) -> Any:
    """Mend paths written for ``pyhf cls``, which patches the channels beside one list of parameters."""
    for key in ("path", "from") if isinstance(operation, dict) else ():
        if re.match("/parameters(/|$)", str(operation.get(key))):
            given = workspace.get("measurements") if isinstance(workspace, dict) else None
            names = list(by_name(given, "measurement", ("config",)))
            if measurement is not None and measurement not in names:
                raise unknown_name("measurement", measurement, names)
            number = 0 if measurement is None else names.index(measurement)
            operation = operation | {key: f"/measurements/{number}/config{operation[key]}"}
    return operation


def _operations(given: str, workspace: Any) -> list[Any]:
    file, name = split_patch(given)
    values = read_json(file)
    with named(str(file)):
        if isinstance(values, dict):
            values = _choose(values, name, workspace)
        elif name is not None:
            raise InputError(f"it is one patch and not a patch set, so it has none named {name!r}")
        if len(items(values, "a patch")) > MOST_OPERATIONS:
            raise InputError(f"a patch may have at most {MOST_OPERATIONS:,} operations")
    return values  # type: ignore[no-any-return]


def _patches_of(patch_set: Any) -> dict[str, Any]:
    mapping(patch_set, "a patch set", ("metadata", "patches"), ("version",))
    _require_metadata(patch_set, "a patch set")
    patches = {}
    for i, patch in enumerate(items(patch_set["patches"], "`patches`")):
        _require_metadata(mapping(patch, f"patch {i}", ("metadata", "patch")), f"patch {i}")
        name = text(patch["metadata"].get("name"), f"the name of patch {i}")
        if name in patches:
            raise InputError(f"there are two patches named {name!r}")
        patches[name] = patch
    return patches


def _require_metadata(owner: dict[str, Any], what: str) -> None:
    if not isinstance(owner["metadata"], dict):
        raise InputError(f"the metadata of {what} must be a mapping of keys to values")


def _choose(patch_set: dict[str, Any], name: str | None, workspace: Any) -> Any:
    patches = _patches_of(patch_set)
    if name is None and len(patches) != 1:
        raise InputError(f"name one of its patches, as in FILE:NAME: {listing(patches) or 'there are none'}")
    if name is not None and name not in patches:
        raise unknown_name("patch", name, patches)
    # A patch finds channels by their position, so on another workspace it would give a wrong model.
    digests = mapping(patch_set["metadata"].get("digests", {}), "`digests`", (), ("sha256", "md5"))
    for algorithm, expected in digests.items():
        content = json.dumps(workspace, sort_keys=True, ensure_ascii=False).encode(errors="surrogatepass")
        if hashlib.new(algorithm, content, usedforsecurity=False).hexdigest() != str(expected).lower():
            raise InputError(f"it was made for another workspace: their {algorithm} digests differ")
    return patches[name or next(iter(patches))]["patch"]


def _apply(workspace: Any, operation: Any, budget: int) -> tuple[Any, int]:
    """Give the workspace after one operation, and how many values may still be copied."""
    import jsonpatch
    import jsonpointer

    if not isinstance(operation, dict):
        raise InputError("an operation must be a mapping with `op` and `path`")
    try:
        if operation.get("op") == "copy":
            budget -= _size(jsonpointer.resolve_pointer(workspace, operation["from"]), budget)
            if budget < 0:
                raise InputError(f"patches may copy at most {MOST_COPIED_VALUES:,} values")
        return jsonpatch.JsonPatch([operation]).apply(workspace, in_place=True), budget
    except InputError:
        raise
    except (jsonpatch.JsonPatchException, jsonpointer.JsonPointerException, *_UNCHECKED) as error:
        cause = str(error).partition(" in {")[0]  # it goes on to print the workspace
        raise InputError(
            f"cannot {operation.get('op')!s:.20} {operation.get('path')!r:.100}: {cause:.150}"
        ) from None


# What the library raises for operations that it does not check.
_UNCHECKED = (TypeError, ValueError, LookupError, AttributeError, RecursionError)


def _size(value: Any, most: int) -> int:
    """Count the values in nested lists and mappings, but stop soon after `most`."""
    count, waiting = 1, [value]
    while waiting and count <= most:
        item = waiting.pop()
        if isinstance(item, list | dict):
            count += len(item)
            waiting.extend(item.values() if isinstance(item, dict) else item)
    return count
