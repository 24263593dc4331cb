"""The pass over the events: each tree is read once, in ranges of entries, for all the fills that use it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import accumulate, pairwise

from .chunks import Block, Chunk, Numbering
from .filling import Fill, Tally
from .formats.tree import Tree
from .friends import Friend, line_up
from .request import named
from .sources import Part, open_part
from .survey import TreeOutline, run_tasks
from .trees import as_tree

# A chunk is evaluated at once, a block is read at once, and a task opens its files once.
CHUNK_SIZE = 2**16
CHUNKS_PER_BLOCK = 4
CHUNKS_PER_TASK = 16


@dataclass(frozen=True)
class Chain:
    """A fill, with the trees that it runs over and the trees of each friend, by alias."""

    name: str
    fill: Fill
    trees: Sequence[TreeOutline]
    friends: Sequence[tuple[str, Sequence[TreeOutline]]]


@dataclass(frozen=True)
class _View:
    """How a tree looks to a fill: its numbering, and its friends with where it starts in each."""

    numbering: Numbering
    friends: tuple[tuple[str, Part, int | None], ...]


@dataclass(frozen=True)
class _Task:
    part: Part
    branches: tuple[str, ...]
    cuts: tuple[int, ...]
    chunk_size: int
    fills: dict[_View, list[tuple[int, str, Fill]]]  # each with the number and name of its chain

    @property
    def is_local(self) -> bool:
        parts = [self.part, *(part for view in self.fills for _, part, _ in view.friends)]
        return any(part.path is None for part in parts)


def fill_chains(chains: Sequence[Chain], chunk_size: int, executor: Executor | None) -> list[Tally]:
    """Fill every chain. The tasks and the order of merging are the same on any workers."""
    uses: dict[Part, tuple[TreeOutline, dict[_View, list[tuple[int, str, Fill]]]]] = {}
    for number, chain in enumerate(chains):
        starts = [0, *accumulate(tree.size for tree in chain.trees)]
        with named(chain.name):
            friends = [(alias, line_up(chain.trees, trees)) for alias, trees in chain.friends]
        for i, tree in enumerate(chain.trees):
            view = _View(Numbering(starts[i], starts[-1]), tuple((alias, *at[i]) for alias, at in friends))
            fills = uses.setdefault(tree.part, (tree, {}))[1]
            fills.setdefault(view, []).append((number, chain.name, chain.fill))
    tasks = [
        _Task(tree.part, tree.branches, cuts, chunk_size, fills)
        for tree, fills in uses.values()
        for cuts in _split(tree.cuts, chunk_size * CHUNKS_PER_TASK)
    ]
    totals = [Tally(chain.fill.binning.size) for chain in chains]
    for tallies in run_tasks(_run, tasks, executor, "reading"):
        for number, tally in tallies.items():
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
    tallies = {number: Tally(fill.binning.size) for fills in task.fills.values() for number, _, fill in fills}
    parts = dict.fromkeys([task.part, *(part for view in task.fills for _, part, _ in view.friends)])
    with ExitStack() as stack:
        trees = {part: as_tree(stack.enter_context(open_part(part)), str(part)) for part in parts}
        tree = trees[task.part]
        tree.expect(task.branches)
        friends = {part: Friend(trees[part]) for view in task.fills for _, part, _ in view.friends}
        for start, stop in _blocks(tree, task):
            main = Block(tree, start, stop)
            beside = {
                (part, shift): friends[part].beside(main, shift)
                for view in task.fills
                for _, part, shift in view.friends
            }
            for view, fills in task.fills.items():
                blocks = [
                    (tree.name, main),
                    *((alias, beside[part, shift]) for alias, part, shift in view.friends),
                ]
                # An empty tree still gets one chunk, so that its expressions are checked.
                for first in range(start, max(stop, start + 1), task.chunk_size):
                    chunk = Chunk(blocks, first, min(first + task.chunk_size, stop), view.numbering)
                    for number, name, fill in fills:
                        with named(name):
                            tallies[number].fill(fill, chunk, tree.weight)
    return tallies
