"""Match a friend's entries to a tree's: by their number, or by the friend's index if it has one."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np

from ..errors import InputError, named
from ..expressions import parse
from ..expressions.arithmetic import Array, numeric
from ..expressions.jagged import Column, align
from .chunks import Block, Chunk, Numbering
from .columns import take_column
from .formats.tree import Index, Tree
from .sources import Part
from .survey import TreeOutline


def line_up(trees: Sequence[TreeOutline], friends: Sequence[TreeOutline]) -> list[tuple[Part, int | None]]:
    """Find each tree's friend, and its first entry there. A friend has a file for each, or one for all.

    The entry is None where the lengths differ, so that only the friend's index can match the two.
    """
    starts = [0, *accumulate(tree.size for tree in trees)]
    if len(friends) == len(trees):
        pairs = list(zip(trees, friends, strict=True))
        for tree, friend in pairs:
            if friend.size != tree.size and not friend.index:
                raise InputError(
                    f"the friend {friend.part} has {friend.size:,} entries, but {tree.part} has {tree.size:,}"
                )
        return [(friend.part, 0 if friend.size == tree.size else None) for tree, friend in pairs]
    if len(friends) == 1 and (friends[0].size == starts[-1] or friends[0].index):
        return [(friends[0].part, start if friends[0].size == starts[-1] else None) for start in starts[:-1]]
    raise InputError(
        f"the friend {friends[0].part} has {sum(friend.size for friend in friends):,} entries in "
        f"{len(friends)} file(s), but the source has {starts[-1]:,} in {len(trees)}; a friend needs the "
        "same entries, with a file for each of the source's or one for all"
    )


class Friend:
    """An open friend."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._index = tree.index()

    def beside(self, main: Block, shift: int | None) -> Block:
        """Give the entries that belong to a block. `shift` is from `line_up`."""
        if self._index is not None:
            chunk = Chunk([(main.tree.name, main)], main.start, main.stop, Numbering(0, main.tree.size))
            with named(f"the index of the friend {self._tree.label}"):
                names = [name for text in self._index.expressions for name in parse(text).names]
                # ROOT too falls back on the entries' numbers if the tree lacks the branches of the index.
                if shift is None or all(map(chunk.has, names)):
                    return self._look_up(self._index, chunk)
        assert shift is not None
        return Block(self._tree, main.start + shift, main.stop + shift)

    def _look_up(self, index: Index, chunk: Chunk) -> Block:
        major, minor = (_whole_numbers(text, chunk) for text in index.expressions)
        majors, minors, keys, entries = self._table
        key = np.searchsorted(majors, major) * len(minors) + np.searchsorted(minors, minor)
        first = np.searchsorted(keys, key)
        matches = (np.searchsorted(keys, key, "right") - first) * (
            np.isin(major, majors) & np.isin(minor, minors)
        )
        if np.any(matches > 1):
            event = int(np.argmax(matches > 1))
            raise InputError(
                f"{matches[event]} entries have ({', '.join(index.expressions)}) = "
                f"({major[event]}, {minor[event]}), so {chunk.locate(event)} has no single match"
            )
        return _Matched(self._tree, entries[first[matches == 1]], matches == 1)

    @cached_property
    def _table(self) -> tuple[Array, Array, Array, Array]:
        """The distinct major and minor values, the sorted keys made of their ranks, and their entries."""
        assert self._index is not None
        majors, major_ranks = np.unique(self._index.major, return_inverse=True)
        minors, minor_ranks = np.unique(self._index.minor, return_inverse=True)
        keys = major_ranks * len(minors) + minor_ranks
        order = np.argsort(keys, kind="stable")
        return majors, minors, keys[order], self._index.entries[order]


class _Matched(Block):
    """Entries in any order, one for each event that is `found`."""

    def __init__(self, tree: Tree, entries: Array, found: Array) -> None:
        super().__init__(tree, *((int(entries.min()), int(entries.max()) + 1) if len(entries) else (0, 0)))
        self._entries = entries
        self._found = found

    def _read(self, branch: str, members: Sequence[str]) -> Column:
        return take_column(super()._read(branch, members), self._entries - self.start, self._found)


def _whole_numbers(text: str, chunk: Chunk) -> Array:
    """Evaluate a part of an index, and cut off any fraction as ROOT does."""
    (column,) = align([chunk.evaluate(parse(text))], chunk)
    values = numeric(column.values)
    if (
        column.levels
        or (column.missing is not None and column.missing.any())
        or not np.isfinite(values).all()
    ):
        raise InputError(f"{text!r} must be one finite number for each event")
    return np.broadcast_to(values.astype(np.int64), chunk.size)
