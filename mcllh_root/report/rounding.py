"""Numbers in tables, rounded as their errors ask."""

from __future__ import annotations

import math
from typing import NamedTuple


class Rounded(NamedTuple):
    """A number that shows a fixed count of decimals, so that a table still aligns it to the right."""

    value: float
    decimals: int
    unit: str = ""

    def __str__(self) -> str:
        if math.isnan(self.value):
            return ""
        if self.value and math.isfinite(self.value) and (self.decimals > 8 or abs(self.value) >= 1e9):
            digits = self.decimals + math.floor(math.log10(abs(self.value)))
            return f"{self.value:.{min(max(digits, 0), 8)}e}{self.unit}"
        return f"{self.value:z.{min(self.decimals, 8)}f}{self.unit}"


def rounded(error: float, *values: float) -> list[Rounded]:
    """Round to three digits of `error`, or without one to four digits of the first value."""
    size = error if 0 < error < math.inf else 0.1 * abs(values[0])
    decimals = max(2 - math.floor(math.log10(size)), 0) if 0 < size < math.inf else 0
    return [Rounded(value, decimals) for value in values]
