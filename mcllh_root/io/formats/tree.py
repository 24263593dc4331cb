"""What all stores of events have in common: names, and columns for a range of entries."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ...errors import InputError, listing
from ...expressions.arithmetic import Array
from ...expressions.jagged import Column
from ..files import reading


@dataclass(frozen=True)
class Index:
    """A tree's entries in the order of two whole numbers, from ``TTree::BuildIndex``."""

    expressions: tuple[str, str]
    major: Array
    minor: Array
    entries: Array


class Tree(ABC):
    """Events with named branches.

    Attributes
    ----------
    label
        What messages call it.
    size
        The number of entries.
    branches
        Whatever `_read` needs for each branch, by its full dotted name.
    name
        Its own name in its file, if it has one.
    synonyms
        Other full names of branches, each with the name that `branches` has.
    aliases
        Expressions by name, from ``TTree::SetAlias``.
    weight
        A factor on every event, from ``TTree::SetWeight``.
    streams
        Whether successive small reads between two `boundaries` cost no more than one large one.
    """

    streams = False

    def __init__(self, label: str, size: int, branches: Mapping[str, Any], name: str = "") -> None:
        self.label = label
        self.size = size
        self.branches = branches
        self.name = name
        self.synonyms: Mapping[str, str] = {}
        self.aliases: Mapping[str, str] = {}
        self.weight = 1.0

    def resolve(self, name: str) -> tuple[str, tuple[str, ...]] | None:
        """Find the branch that a dotted name starts with, and the members that follow it."""
        pieces = name.split(".")
        for length in range(len(pieces), 0, -1):
            start = ".".join(pieces[:length])
            full = start if start in self.branches else self.synonyms.get(start)
            matches = [full] if full else list(self._by_ending.get(start, ()))
            if len(matches) > 1:
                raise InputError(f"{start!r} in {self.label} could be any of {listing(matches)}")
            if matches:
                return matches[0], tuple(pieces[length:])
        return None

    def read(self, branch: str, members: Sequence[str], start: int, stop: int) -> Column:
        """Read a range of entries of what `resolve` found."""
        with reading(f"{branch!r} in {self.label}"):
            column = self._read(branch, members, start, stop)
        entries = len(column.levels[0]) - 1 if column.levels else len(column.values)
        if entries != stop - start:
            raise InputError(f"{branch!r} in {self.label} does not have all of its {self.size:,} entries")
        return column

    def expect(self, branches: Iterable[str]) -> None:  # noqa: B027
        """Take note of the branches that will be read, if it is quicker to read them together."""

    def boundaries(self, branches: Iterable[str]) -> Sequence[int] | None:
        """List the entries at which reading can start without unpacking anything twice. None means any."""
        return None

    def index(self) -> Index | None:
        """Give the index by which its entries are found when it is a friend, if it has one."""
        return None

    def has_saved_friends(self) -> bool:
        """Tell whether it was written with friends attached, which ROOT would open by itself."""
        return False

    @abstractmethod
    def type_name(self, branch: str) -> str:
        """Name the type of a branch, for people."""

    @abstractmethod
    def _read(self, branch: str, members: Sequence[str], start: int, stop: int) -> Column: ...

    @cached_property
    def _by_ending(self) -> dict[str, dict[str, None]]:
        """As in ROOT, the start of a name may be left out: ``Py`` and ``P3.Py`` for ``evt.P3.Py``."""
        endings: dict[str, dict[str, None]] = defaultdict(dict)
        for name, branch in (*((name, name) for name in self.branches), *self.synonyms.items()):
            for dot in re.finditer(r"\.", name):
                endings[name[dot.end() :]][branch] = None
        return dict(endings)
