"""Events that are already in memory."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import InputError, listing
from ...expressions.jagged import Column
from ..columns import to_column
from .tree import Tree


class Arrays(Tree):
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
        """Name the class of an array."""
        return type(self.branches[branch]).__name__

    def _read(self, branch: str, members: Sequence[str], start: int, stop: int) -> Column:
        array = self.branches[branch]
        if hasattr(array, "iloc") and array.ndim > 1:
            raise InputError(f"{self.label} has several columns called {branch!r}")
        piece = (
            getattr(array, "iloc", array)[start:stop] if not hasattr(array, "layout") else array[start:stop]
        )
        if isinstance(piece, (list, tuple, range)) and all(map(np.isscalar, piece)):
            piece = np.asarray(piece)  # unlike awkward, this keeps integers beyond 2^63
        return to_column(piece, members, branch)
