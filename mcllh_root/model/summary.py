"""How a likelihood shows itself, as a line of text and as tables in a notebook."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ..errors import listing
from ..histograms.counts import is_asimov
from .core import Core


def _headlines(core: Core) -> Iterator[str]:
    for region, data, left_out in zip(core.regions, core.data, core.left_out(), strict=True):
        description, counts = region.description, data[region.description.mask]
        notes = {"masked": (~description.mask).sum(), "left out": left_out.sum()}
        bins = "".join(f", {number} {note}" for note, number in notes.items() if number)
        kind = "expected (Asimov) counts" if core.asimov_values is not None or is_asimov(counts) else "counts"
        yield f"{region.name}: {description.method}, {data.size} bins{bins}, {counts.sum():.10g} {kind}"


def summary(core: Core) -> str:
    """Give the `repr`."""
    lines = zip(_headlines(core), core.regions, strict=True)
    parts = [f"{headline}, samples {listing(region.description.datasets)}" for headline, region in lines]
    more = [f"and {len(parts) - 8} more regions"] * (len(parts) > 8)
    return f"<Likelihood {'; '.join(parts[:8] + more)}; parameters {listing(core.parameters) or 'none'}>"


def summary_html(core: Core) -> str:
    """Give a table of each region's samples at the start values, and one of the parameters."""
    from .._tables import Table

    tables, yields = [], core.at(core.start).by_sample()
    for region, headline in zip(core.regions, _headlines(core), strict=True):
        kept, norms = region.description.mask, region.description.norms
        rows: list[list[object]] = []
        for name, part in yields[region.name].items():
            error, empty = math.sqrt(part.sumw2[kept].sum()), int((part.count[kept] == 0).sum())
            rows.append(
                [name, str(norms.get(name, "")), part.sumw[kept].sum(), error, empty, part.pseudo.sum()]
            )
        header = ("sample", "norm", "yield", "error", "empty bins", "pseudo-events' yield")
        tables.append(Table(header, rows, headline))
    rows = [
        [name, p.start, *p.limits, "yes" * p.fixed, str(p.constraint or "")]
        for name, p in core.parameters.items()
    ]
    tables.append(Table(("parameter", "start", "low", "high", "fixed", "constraint"), rows))
    return "".join(table.html() for table in tables if table.rows)
