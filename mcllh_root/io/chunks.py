"""A run of events with its friends, on which expressions and users' functions are evaluated."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..errors import InputError, unknown_name
from ..expressions import Expression, parse
from ..expressions.jagged import Column, Elastic, align, evaluate
from .columns import slice_column, to_array, to_column
from .formats.tree import Tree

Quantity: TypeAlias = Expression | Callable[..., Any]

_MOST_NESTED_ALIASES = 20


class Block:
    """A range of entries of a tree. Each branch is read when it is first needed, and only once."""

    def __init__(self, tree: Tree, start: int, stop: int) -> None:
        self.tree = tree
        self.start = start
        self.stop = stop
        self._columns: dict[tuple[str, tuple[str, ...]], Column] = {}

    def column(self, name: str) -> Column | None:
        """Return a branch, or None if the tree has none of that name."""
        found = self.tree.resolve(name)
        if found is not None and found not in self._columns:
            self._columns[found] = self._read(*found)
        return None if found is None else self._columns[found]

    def _read(self, branch: str, members: Sequence[str]) -> Column:
        return self.tree.read(branch, members, self.start, self.stop)


@dataclass(frozen=True)
class Numbering:
    """Where a tree lies among the files of its sample: ``Entry$`` counts through all, as in a TChain."""

    first: int
    total: int


class Chunk:
    """Some of the events of a block, as many as suit the processor's cache.

    `blocks` holds the tree and then its friends, each with the name that can go before its branches.
    """

    def __init__(
        self, blocks: Sequence[tuple[str, Block]], start: int, stop: int, numbering: Numbering
    ) -> None:
        self._blocks = blocks
        self._main = blocks[0][1]
        self._range = start - self._main.start, stop - self._main.start
        self._start = start
        self._numbering = numbering
        self._columns: dict[str, Column] = {}
        self._results: dict[Expression | int, Column | Elastic] = {}
        self._open_aliases = 0
        self.size = stop - start

    def evaluate(self, quantity: Quantity) -> Column | Elastic:
        """Evaluate an expression or call a function, once however many requests share it."""
        key = quantity if isinstance(quantity, Expression) else id(quantity)
        if key not in self._results:
            if not isinstance(quantity, Expression):
                self._results[key] = self._call(quantity)
            elif any(step.operation == "pi" for step in quantity.steps) and self.has("pi"):
                self._results[key] = evaluate(quantity.bind(["pi"]), self)
            else:
                self._results[key] = evaluate(quantity, self)
        return self._results[key]

    def column(self, name: str) -> Column:
        """Return a branch of the tree, or else of the first friend that has it."""
        if name not in self._columns:
            self._columns[name] = self._find(name)
        return self._columns[name]

    def has(self, name: str) -> bool:
        """Tell whether the tree or a friend has a branch or an alias of this name."""
        return any(own in block.tree.aliases or block.tree.resolve(own) for block, own in self._places(name))

    def position(self, name: str) -> Any:
        """Return ``Entry$`` or one of its kin."""
        if name.endswith("Entries$"):
            return self._numbering.total if name == "Entries$" else self._main.tree.size
        first = self._start + (self._numbering.first if name == "Entry$" else 0)
        return np.arange(first, first + self.size)

    def locate(self, event: int) -> str:
        """Say where an event is, for a message."""
        return f"entry {self._start + event} of {self._main.tree.label}"

    def _places(self, name: str) -> list[tuple[Block, str]]:
        """List where to look for a name. ``friend.x`` comes first, lest a branch ``friend`` hide it."""
        prefixed = [
            (block, name.removeprefix(f"{alias}."))
            for alias, block in (*self._blocks[1:], self._blocks[0])
            if name.startswith(f"{alias}.") and name not in self._main.tree.branches
        ]
        return [*prefixed, *((block, name) for _, block in self._blocks)]

    def _find(self, name: str) -> Column:
        for block, own in self._places(name):
            column = block.column(own)
            if column is not None:
                return slice_column(column, *self._range)
            if own in block.tree.aliases:
                if self._open_aliases >= _MOST_NESTED_ALIASES:
                    raise InputError(f"the alias {own!r} of {block.tree.label} is defined in terms of itself")
                self._open_aliases += 1
                result = self.evaluate(parse(block.tree.aliases[own]))
                self._open_aliases -= 1
                return align([result], self)[0]
        raise self._unknown(name)

    def _unknown(self, name: str) -> InputError:
        return no_branch(name, [block.tree for _, block in self._blocks])

    def _call(self, function: Callable[..., Any]) -> Column:
        """Call with the branches that the arguments name, or with all events if the only one names none."""
        parameters = arguments_of(function)
        absent = [each.name for each in parameters if not self.has(each.name)]
        if len(parameters) == len(absent) == 1:
            events = _Events(self)
            try:
                with np.errstate(all="ignore"):
                    result = function(events)
            except Exception as error:
                if events.was_used:
                    raise
                raise self._unknown(absent[0]) from error
            if result is events:
                raise self._unknown(absent[0])
        else:
            arrays = [(each, to_array(self.column(each.name))) for each in parameters]
            by_name = {each.name: array for each, array in arrays if each.kind is each.KEYWORD_ONLY}
            with np.errstate(all="ignore"):
                result = function(*(array for each, array in arrays if each.name not in by_name), **by_name)
        if np.isscalar(result):
            return Column(result)
        if not hasattr(result, "__len__") or getattr(result, "shape", None) == () or len(result) != self.size:
            name = getattr(function, "__name__", type(function).__name__)
            raise InputError(
                f"the function {name} must return an array with one item for each event it is given"
            )
        return to_column(result)


class _Events:
    """What a function of one argument gets: ``events["x"]`` and ``events.x`` read a branch."""

    def __init__(self, chunk: Chunk) -> None:
        self._chunk = chunk
        self.was_used = False

    def __len__(self) -> int:
        return self._chunk.size

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise TypeError("events are indexed by the name of a branch")
        self.was_used = True
        return to_array(self._chunk.column(name))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


def arguments_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """List the arguments that a user's function needs."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        raise InputError(
            f"{function!r:.60} has no named arguments; wrap it in a function of branches"
        ) from None
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    return [each for each in parameters if each.default is each.empty and each.kind not in variadic]


def no_branch(name: str, trees: Sequence[Tree]) -> InputError:
    """Make the error for a branch that none of the trees has."""
    known = [known for tree in trees for known in (*tree.branches, *tree.aliases)]
    endings = [each.rpartition(".")[2] for each in known if "." in each and "." not in name]
    error = unknown_name("branch", name, [*known, *endings], " or ".join(tree.label for tree in trees))
    if len(trees) == 1 and trees[0].has_saved_friends():
        return InputError(f"{error} (the friends saved with this tree are read only if named in `friends`)")
    return error
