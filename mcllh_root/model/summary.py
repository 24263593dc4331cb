"""How a likelihood shows itself, as a line of text and as tables in a notebook."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from ..errors import listing
from .counts import is_asimov
from .parameters import Parameter
from .region import Region


def _headline(region: Region) -> str:
    inputs = region.inputs
    counts = inputs.counts[inputs.mask]
    notes = {"masked": (~inputs.mask).sum(), "left out": region.left_out.sum()}
    bins = "".join(f", {number} {note}" for note, number in notes.items() if number)
    kind = "expected (Asimov) counts" if is_asimov(counts) else "counts"
    return f"{inputs.method}, {inputs.counts.size} bins{bins}, {counts.sum():.10g} {kind}"


def describe(regions: Sequence[Region], parameters: Mapping[str, Parameter]) -> str:
    """Give the `repr`."""
    parts = [f"{r.inputs.name}: {_headline(r)}, samples {listing(r.inputs.datasets)}" for r in regions]
    return f"<Likelihood {'; '.join(parts)}; parameters {listing(parameters) or 'none'}>"


def describe_html(regions: Sequence[Region], parameters: Mapping[str, Parameter]) -> str:
    """Give a table of each region's samples at the start values, and one of the parameters."""
    from .._tables import Table

    starts = {name: parameter.start for name, parameter in parameters.items()}
    tables = []
    for region in regions:
        kept, norms = region.inputs.mask, region.inputs.norms
        rows: list[list[object]] = []
        for name, part in region.yields(starts).items():
            error, empty = math.sqrt(part.sumw2[kept].sum()), int((part.count[kept] == 0).sum())
            rows.append(
                [name, str(norms.get(name, "")), part.sumw[kept].sum(), error, empty, part.pseudo.sum()]
            )
        header = ("sample", "norm", "yield", "error", "empty bins", "pseudo-events' yield")
        tables.append(Table(header, rows, f"{region.inputs.name}: {_headline(region)}"))
    rows = [
        [
            name,
            p.start,
            *p.limits,
            "yes" * p.fixed,
            "{:g} ± {:g}".format(*p.constraint) if p.constraint else "",
        ]
        for name, p in parameters.items()
    ]
    tables.append(Table(("parameter", "start", "low", "high", "fixed", "constraint"), rows))
    return "".join(table._repr_html_() for table in tables if table.rows)
