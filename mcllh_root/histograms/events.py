"""The single events of a dataset, sorted by bin."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType

import numpy as np

from .._arrays import Floats, Integers, freeze
from ..kernels import kernels


@dataclass(frozen=True, eq=False, repr=False)
class Events:
    """Events in the order of their flat bins. The arrays are taken over, and become read-only.

    Attributes
    ----------
    offsets
        The events of bin ``i`` are ``offsets[i]:offsets[i + 1]``.
    weights
        One per entry. None of them is 0.
    multiplicity
        How many equal events each entry stands for, or None for one each.
    columns
        Further values per entry, for reweighting.
    """

    offsets: Integers
    weights: Floats
    multiplicity: Floats | None = None
    columns: Mapping[str, Floats] = field(default_factory=dict)

    def __post_init__(self) -> None:
        freeze(self.offsets, self.weights, self.multiplicity, *self.columns.values())
        object.__setattr__(self, "columns", MappingProxyType(dict(self.columns)))

    def __reduce__(self) -> tuple[type[Events], tuple[object, ...]]:
        return Events, (self.offsets, self.weights, self.multiplicity, dict(self.columns))

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return f"<Events: {len(self)} entries in {len(self.offsets) - 1} bins, columns {list(self.columns)}>"

    @classmethod
    def sort(
        cls, index: Integers, weights: Floats, size: int, columns: Mapping[str, Floats] | None = None
    ) -> Events:
        """Sort events by bin.

        Parameters
        ----------
        index, weights
            Each event's flat bin, in ``range(size)``, and its weight.
        size
            The number of bins.
        columns
            Further values of each event, by name.

        Returns
        -------
        Events
            Within a bin they keep their order.
        """
        offsets = np.zeros(size + 1, dtype=np.int64)
        np.cumsum(np.bincount(index, minlength=size), out=offsets[1:])

        def in_order(values: Floats) -> Floats:
            target = np.empty(len(values))
            kernels.distribute(index, np.ascontiguousarray(values), offsets[:-1].copy(), target)
            return target

        return cls(
            offsets, in_order(weights), None, {name: in_order(x) for name, x in (columns or {}).items()}
        )


def cell_sums(index: Integers, weights: Floats, size: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Give each bin's count, Σw, Σw² and largest weight. Negative indices and weights of 0 add nothing."""
    count, sumw, sumw2, largest = (np.zeros(size) for _ in range(4))
    kernels.accumulate(
        np.ascontiguousarray(index), np.ascontiguousarray(weights), count, sumw, sumw2, largest
    )
    return count, sumw, sumw2, largest
