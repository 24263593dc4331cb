"""Results as CSV, with every row and every digit."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import singledispatch
from pathlib import Path
from typing import Any

import numpy as np

from .._files import replacing
from .._tables import Table
from ..errors import InputError
from ..histograms.binning import bin_label
from ..inference.fit.breakdown import Breakdown
from ..inference.fit.compatibility import Compatibility
from ..inference.fit.impacts import Impacts
from ..inference.fit.limits import BAND_NAMES, UpperLimit
from ..inference.fit.predictions import FitYields
from ..inference.fit.result import FitResult
from ..inference.limit_list import LimitList
from ..inference.scan import Scan
from ..inference.toys.bias import BiasTest
from ..inference.toys.confidence_region import ConfidenceRegion
from . import render  # noqa: F401 (registers the layouts)
from .blocks import blocks

Row = Mapping[str, Any]

# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_TEXT = re.compile(r"\s*([-=+@.'0-9]|(true|false|nan|inf)$)|[\t\r]", re.I)


def write_csv(rows: Iterable[Row], path: str | os.PathLike[str]) -> None:
    """Write rows whole or not at all. An apostrophe goes before a name that would not stay text."""
    every = list(rows)
    header = list(dict.fromkeys(key for row in every for key in row))
    with (
        replacing(Path(path)) as draft,
        draft.open("w", newline="", encoding="utf-8", errors="replace") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(_cell, header))
        writer.writerows([_cell(row.get(key)) for key in header] for row in every)


def _cell(value: object) -> object:
    if isinstance(value, str):
        return "'" * bool(_NOT_TEXT.match(value)) + value
    return ("" if np.isnan(value) else repr(float(value))) if isinstance(value, float) else value


@singledispatch
def rows(result: object) -> Iterator[Row]:
    """Give a result's rows. Those of most results are the ones of their first table."""
    table = next((part for part in blocks(result) if isinstance(part, Table)), None)
    if table is None:
        raise InputError(f"this {type(result).__name__} has no table")
    for row in table.rows:
        cells = (getattr(cell, "value", cell) for cell in row)
        yield {
            name or "name" if i == 0 else name or "note": x
            for i, (name, x) in enumerate(zip(table.header, cells, strict=True))
        }


@rows.register
def fit_rows(result: FitResult, intervals: Mapping[str, Any] | None = None) -> Iterator[Row]:
    """Give each parameter, with any `intervals`, and its covariance with each parameter of interest."""
    covariance, pois = result.covariance, result.likelihood.pois
    for name, value in result.values.items():
        ends = dict(zip(("low", "high"), (intervals or {}).get(name) or (), strict=False))
        others = {f"covariance with {poi}": float(covariance[name, poi]) for poi in pois}
        yield {"parameter": name, "value": value, "error": result.errors[name], **ends, **others}


@rows.register
def _impact_rows(impacts: Impacts) -> Iterator[Row]:
    for row in impacts.ranking:
        pairs = {
            ("low", "high"): row.interval,
            ("impact down", "impact up"): row.shifts,
            ("pre-fit impact down", "pre-fit impact up"): row.prefit_shifts,
            ("constraint down", "constraint up"): row.constraint,
        }
        numbers = {key: x for keys, pair in pairs.items() for key, x in zip(keys, pair or (), strict=False)}
        plain = {"pull": row.pull, "contribution": row.contribution, "failure": row.failure}
        yield {
            "of interest": impacts.parameter,
            "parameter": row.name,
            "value": row.value,
            **numbers,
            **plain,
        }


@rows.register
def _breakdown_rows(parts: Breakdown) -> Iterator[Row]:
    main = {name: getattr(parts, name) for name in ("total", "data", "simulation", "systematics")}
    for kind, found in (("part", main), ("group", parts.groups)):
        for name, errors in found.items():
            yield {"of interest": parts.parameter, "kind": kind, "name": name, **errors._asdict()}


@rows.register
def _compatibility_rows(test: Compatibility) -> Iterator[Row]:
    for region, value in test.values.items():
        low, high = test.intervals[region]
        yield {
            "of interest": test.parameter,
            "region": region,
            "value": value,
            "low": low,
            "high": high,
            "p-value of all": test.p_value,
        }


@rows.register
def _yield_rows(yields: FitYields) -> Iterator[Row]:
    for name, region in yields.items():
        parts = [*(("sample", *pair) for pair in region.samples.items()), ("total", None, region.total)]
        for i, count in enumerate(region.data.ravel().tolist()):
            place = {"region": name, "index": i, "bin": bin_label(region.binning, i)}
            for kind, sample, x in parts:
                numbers = {"yield": x.values, "error": x.errors, "simulation error": x.simulation_errors}
                yield (
                    place
                    | {"kind": kind, "sample": sample}
                    | {key: float(each.flat[i]) for key, each in numbers.items()}
                )
            yield place | {"kind": "data", "yield": count}


@rows.register
def _limit_rows(limit: UpperLimit) -> Iterator[Row]:
    band = {
        name if name == "expected" else f"expected {name}σ": x
        for name, x in zip(BAND_NAMES, limit.band, strict=True)
    }
    yield {
        "parameter": limit.parameter,
        "cl": limit.cl,
        "observed": limit.observed,
        **band,
        "cut off": bool(limit.cut_off),
    }


@rows.register
def _limit_list_rows(limits: LimitList) -> Iterator[Row]:
    for point in limits:
        found = next(_limit_rows(point.limit)) if point.limit else {}
        yield {"point": point.name, **point.coordinates, **found, "failure": point.failure}


@rows.register
def _scan_rows(scan: Scan) -> Iterator[Row]:
    for method, delta in scan.delta.items():
        for place in np.ndindex(delta.shape):
            point = {
                name: float(values[i]) for (name, values), i in zip(scan.grid.items(), place, strict=True)
            }
            yield {"method": method, **point, "−2Δlog L": float(delta[place])}


@rows.register
def _bias_rows(test: BiasTest) -> Iterator[Row]:
    for name, x in test.items():
        found = {"bias": x.bias, "pull": x.pull, "pull width": x.pull_width}
        found |= {f"covered at {cl:g}": share for cl, share in x.coverage.items()}
        numbers = {
            key + end: z for key, y in found.items() for end, z in (("", float(y)), (" error", y.error))
        }
        yield {"parameter": name, "truth": x.truth, "spread": x.spread, **numbers}


@rows.register
def _region_rows(region: ConfidenceRegion) -> Iterator[Row]:
    for number, line in enumerate(region.contours):
        yield from ({"line": number, **dict(zip(region.grid, point, strict=True))} for point in line.tolist())
