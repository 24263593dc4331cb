"""A fit as a line of text and as tables."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from .._tables import Table
from ..errors import listing
from .profile import ONE_SIGMA
from .rounding import Rounded, rounded

if TYPE_CHECKING:
    from .fit import FitResult

_MOST_CORRELATIONS_SHOWN = 10


def _note(result: FitResult, name: str) -> str:
    parameter = result.likelihood.parameters[name]
    notes = {
        "fixed": parameter.fixed,
        "unconstrained: no bin depends on it": name in result.unconstrained,
        "at its limit": name in result.at_limit,
        "on a kink: use the interval": name in result._kinked,
    }
    prior = ["constraint {:g} ± {:g}".format(*parameter.constraint)] if parameter.constraint else []
    return ", ".join([*(note for note, holds in notes.items() if holds), *prior])


def tables(
    result: FitResult,
    intervals: Mapping[str, tuple[float, float] | None] | None = None,
    cl: float = ONE_SIGMA,
) -> list[Table]:
    """Give the table of the parameters, with any `intervals` at the level `cl`, and of their correlations."""
    header = ["parameter", "value", "error", *([f"{100 * cl:.4g}% from", "to"] if intervals else []), ""]
    rows: list[list[object]] = []
    for name, value in result.values.items():
        ends = (intervals[name] or (math.nan, math.nan)) if intervals else ()
        rows.append(
            [name, *rounded(result.errors[name], value, result.errors[name], *ends), _note(result, name)]
        )
    found = [Table(header, rows)] if rows else []
    varied = [name for name, error in result.errors.items() if 0 < error < math.inf]
    if 1 < len(varied) <= _MOST_CORRELATIONS_SHOWN:
        matrix = result.correlations
        # Numbered columns, because the names of systematics are long.
        rows = [
            [f"{i + 1} {name}", *(Rounded(matrix[name, other], 2) for other in varied[: i + 1])]
            + [None] * (len(varied) - i - 1)
            for i, name in enumerate(varied)
        ]
        found.append(Table(["correlations", *(str(i + 1) for i in range(len(varied)))], rows))
    return found


def headline(result: FitResult) -> str:
    """Give the method, the outcome and log L in one line."""
    methods = listing(dict.fromkeys(region.method for region in result.likelihood.regions.values()))
    outcome = "valid" if result.valid else f"FAILED, because {result.reason}"
    return f"Fit with {methods}: {outcome}. log L = {result.logl:.4f}"
