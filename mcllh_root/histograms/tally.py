"""What happened to the entries of a source on their way into bins."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Report:
    """Numbers of entries that were read, selected and dropped. Reports add with ``+``.

    Attributes
    ----------
    read, selected
        Events read, and entries that passed the selection. A jagged variable gives an entry per object.
    missing, nan, zero_weight
        Dropped for a missing index such as ``Jet_pt[1]``, a variable that is NaN, or a weight of 0.
    underflow, overflow
        Left out for lying outside the binning. For a histogram, these are its contents there.
    negative
        Entries that were kept and have a negative weight.
    """

    read: int = 0
    selected: int = 0
    missing: int = 0
    nan: int = 0
    zero_weight: int = 0
    underflow: float = 0
    overflow: float = 0
    negative: int = 0

    def nan_warning(self) -> str:
        """Say how many entries were dropped for a variable that is NaN."""
        return (
            f"{self.nan:,} of {self.selected:,} selected entries were dropped because their variable is NaN"
        )

    def __add__(self, other: Report) -> Report:
        return Report(
            *(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True))
        )
