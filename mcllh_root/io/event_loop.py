"""The pass over the events: each tree is read once, in ranges of entries, for all the fills that use it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

from ..errors import named
from .chunks import Block, Chunk, Numbering
from .filling import Fill, Tally
from .formats.tree import Tree
from .friends import Friend, line_up
from .sources import Part, open_part
from .survey import TreeOutline, run_tasks
from .trees import as_tree
from .variations import Pairing, Placed

# A chunk is evaluated at once, a block is read at once, and a task opens its files once.
CHUNK_SIZE = 2**16
CHUNKS_PER_BLOCK = 4
CHUNKS_PER_TASK = 16


@dataclass(frozen=True)
class Chain:
    """A fill, with the trees that it runs over and the trees of each friend, by alias.

    Attributes
    ----------
    nominal
        For a variation on the same trees, the number of the nominal's chain, which comes earlier.
    sides
        For the last side of a shape whose noise is wanted, the number of its sides, which follow each other.
    """

    name: str
    fill: Fill
    trees: Sequence[TreeOutline]
    friends: Sequence[tuple[str, Sequence[TreeOutline]]]
    nominal: int | None = None
    sides: int = 0


@dataclass(frozen=True)
class _View:
    """How a tree looks to a fill: its numbering, and its friends with where it starts in each."""

    numbering: Numbering
    friends: tuple[tuple[str, Part, int | None], ...]


class _Use(NamedTuple):
    """What a task needs of the chain with this `number`."""

    number: int
    name: str
    fill: Fill
    view: _View
    nominal: int | None
    sides: int
    is_alike: bool  # to its nominal: other friends can give the same names other values


@dataclass(frozen=True)
class _Task:
    part: Part
    branches: tuple[str, ...]
    cuts: tuple[int, ...]
    chunk_size: int
    uses: list[_Use]  # each nominal is followed by its variations

    @property
    def views(self) -> list[_View]:
        return list(dict.fromkeys(use.view for use in self.uses))

    @property
    def is_local(self) -> bool:
        parts = [self.part, *(part for view in self.views for _, part, _ in view.friends)]
        return any(part.path is None for part in parts)


def fill_chains(chains: Sequence[Chain], chunk_size: int, executor: Executor | None) -> list[Tally]:
    """Fill every chain. The tasks and the order of merging are the same on any workers."""
    uses: dict[Part, tuple[TreeOutline, list[_Use]]] = {}
    for number, chain in enumerate(chains):
        starts = [0, *accumulate(tree.size for tree in chain.trees)]
        with named(chain.name):
            friends = [(alias, line_up(chain.trees, trees)) for alias, trees in chain.friends]
        is_alike = chain.nominal is not None and chain.friends == chains[chain.nominal].friends
        for i, tree in enumerate(chain.trees):
            view = _View(Numbering(starts[i], starts[-1]), tuple((alias, *at[i]) for alias, at in friends))
            use = _Use(number, chain.name, chain.fill, view, chain.nominal, chain.sides, is_alike)
            uses.setdefault(tree.part, (tree, []))[1].append(use)
    for _, fills in uses.values():
        fills.sort(key=lambda use: use.number if use.nominal is None else use.nominal)
    tasks = [
        _Task(tree.part, tree.branches, cuts, chunk_size, fills)
        for tree, fills in uses.values()
        for cuts in _split(tree.cuts, chunk_size * CHUNKS_PER_TASK)
    ]
    totals = [Tally(chain.fill.binning.size) for chain in chains]
    for tallies in run_tasks(_run, tasks, executor, "reading"):
        for number, tally in tallies.items():
            with named(chains[number].name):
                totals[number].merge(tally)
    return totals


def _split(cuts: tuple[int, ...], task_size: int) -> list[tuple[int, ...]]:
    ends = [0]
    for i, cut in enumerate(cuts[1:], 1):
        if cut - cuts[ends[-1]] >= task_size or i == len(cuts) - 1:
            ends.append(i)
    return [cuts[first : last + 1] for first, last in pairwise(ends)]


def _blocks(tree: Tree, task: _Task) -> Iterator[tuple[int, int]]:
    """Yield the ranges of entries to read at once."""
    for start, stop in pairwise(task.cuts):
        inside = range(start, stop, task.chunk_size * CHUNKS_PER_BLOCK)[1:] if tree.streams else ()
        yield from pairwise([start, *inside, stop])


def _run(task: _Task) -> dict[int, Tally]:
    tallies = {use.number: Tally(use.fill.binning.size) for use in task.uses}
    views = task.views
    parts = dict.fromkeys([task.part, *(part for view in views for _, part, _ in view.friends)])
    with ExitStack() as stack:
        trees = {part: as_tree(stack.enter_context(open_part(part)), str(part)) for part in parts}
        tree = trees[task.part]
        tree.expect(task.branches)
        friends = {part: Friend(trees[part]) for view in views for _, part, _ in view.friends}
        for start, stop in _blocks(tree, task):
            main = Block(tree, start, stop)
            beside = {
                (part, shift): friends[part].beside(main, shift)
                for view in views
                for _, part, shift in view.friends
            }
            blocks = {
                view: [
                    (tree.name, main),
                    *((alias, beside[part, shift]) for alias, part, shift in view.friends),
                ]
                for view in views
            }
            # An empty tree still gets one chunk, so that its expressions are checked.
            for first in range(start, max(stop, start + 1), task.chunk_size):
                last = min(first + task.chunk_size, stop)
                chunks = {view: Chunk(blocks[view], first, last, view.numbering) for view in views}
                _fill(task.uses, chunks, tree.weight, tallies)
    return tallies


def _fill(
    uses: list[_Use], chunks: dict[_View, Chunk], tree_weight: float, tallies: dict[int, Tally]
) -> None:
    """Fill from one chunk. Only the latest nominal and the latest two fills are held."""
    latest: list[Placed] = []
    for use in uses:
        tally = tallies[use.number]
        with named(use.name):
            if use.nominal is None:
                nominal, centre = use, tally.fill(use.fill, chunks[use.view], tree_weight)
                continue
            shared = (nominal.fill, centre) if use.is_alike else None
            latest = [*latest[-1:], tally.fill(use.fill, chunks[use.view], tree_weight, shared)]
            if use.sides:
                tally.pairing = tally.pairing or Pairing(use.fill.binning.size)
                tally.pairing.add(centre, latest[-use.sides :])
