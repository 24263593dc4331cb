"""What a ROOT file holds, for ``mcllh inspect``."""

from __future__ import annotations

import math
import os
from dataclasses import asdict, dataclass, field
from typing import Any

from .._tables import Table
from ..errors import InputError, unknown_name
from ..histograms.histogram import Contents
from .files import HISTOGRAM_CLASS, TREE_CLASSES, find_object, object_classes, reading
from .sources import source_parts
from .trees import as_tree, open_source


@dataclass(frozen=True)
class TreeDescription:
    """A tree, with the type of each branch under the name that expressions use."""

    name: str
    type: str
    entries: int
    branches: dict[str, str]


@dataclass(frozen=True)
class HistogramDescription:
    """A histogram. Its `sum` leaves out under- and overflow. Numbers that are not finite are None."""

    name: str
    type: str
    binning: str
    entries: float | None
    sum: float | None
    sumw2: bool


@dataclass(frozen=True)
class FileDescription:
    """The trees and histograms of a file. `others` gives the type of each object that cannot be a source."""

    path: str
    trees: list[TreeDescription] = field(default_factory=list)
    histograms: list[HistogramDescription] = field(default_factory=list)
    others: dict[str, str] = field(default_factory=dict)

    def tables(self) -> list[Table]:
        """Lay it out for people."""
        tables = [
            Table(
                ("branch", "type"),
                list(tree.branches.items()),
                f"{tree.name}: {tree.type}, {tree.entries:,} entries",
            )
            for tree in self.trees
        ]
        if self.histograms:
            rows = [
                (each.name, each.type, each.binning, each.entries, each.sum, "yes" if each.sumw2 else "no")
                for each in self.histograms
            ]
            tables.append(Table(("name", "type", "binning", "entries", "sum", "Sumw2"), rows, "Histograms"))
        if self.others:
            tables.append(Table(("name", "type"), list(self.others.items()), "Not usable as a source"))
        return tables or [Table(("name", "type"), [], f"{self.path} holds nothing")]

    def to_json(self) -> dict[str, Any]:
        """Give the same as plain values, fit for strict JSON."""
        return asdict(self)


def describe_file(source: str | os.PathLike[str]) -> FileDescription:
    """Describe a file or, given ``"path:name"``, one object or directory in it."""
    part, *more = source_parts(source)
    if more or part.path is None:
        raise InputError(f"{os.fspath(source)!r} matches {len(more) + 1} files; inspect one at a time")
    description = FileDescription(part.path)
    with open_source(part.path) as directory:
        classes = object_classes(directory)
        if part.object_name is not None:
            wanted = part.object_name.strip("/")
            chosen = {name: kind for name, kind in classes.items() if f"{name}/".startswith(f"{wanted}/")}
            if not chosen:
                raise unknown_name("object", wanted, classes, part.path)
            classes = chosen
        for name, kind in classes.items():
            try:
                _add(description, directory, name, kind)
            except InputError as error:  # one damaged object should not hide the others
                description.others[name] = f"{kind} ({error})"
    return description


def _add(description: FileDescription, directory: Any, name: str, kind: str) -> None:
    label = f"{description.path}:{name}"
    if kind in TREE_CLASSES:
        tree = as_tree(find_object(directory, name)[1], label)
        with reading(label):
            types = {branch: tree.type_name(branch) for branch in tree.branches}
        types |= {alias: f"alias of {text}" for alias, text in tree.aliases.items()}
        description.trees.append(TreeDescription(name, kind.removeprefix("ROOT::"), tree.size, types))
    elif HISTOGRAM_CLASS.fullmatch(kind):
        histogram = find_object(directory, name)[1]
        contents = Contents.of(histogram, label)
        numbers = float(histogram.member("fEntries")), float(contents.values[contents.inner].sum(dtype=float))
        entries, total = (number if math.isfinite(number) else None for number in numbers)
        has_sumw2 = contents.variances is not None
        description.histograms.append(
            HistogramDescription(name, kind, str(contents.binning), entries, total, has_sumw2)
        )
    elif not kind.startswith("TDirectory"):
        description.others[name] = kind
