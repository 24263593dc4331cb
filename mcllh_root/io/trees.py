"""One face for a TTree, an RNTuple and arrays in memory: names, and columns for a range of entries."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, listing, unknown_name
from ..expressions.jagged import Column
from ..expressions.vectors import COORDINATES
from .columns import object_column, to_column
from .files import reading
from .sources import is_from_uproot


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
    aliases
        Expressions by name, from ``TTree::SetAlias``.
    weight
        A factor on every event, from ``TTree::SetWeight``.
    """

    def __init__(self, label: str, size: int, branches: Mapping[str, Any]) -> None:
        self.label = label
        self.size = size
        self.branches = branches
        self.aliases: Mapping[str, str] = {}
        self.weight = 1.0

    def resolve(self, name: str) -> tuple[str, tuple[str, ...]] | None:
        """Find the branch that a dotted name starts with, and the members that follow it."""
        pieces = name.split(".")
        for length in range(len(pieces), 0, -1):
            start = ".".join(pieces[:length])
            matches = [start] if start in self.branches else self._by_ending.get(start, [])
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

    def boundaries(self, branches: Iterable[str]) -> Sequence[int] | None:
        """List the entries at which reading can start without unpacking anything twice. None means any."""
        return None

    @abstractmethod
    def type_name(self, branch: str) -> str:
        """Name the type of a branch, for people."""

    @abstractmethod
    def _read(self, branch: str, members: Sequence[str], start: int, stop: int) -> Column: ...

    @cached_property
    def _by_ending(self) -> dict[str, list[str]]:
        """As in ROOT, the start of a name may be left out: ``Py`` and ``P3.Py`` for ``evt.P3.Py``."""
        endings = defaultdict(list)
        for name in self.branches:
            for dot in re.finditer(r"\.", name):
                endings[name[dot.end() :]].append(name)
        return dict(endings)


def as_tree(events: Any, label: str) -> Tree:
    """Wrap anything that holds events, or say what it is instead."""
    with reading(label):
        if not is_from_uproot(events):
            return _Arrays(events, label)
        if hasattr(events, "cluster_summaries"):
            return _RNTuple(events, label)
        if hasattr(events, "aliases") and events.tree is events:
            return _TTree(events, label)
    kind = getattr(events, "classname", type(events).__name__)
    raise InputError(f"{label} is a {kind}, not a tree or a TH1, TH2 or TH3 histogram")


class _TTree(Tree):
    def __init__(self, tree: Any, label: str) -> None:
        branches: dict[str, tuple[Any, str | None]] = {}
        for name, branch, leaf in _walk(tree, ""):
            branches.setdefault(name, (branch, leaf))
        super().__init__(label, int(tree.num_entries), branches)
        self.aliases = tree.aliases
        self.weight = float(tree.all_members.get("fWeight", 1.0))

    def boundaries(self, branches: Iterable[str]) -> Sequence[int] | None:
        names = [name for branch in branches for name in self._stored(branch)] or list(self.branches)[-1:]
        with reading(self.label):
            return min((self.branches[name][0].entry_offsets for name in names), key=len, default=None)

    def type_name(self, branch: str) -> str:
        from uproot.interpretation.identify import UnknownInterpretation

        stored, leaf = self.branches[branch]
        if isinstance(stored.interpretation, UnknownInterpretation):
            return "unreadable"
        fields = getattr(getattr(stored.interpretation, "to_dtype", None), "fields", None) or {}
        return str(fields[leaf][0] if leaf in fields else stored.typename)

    def _stored(self, name: str) -> list[str]:
        """List the branches to read for a name. A split object needs its coordinates, or any one member."""
        if not self.branches[name][0].branches:
            return [name]
        inside = [
            key for key, (b, _) in self.branches.items() if key.startswith(f"{name}.") and not b.branches
        ]
        return [
            key for key in inside if key.rpartition(".")[2] in (*COORDINATES, "fP", "fCoordinates")
        ] or inside[-1:]

    def _read(self, branch: str, members: Sequence[str], start: int, stop: int) -> Column:
        import uproot

        stored, leaf = self.branches[branch]
        if stored.branches and members:
            inside = [key for key in self.branches if key.startswith(f"{branch}.")]
            raise unknown_name("branch", ".".join([branch, *members]), inside, self.label)
        if stored.branches:
            names = self._stored(branch)
            return object_column(
                [(key.rpartition(".")[2], self._read(key, (), start, stop)) for key in names]
            )
        if _is_misread(stored):
            raise InputError(
                f"cannot read {branch!r} in {self.label}: it is an array of floats packed into a range"
            )
        content = getattr(stored.interpretation, "content", stored.interpretation)
        if isinstance(content, (uproot.AsDouble32, uproot.AsFloat16)) and not content.is_truncated:
            return _unpack_range(stored, content, start, stop)
        is_plain = type(stored.interpretation) is uproot.AsDtype
        array = stored.array(entry_start=start, entry_stop=stop, library="np" if is_plain else "ak")
        if leaf is not None and len(stored.member("fLeaves")) > 1:
            array = array[leaf]
        return to_column(array, members, branch)


def _is_misread(branch: Any) -> bool:
    """Uproot takes the first brackets of a title such as ``x[n]/d[0,4,16]`` for the range."""
    titles = [
        leaf.member("fTitle")
        for leaf in branch.member("fLeaves")
        if leaf.classname in ("TLeafD32", "TLeafF16")
    ]
    if branch.classname == "TBranchElement" and re.search(
        "Double32_t|Float16_t", getattr(branch.streamer, "typename", "")
    ):
        titles.append(getattr(branch.streamer, "title", ""))
    return any(re.search(r"\].*\[[^\]]*,", title) for title in titles)


def _unpack_range(branch: Any, packing: Any, start: int, stop: int) -> Column:
    """Read a Double32_t or Float16_t packed into a range. Uproot rounds these otherwise than ROOT."""
    import uproot

    raw = uproot.AsDtype(np.dtype((">u4", packing.to_dims)))
    if packing is not branch.interpretation:
        raw = uproot.AsJagged(raw, branch.interpretation.header_bytes)
    column = to_column(branch.array(raw, entry_start=start, entry_stop=stop))
    steps_per_unit = min(2**packing.num_bits, 2**32 - 1) / (packing.high - packing.low)
    values = column.values / steps_per_unit + packing.low
    return replace(column, values=values.astype(packing.to_dtype.base))


def _walk(parent: Any, prefix: str) -> Iterator[tuple[str, Any, str | None]]:
    """Yield the full dotted name of each branch and leaf, with its branch and the name of its leaf."""
    for branch in parent.branches:
        own = re.sub(r"\[[^\]]*\]", "", branch.name).strip(".").split(".")
        outer = prefix.split(".") if prefix else []
        # ROOT repeats some of the parents' names in a child's: evt/P3/P3.Px is evt.P3.Px.
        repeated = next((n for n in range(len(own) - 1, 0, -1) if outer[-n:] == own[:n]), 0)
        name = ".".join(outer + own[repeated:])
        yield name, branch, None
        yield from _walk(branch, name)
        if branch.classname == "TBranch":
            leaves = [leaf.member("fName") for leaf in branch.member("fLeaves")]
            if leaves != [branch.name]:
                yield from ((f"{name}.{leaf}", branch, leaf) for leaf in leaves)


class _RNTuple(Tree):
    def __init__(self, ntuple: Any, label: str) -> None:
        # ntuple.items() takes time quadratic in the fields: seconds for NanoAOD.
        fields = {field.path: field for field in ntuple.all_fields if field.path}
        super().__init__(label, int(ntuple.num_entries), fields)
        self._clusters = [int(cluster.num_first_entry) for cluster in ntuple.cluster_summaries]

    def boundaries(self, branches: Iterable[str]) -> Sequence[int] | None:
        return self._clusters

    def type_name(self, branch: str) -> str:
        return str(self.branches[branch].typename or "collection")

    def _read(self, branch: str, members: Sequence[str], start: int, stop: int) -> Column:
        return to_column(self.branches[branch].array(entry_start=start, entry_stop=stop), members, branch)


class _Arrays(Tree):
    """A mapping of arrays, an awkward array, a structured array or a data frame."""

    def __init__(self, table: Any, label: str) -> None:
        if isinstance(table, Mapping):
            names = list(table)
        else:
            lists = (getattr(table, key, None) for key in ("column_names", "columns", "fields"))
            found = [table.fields] if hasattr(type(table), "layout") else [x for x in lists if x is not None]
            names = list(found[0] if found else getattr(getattr(table, "dtype", None), "names", None) or ())
        if not names:
            raise InputError(
                "a source is a 'file:object', a tree, a histogram, or named arrays such as a dict or a "
                f"data frame, not {'an empty' if isinstance(table, Mapping) else 'a'} {type(table).__name__}"
            )
        branches = {str(name): table[name] for name in names}
        sizes = {name: len(array) for name, array in branches.items()}
        if len(set(sizes.values())) > 1:
            lengths = listing(f"{name} has {size}" for size, name in {n: k for k, n in sizes.items()}.items())
            raise InputError(f"the arrays of {label} differ in length: {lengths}")
        super().__init__(label, sizes[str(names[0])], branches)

    def type_name(self, branch: str) -> str:
        return type(self.branches[branch]).__name__

    def _read(self, branch: str, members: Sequence[str], start: int, stop: int) -> Column:
        array = self.branches[branch]
        piece = (
            getattr(array, "iloc", array)[start:stop] if not hasattr(array, "layout") else array[start:stop]
        )
        if isinstance(piece, (list, tuple, range)) and all(map(np.isscalar, piece)):
            piece = np.asarray(piece)  # unlike awkward, this keeps integers beyond 2^63
        return to_column(piece, members, branch)
