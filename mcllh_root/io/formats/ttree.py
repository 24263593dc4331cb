"""ROOT's TTree: the names of its branches, and its index."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError, unknown_name
from ...expressions.jagged import Column
from ...expressions.vectors import COORDINATES
from ..columns import object_column
from ..files import reading
from .baskets import branch_type, read_branch, why_unreadable
from .tree import Index, Tree

_BASE_CLASS = 1  # the fType of a TBranchElement that only groups inherited members


@dataclass(frozen=True)
class _Node:
    """A branch or a leaf. `name` passes over base classes, as C++ does, and `path` spells them out."""

    name: str
    path: str
    depth: int  # of inheritance
    branch: Any
    leaf: str | None = None


class TTree(Tree):
    """The branches of a TTree or TNtuple that uproot has opened."""

    def __init__(self, tree: Any, label: str) -> None:
        nodes = list(_walk(tree, [], [], ()))
        owners: dict[str, _Node] = {}
        for node in sorted(nodes, key=lambda node: node.depth):  # a class's own member hides an inherited one
            owners.setdefault(node.name, node)
        branches: dict[str, _Node] = {}
        synonyms = {}
        for node in nodes:
            name = node.name if owners[node.name] is node else node.path
            branches.setdefault(name, node)
            if node.depth:
                synonyms[node.path] = name
                if "." in node.branch.name:
                    synonyms.setdefault(".".join(_pieces(node.branch)), name)
        super().__init__(label, int(tree.num_entries), branches, str(tree.name))
        self.synonyms = synonyms
        self.aliases = tree.aliases
        self.weight = float(tree.all_members.get("fWeight", 1.0))
        self._tree = tree

    def boundaries(self, branches: Iterable[str]) -> Sequence[int] | None:
        """List the first entries of the baskets of the branch that has the fewest."""
        found = []
        for name in branches:
            with reading(f"{name!r} in {self.label}"):
                found += [self.branches[stored].branch.entry_offsets for stored in self._stored(name)]
        if not found and self.branches:  # a function may yet read any branch
            last = list(self.branches.values())[-1].branch
            found = [last.member("fBasketEntry")[: last.member("fWriteBasket") + 1].tolist()]
        return min(found, key=len, default=None)

    def type_name(self, branch: str) -> str:
        """Name the C++ type of a branch."""
        node = self.branches[branch]
        return branch_type(node.branch, node.leaf)

    def index(self) -> Index | None:
        """Read the ``TTreeIndex``, which uproot skips and has no model for."""
        import uproot

        if self._find_class("TChainIndex") is not None:
            raise InputError(f"{self.label} has the index of a TChain; build it again on the tree itself")
        start = self._find_class("TTreeIndex")
        if start is None:
            return None
        chunk, cursor = self._tree.chunk, uproot.source.cursor.Cursor(start)
        with reading(f"the index of {self.label}"):
            # The layout is that of TTreeIndex::Streamer. Its base class is of no use here.
            version = uproot.deserialization.numbytes_version(chunk, cursor, {})[1]
            cursor.skip(uproot.deserialization.numbytes_version(chunk, cursor, {}, move=False)[0])
            expressions = cursor.string(chunk, {}), cursor.string(chunk, {}) or "0"
            size = int(cursor.array(chunk, 1, np.dtype(">i8"), {})[0])
            *values, entries = (
                cursor.array(chunk, size, np.dtype(">i8"), {}).astype(np.int64)
                for _ in range(3 if version > 1 else 2)
            )
        if size != self.size:
            raise InputError(f"the index of {self.label} covers {size:,} of its {self.size:,} entries")
        major, minor = values if version > 1 else (values[0] >> 31, values[0] & (2**31 - 1))
        return Index(expressions, major, minor, entries)

    def has_saved_friends(self) -> bool:
        """Tell whether ``TTree::AddFriend`` was called before the tree was written."""
        return self._find_class("TFriendElement") is not None

    def _find_class(self, name: str) -> int | None:
        """Find where the first object of a class starts in the tree's record, by the tag that names it."""
        chunk = self._tree.chunk
        tag = re.search(b"\xff\xff\xff\xff" + name.encode() + b"\0", chunk.raw_data.data)
        return None if tag is None else int(chunk.start + tag.end())

    def _stored(self, name: str) -> list[str]:
        """List the branches to read for a name. A split object needs its coordinates, or any one member."""
        parent = self.branches[name]
        if not parent.branch.branches:
            return [name]
        inside = [
            key
            for key, node in self.branches.items()
            if node.path.startswith(f"{parent.path}.") and not node.branch.branches
        ]
        coordinates = [
            key for key in inside if key.rpartition(".")[2] in (*COORDINATES, "fP", "fCoordinates")
        ]
        readable = (key for key in reversed(inside) if not why_unreadable(self.branches[key].branch))
        return coordinates or [next(readable, inside[-1])]

    def _read(self, branch: str, members: Sequence[str], start: int, stop: int) -> Column:
        node = self.branches[branch]
        if node.branch.branches and members:
            inside = [key for key in self.branches if key.startswith(f"{branch}.")]
            raise unknown_name("branch", ".".join([branch, *members]), inside, self.label)
        if node.branch.branches:
            names = self._stored(branch)
            return object_column(
                [(key.rpartition(".")[2], self._read(key, (), start, stop)) for key in names]
            )
        if cause := why_unreadable(node.branch):
            raise InputError(f"cannot read {branch!r} in {self.label}: {cause}")
        return read_branch(node.branch, node.leaf, members, branch, start, stop)


def _walk(parent: Any, name: list[str], path: list[str], bases: tuple[str, ...]) -> Iterator[_Node]:
    """Yield each branch and leaf below `parent`, which lies in the given base classes."""
    for branch in parent.branches:
        own = _pieces(branch)
        own_path = _joined(path, own)
        if branch.branches and branch.member("fType", none_if_missing=True) == _BASE_CLASS:
            yield _Node(".".join(own_path), ".".join(own_path), len(bases), branch)
            yield from _walk(branch, name, own_path, (*bases, own[-1]))
            continue
        own_name = _joined(name, [*(piece for piece in own[:-1] if piece not in bases), own[-1]])
        node = _Node(".".join(own_name), ".".join(own_path), len(bases), branch)
        yield node
        yield from _walk(branch, own_name, own_path, bases)
        if branch.classname == "TBranch":
            leaves = [leaf.member("fName") for leaf in branch.member("fLeaves")]
            if leaves != [branch.name]:
                for leaf in leaves:
                    yield _Node(f"{node.name}.{leaf}", f"{node.path}.{leaf}", node.depth, branch, leaf)


def _pieces(branch: Any) -> list[str]:
    return re.sub(r"\[[^\]]*\]", "", branch.name).strip(".").split(".")


def _joined(outer: list[str], own: list[str]) -> list[str]:
    """Join names. ROOT repeats some of the parents' in a child's: evt/P3/P3.Px is evt.P3.Px."""
    repeated = next((n for n in range(len(own) - 1, 0, -1) if outer[-n:] == own[:n]), 0)
    return outer + own[repeated:]
