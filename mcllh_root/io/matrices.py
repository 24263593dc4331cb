"""Vectors and matrices from ROOT, NumPy and CSV files."""

from __future__ import annotations

import io
import re
from pathlib import Path

import numpy as np

from .._arrays import Floats, as_floats
from ..errors import InputError, listing, unknown_name
from ..histograms.histogram import Contents
from .files import find_object, is_readable_class, object_classes, object_key, open_file, open_stream, reading
from .sources import Directory, Part, source_parts
from .urls import is_url, url_suffix

_TEXT = (".csv", ".tsv", ".txt", ".dat")
_ALGEBRA = re.compile(r"(TMatrixT|TVectorT)<(double|float)>|TMatrixTSym<double>")


def read_numbers(source: str, directory: Directory) -> tuple[Floats, Part]:
    """Read ``file.root:object``, ``file.npy``, ``file.npz:name`` or ``file.csv``, and say what was read."""
    part, *others = source_parts(source, directory)
    if others or part.path is None:
        raise InputError(f"{source} must name one file, not {1 + len(others)}")
    suffix = url_suffix(part.path) if is_url(part.path) else Path(part.path).suffix.lower()
    numbers: object
    with reading(part):
        if suffix not in (".npy", ".npz", *_TEXT):
            numbers = _from_root(part.path, part.object_name)
        elif part.object_name is not None and suffix != ".npz":
            raise InputError(f"{part.path} holds one array, and no object {part.object_name!r}")
        else:
            with open_stream(part.path) if is_url(part.path) else Path(part.path).open("rb") as file:
                content = file.read()
            numbers = _from_text(content, part.path) if suffix in _TEXT else _from_numpy(content, part)
    return as_floats(numbers, f"the numbers in {part}"), part


def _from_root(path: str, name: str | None) -> Floats:
    with open_file(path) as directory:
        if name is None:
            name = _only([*object_classes(directory)], path)
        key = object_key(directory, name)
        if key is None or is_readable_class(key.fClassName):
            contents = Contents.of(find_object(directory, name)[1], f"{path}:{name}")
            return contents.values[contents.inner]
        if not _ALGEBRA.fullmatch(key.fClassName):
            raise InputError(
                f"{path}:{name} is a {key.fClassName}, not a TH1, TH2, TVectorT, TMatrixT or TMatrixDSym"
            )
        members = key.get().all_members
    values, rows = np.array(members["fElements"], np.float64), members["fNrows"]
    if "Sym" not in key.fClassName:
        return values.reshape(rows, members["fNcols"]) if "fNcols" in members else values
    matrix, upper = np.empty((rows, rows)), np.triu_indices(rows)
    matrix[upper] = matrix.T[upper] = values
    return matrix


def _from_numpy(content: bytes, part: Part) -> object:
    if not content.startswith((b"\x93NUMPY", b"PK")):
        raise InputError(f"{part.path} is not a file of np.save or np.savez; a pickle is never loaded")
    found = np.load(io.BytesIO(content), allow_pickle=False)
    if isinstance(found, np.ndarray):
        return found
    name = part.object_name or _only(found.files, part.path)
    if name not in found.files:
        raise unknown_name("array", name, found.files, str(part.path))
    return found[name]


def _from_text(content: bytes, path: str) -> list[list[float]]:
    """Read rows of numbers between semicolons, commas or blanks, passing over empty lines and comments."""
    text = content.decode(
        "utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig", "replace"
    )
    rows: list[list[float]] = []
    for number, whole in enumerate(text.splitlines(), 1):
        line = whole.partition("#")[0].replace('"', "").rstrip(" \t,;")
        if not line:
            continue
        try:
            rows.append([*map(float, line.split(next((x for x in ";," if x in line), None)))])
        except ValueError:
            raise InputError(
                f"{path}, line {number}: {whole[:60]!r} must be numbers alone; a heading needs a # before it"
            ) from None
        if len(rows[-1]) != len(rows[0]):
            raise InputError(f"{path}, line {number} has {len(rows[-1])} numbers, not {len(rows[0])}")
    if not rows:
        raise InputError(f"{path} has no numbers")
    return rows


def _only(names: list[str], path: object) -> str:
    if len(names) != 1:
        raise InputError(f"{path} holds {listing(names) or 'nothing'}; name one, as in 'file:object'")
    return names[0]
