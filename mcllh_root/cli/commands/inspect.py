"""``mcllh inspect``: what a ROOT file holds, or what an analysis reads."""

from __future__ import annotations

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import common

if TYPE_CHECKING:
    from ..._tables import Table
    from ...histograms.dataset import Dataset
    from ...histograms.tally import Report
    from ...model.description.description import Description

_COLUMNS = {
    "read": "read",
    "selected": "selected",
    "dropped": "dropped",
    "outside": "outside",
    "sumw": "sum of\nweights",
    "effective_count": "effective\ncount",
    "max_weight": "largest\nweight",
    "negative_percent": "negative\nweights, %",
    "empty_bins": "empty\nbins",
}
_REASONS = {"missing": "a missing index", "nan": "a variable that is NaN", "zero_weight": "a weight of 0"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    parser.add_argument(
        "analysis", metavar="FILE", help="a ROOT file, FILE:OBJECT, or any analysis that `mcllh fit` takes"
    )
    common.add_reading(parser)
    common.add_json(parser)
    common.add_executor(parser)


def run(arguments: argparse.Namespace) -> int:
    """Print the tables."""
    reading = common.reading(arguments)
    source = reading.pop("path")
    # The options are for an analysis, so on another file they lead to its loader's refusal.
    is_analysis = arguments.cards or any(x is not None for x in reading.values()) or _is_analysis(source)
    result, blocks = _analysis(arguments) if is_analysis else _root_file(source)
    if arguments.json:
        common.print_json(arguments, result)
    else:
        print("\n\n".join(map(str, blocks)))
    return 0


def _is_analysis(source: str) -> bool:
    from ...config.loading import is_root_file
    from ...config.saved.reader import holds_templates
    from ...io.sources import split_source
    from ...io.trees import file_format

    path, object_name = split_source(source)
    if object_name is not None or file_format(path) != "ROOT":
        return False
    return holds_templates(path) if is_root_file(path) else Path(path).suffix.lower() != ".root"


def _root_file(source: str) -> tuple[dict[str, Any], list[object]]:
    from ...io.describe import describe_file

    description = describe_file(source)
    return description.to_json(), list(description.tables())


def _analysis(arguments: argparse.Namespace) -> tuple[dict[str, Any], list[object]]:
    from ...config.drafts import ImpossibleCounts
    from ...config.loading import open_analysis
    from ...errors import warn

    with common.executor(arguments) as executor, open_analysis(**common.reading(arguments)) as analysis:
        try:
            description = analysis.read(False, executor)
        except ImpossibleCounts as refusal:
            description = refusal.masked()
            warn(f"{refusal}. Such bins are masked here, but a fit refuses them")
    regions = {each.name: _region(description, i) for i, each in enumerate(description.regions)}
    blocks: list[object] = [
        _table(each.name, each.binning, regions[each.name]) for each in description.regions
    ]
    for name, region in regions.items():
        for sample, row in _rows(region):
            if row["dropped"]:
                reasons = ", ".join(f"{row[key]:,} for {why}" for key, why in _REASONS.items() if row[key])
                blocks.append(f"Dropped from {sample}{f' in {name}' * (len(regions) > 1)}: {reasons}.")
    notes = blocks[len(regions) :]
    blocks[len(regions) :] = ["\n".join(map(str, notes))] if notes else []
    return {"regions": regions, "inputs": description.provenance.inputs}, blocks


def _region(description: Description, number: int) -> dict[str, Any]:
    from ...histograms.counts import is_asimov

    region = description.regions[number]
    assert region.binning is not None
    data: dict[str, Any] = {"sumw": None, "empty_bins": None, "asimov": True}
    if region.name not in description.blind:
        counts = description.data[number][region.mask]
        data = {
            "sumw": float(counts.sum()),
            "empty_bins": int((counts == 0).sum()),
            "asimov": is_asimov(counts),
        }
    # A mask often blinds a signal region, whose data the number of selected events would give away.
    is_masked = not region.mask.all()
    hidden = {"selected": None, "masked": True} if is_masked else {}
    return {
        "edges": region.binning.edges,
        "data": _entries(description.provenance.reports.get(region.name)) | data | hidden,
        "samples": {name: _sample(dataset) for name, dataset in region.datasets.items()},
    }


def _entries(report: Report | None) -> dict[str, Any]:
    """Give the report's numbers. A histogram does not know what was read and selected for it."""
    from ...histograms.tally import Report

    report = report or Report()
    row: dict[str, Any] = asdict(report) | {"dropped": sum(getattr(report, key) for key in _REASONS)}
    if not report.read:
        row = dict.fromkeys(row) | {"underflow": report.underflow, "overflow": report.overflow}
    return row | {"outside": report.underflow + report.overflow}


def _sample(dataset: Dataset) -> dict[str, Any]:
    row = _entries(dataset.report)
    sumw, sumw2 = float(dataset.sumw.sum()), float(dataset.sumw2.sum())
    kept = row["read"] and row["selected"] - row["nan"] - row["zero_weight"] - row["outside"]
    return row | {
        "sumw": sumw,
        "effective_count": sumw * sumw / sumw2 if sumw2 else float("inf") if sumw > 0 else 0.0,
        "max_weight": None if dataset.max_weight is None else float(dataset.max_weight.max()),
        "negative_percent": 100 * row["negative"] / kept if kept else None,
        "empty_bins": int((dataset.sumw <= 0).sum()),
    }


def _rows(region: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    data = region["data"]
    label = "data (Asimov)" if data["asimov"] else "data (not masked)" if "masked" in data else "data"
    return [(label, data), *region["samples"].items()]


def _table(name: str, binning: object, region: dict[str, Any]) -> Table:
    from ..._tables import Table

    rows = [[sample, *(row.get(key) for key in _COLUMNS)] for sample, row in _rows(region)]
    return Table(("", *_COLUMNS.values()), rows, f"Region {name}: {binning}", digits=4)
