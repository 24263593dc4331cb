"""A first look into each file: histograms, sums for scales, and the sizes of trees. It reads no events."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, Protocol, TypeVar

import numpy as np

from .._parallel import ordered_map
from ..errors import InputError, named
from ..histograms.histogram import Contents, is_histogram
from .bulk import HistogramFile, open_histograms
from .chunks import no_branch
from .files import find_object, is_from_h5py, is_from_uproot, reading
from .formats.hdf5 import HDF5File
from .formats.tree import Tree
from .request import Parsed
from .scales import sum_in_file
from .sources import Part, file_identity
from .trees import as_tree, file_format, held_object, open_source, origin


@dataclass(frozen=True)
class TreeOutline:
    """A tree under its full name. `cuts` runs from 0 to its size, and splits it into blocks to read.

    `branches` are those that are known to be needed.
    `absent` are the names that were asked for, and that it does not have.
    `index` has the two expressions by which its entries are found, if it is a friend and has an index.
    """

    part: Part
    name: str
    cuts: tuple[int, ...]
    weight: float
    branches: tuple[str, ...] = ()
    index: tuple[str, str] | None = None
    absent: frozenset[str] = frozenset()

    @property
    def size(self) -> int:
        """The number of entries."""
        return self.cuts[-1]


@dataclass
class Survey:
    """What the parts of all requests turned out to be, and each file's share of the terms of scales."""

    found: dict[Part, TreeOutline | Contents] = field(default_factory=dict)
    sums: dict[tuple[Part, str], float] = field(default_factory=dict)
    object_names: dict[Part, str] = field(default_factory=dict)  # as their files spell them

    def refuse_repeats(self, parts: Sequence[Part]) -> None:
        """Refuse a list that names one object twice, in whatever ways."""
        if len(parts) == 1:
            return
        seen: set[Hashable] = set()
        for part in parts:
            found = self.found[part]
            if isinstance(found, Contents) and part.path is None:
                continue  # adding a histogram in memory to itself is no slip of a glob
            key = file_identity(part), self.object_names[part]
            if key in seen:
                name = found.name if isinstance(found, Contents) else found.part
                raise InputError(f"{name} is listed twice, which would count its events twice")
            seen.add(key)


@dataclass
class _Wanted:
    asker: str
    required: dict[str, str] = field(default_factory=dict)  # each branch, with who first asked for it
    possible: set[str] = field(default_factory=set)
    is_friend: bool = False


@dataclass
class _Visit:
    """All that is wanted of one file, or of one thing in memory."""

    place: Part
    block_size: int
    parts: dict[Part, _Wanted] = field(default_factory=dict)
    terms: dict[str, str] = field(default_factory=dict)

    @property
    def is_local(self) -> bool:
        return self.place.path is None


class _Placed(Protocol):
    @property
    def is_local(self) -> bool: ...


Task = TypeVar("Task", bound=_Placed)
Result = TypeVar("Result")


def run_tasks(
    function: Callable[[Task], Result], tasks: Sequence[Task], executor: Executor | None, description: str
) -> Iterator[Result]:
    """Run the tasks whose input is in this process here, and then the others on the executor."""
    local, portable = ([task for task in tasks if task.is_local == here] for here in (True, False))
    return chain(
        ordered_map(function, local, None, description),
        ordered_map(function, portable, executor, description),
    )


def file_of(part: Part) -> Part:
    """Give the file that a part is in. A thing in memory stands for itself."""
    return Part(part.path, None, part.held, part.identity)


def survey(requests: Sequence[Parsed], block_size: int, executor: Executor | None) -> Survey:
    """Open each file once. Misspelt objects and branches are refused here, before the long work starts."""
    visits: dict[tuple[str | None, int], _Visit] = {}
    for parsed in requests:
        asker = parsed.request.name
        certain, possible = parsed.names()
        for part in chain(parsed.parts, *(parts for _, parts in parsed.friends)):
            if (part.path, part.identity) not in visits:
                visits[part.path, part.identity] = _Visit(file_of(part), block_size)
            wanted = visits[part.path, part.identity].parts.setdefault(part, _Wanted(asker))
            wanted.possible.update(certain, possible)
            if not parsed.friends:
                wanted.required = dict.fromkeys(certain, asker) | wanted.required
        for _, parts in parsed.friends:
            for part in parts:
                visits[part.path, part.identity].parts[part].is_friend = True
        for part in parsed.parts if parsed.terms else ():
            visit = visits[part.path, part.identity]
            visit.terms = dict.fromkeys(parsed.terms, asker) | visit.terms
    whole = Survey()
    for result in run_tasks(_look, list(visits.values()), executor, "opening"):
        whole.found.update(result.found)
        whole.sums.update(result.sums)
        whole.object_names.update(result.object_names)
    return whole


def _look(visit: _Visit) -> Survey:
    place = visit.place
    result = Survey()
    with ExitStack() as stack:
        with named(next(iter(visit.parts.values())).asker):
            file = None
            if place.path:
                opener = open_histograms if file_format(place.path) == "ROOT" else open_source
                file = stack.enter_context(opener(place.path))
        for part, wanted in visit.parts.items():
            with named(wanted.asker):
                name, found = _find(file, part)
                result.object_names[part] = name or _name_in_file(found)
                if isinstance(found, Contents):
                    result.found[part] = found
                    continue
                resolved = Part(part.path, name, part.held, part.identity)
                if is_histogram(found):
                    with reading(resolved):
                        result.found[part] = Contents.of(found, str(resolved))
                    continue
                tree = as_tree(found, str(resolved))
                index = tree.index() if wanted.is_friend else None
            branches, absent = _branches(tree, wanted)
            cuts = _cuts(tree, branches, visit.block_size)
            result.found[part] = TreeOutline(
                resolved,
                tree.name,
                cuts,
                tree.weight,
                tuple(branches),
                index.expressions if index else None,
                absent,
            )
        for term, asker in visit.terms.items():
            with named(asker):
                result.sums[place, term] = sum_in_file(term, _directory_of(file, place, term))
    return result


def _find(file: Any, part: Part) -> tuple[str | None, Any]:
    if isinstance(file, HistogramFile):
        return file.find(part.object_name)
    return (None, held_object(part.held)) if file is None else find_object(file, part.object_name)


def _name_in_file(held: Any) -> str:
    """Name an open object as `find_object` would."""
    name = (origin(held) or ("", ""))[1]
    if is_from_uproot(held) and ";" in name:
        with suppress(InputError):  # its file may be closed
            return find_object(held.file.root_directory, name)[0]
    return name


def _directory_of(file: Any, part: Part, term: str) -> Any:
    if file is not None:
        return file.directory if isinstance(file, HistogramFile) else file
    if is_from_h5py(part.held):
        return HDF5File(part.held.file)
    if not is_from_uproot(part.held):
        raise InputError(f"the scale uses {term!r}, but {part} has no file to find it in")
    return part.held.file.root_directory


def _branches(tree: Tree, wanted: _Wanted) -> tuple[list[str], frozenset[str]]:
    """List the branches that will be read, and the names that may be absent and are."""
    branches, absent = [], []
    for name in [*wanted.required, *sorted(wanted.possible - wanted.required.keys())]:
        with named(wanted.required.get(name, wanted.asker)):
            own = name.removeprefix(f"{tree.name}.")
            found = tree.resolve(name) or tree.resolve(own)
            if found:
                branches.append(found[0])
            elif own not in tree.aliases:
                if name in wanted.required:
                    raise no_branch(name, [tree])
                absent.append(name)
    return branches, frozenset(absent)


def _cuts(tree: Tree, branches: list[str], block_size: int) -> tuple[int, ...]:
    """Split a tree into blocks of at least `block_size` entries, between its baskets or clusters."""
    boundaries = tree.boundaries(branches)
    if boundaries is None:
        return (*range(0, max(tree.size, 1), block_size), tree.size)
    allowed = np.unique(np.minimum([*boundaries, tree.size], tree.size))
    cuts = [0]
    while len(cuts) == 1 or cuts[-1] < tree.size:
        cuts.append(int(allowed[np.searchsorted(allowed, min(cuts[-1] + block_size, tree.size))]))
    return tuple(cuts)
