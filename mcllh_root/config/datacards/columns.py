"""Read the histograms of a card's columns, and hold them against the card's numbers."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ...errors import InputError, named
from ...histograms.binning import Binning
from ...histograms.histogram import Contents
from ...histograms.tally import Report
from .card import GAMMAS, LOG_NORMALS, Card, CardColumn, Entry, Row
from .histograms import Files, Source


class ShapeEntry(NamedTuple):
    """An entry of a shape row that has histograms."""

    row: Row
    strength: float


@dataclass
class ColumnContents:
    """What one column has.

    Attributes
    ----------
    rate
        The card's, or for −1 the histogram's integral.
    nominal, variances, binning
        For counting, there is one bin of content 1, and the other two are None. Otherwise variances of None
        mean that the contents count events.
    lacks_errors
        The histogram is scaled, and has no Sumw2. Its `variances` are what ROOT makes up then.
    varied
        The contents for each of the `shapes`, down and up, and each bin.
    varied_sumw2
        Their Σw², which is NaN where a scaled histogram does not keep it.
    """

    column: CardColumn
    rate: float
    nominal: Floats = field(default_factory=lambda: np.ones(1))
    variances: Floats | None = None
    binning: Binning | None = None
    lacks_errors: bool = False
    report: Report = field(default_factory=Report)
    rates: list[tuple[Row, Entry]] = field(default_factory=list)
    gammas: list[tuple[Row, float]] = field(default_factory=list)
    shapes: list[ShapeEntry] = field(default_factory=list)
    varied: Floats = field(default_factory=lambda: np.empty((0, 2, 1)))
    varied_sumw2: Floats = field(default_factory=lambda: np.empty((0, 2, 1)))


def read_column(
    card: Card, column: CardColumn, entries: list[tuple[Row, Entry, str]], files: Files
) -> ColumnContents:
    """Read a column. Each of its `entries` has a row, a value and the systematic's name in the histograms."""
    source = files.source(card, column.channel, column.process)
    templates = ColumnContents(column, column.rate) if source is None else _nominal(card, column, source)
    if templates.rate == -1:
        raise card.rate_line.error(f"the rate of {column} is -1, but it has no histogram")
    if not templates.nominal.any():
        return templates
    varied: list[Contents] = []
    for row, value, name in entries:
        if row.kind in GAMMAS:
            assert isinstance(value, float)
            templates.gammas.append((row, value))
        elif row.kind in LOG_NORMALS or (row.kind.endswith("?") and not (source and source.has(name))):
            templates.rates.append((row, value))
        elif source is None or isinstance(value, tuple):
            lack = "has no histograms" if source is None else "has histograms, and two numbers for an entry"
            raise row.place.error(f"{row.name!r} is {row.kind}, but {column} {lack}")
        else:
            try:
                varied += source.varied(name)
            except InputError as error:
                raise row.place.error(f"{row.name!r}, for {column}: {error}") from error.__cause__
            templates.shapes.append(ShapeEntry(row, value))
    if varied:
        templates.varied = _stacked(varied, templates)
        templates.varied_sumw2 = np.array([*map(_sumw2, varied)])[:, 1:-1].reshape(templates.varied.shape)
    return templates


def _nominal(card: Card, column: CardColumn, source: Source) -> ColumnContents:
    contents = source.nominal()
    with named(str(source.line.place)):
        values, variances = contents.moments(exact=contents.variances is None)
    lacks_errors = contents.variances is None and variances is not None
    total = float(values.sum())
    if total <= 0 and values.any():
        raise source.line.place.error(f"the integral of {contents.name} is {total:g}, and must be above 0")
    rate = total if column.rate == -1 else column.rate
    if abs(total - rate) > 0.01 * max(1.0, rate):
        raise card.rate_line.error(
            f"the rate of {column} is {rate:g}, but the integral of {contents.name} is {total:.7g}; "
            "-1 takes the integral"
        )
    variances = np.abs(values) if lacks_errors else variances
    return ColumnContents(column, rate, values, variances, contents.binning, lacks_errors, left_out(contents))


def left_out(contents: Contents) -> Report:
    """Count a histogram's under- and overflow, which a card never uses."""
    below, above = np.nan_to_num(contents.values[[0, -1]], posinf=0, neginf=0).tolist()
    return Report(underflow=below, overflow=above)


def _sumw2(contents: Contents) -> Floats:
    if contents.variances is not None:
        return contents.variances
    values = contents.values.astype(np.float64)
    counts_events = not contents.rescaled and (values[1:-1] == np.abs(np.rint(values[1:-1]))).all()
    return values if counts_events else np.full(len(values), np.nan)


def _stacked(varied: list[Contents], templates: ColumnContents) -> Floats:
    bins = len(templates.nominal)
    for i, contents in enumerate(varied):
        if len(contents.values) != bins + 2:
            problem = (
                f"{contents.name} has {len(contents.values) - 2} bins, but the nominal histogram has {bins}"
            )
            raise templates.shapes[i // 2].row.place.error(problem)
    values = np.array([contents.values for contents in varied], np.float64)[:, 1:-1]
    for i, place in np.argwhere(~np.isfinite(values))[:1]:
        raise templates.shapes[i // 2].row.place.error(f"{varied[i].name} is not finite in bin {place}")
    return values.reshape(-1, 2, bins)
