"""Read all the templates of an outline from its ROOT files, in one pass."""

from __future__ import annotations

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ..errors import warn
from ..expressions import parse
from ..io.one_pass import read_all
from ..io.request import Request, named
from ..io.sources import friend_sources, is_url, source_names
from ..io.templates import RegionTemplates, Templates, Variation
from .outline import Outline, RegionOutline

_log = logging.getLogger(__name__)


def read_templates(
    outline: Outline, directory: Path, keeps_events: Callable[[str], bool], executor: Executor | None
) -> Templates:
    """Read every region, with the events of those samples for whose name `keeps_events` is true."""
    requests = {
        (region.name, key): request
        for region in outline.regions.values()
        for key, request in _requests(outline, region, directory, keeps_events)
    }
    inputs = _inputs(list(requests.values()), directory)
    _log.info("reading %d templates from %d files", len(requests), len(inputs))
    regions: dict[str, RegionTemplates] = {}
    for (name, key), result in zip(
        requests, read_all(list(requests.values()), executor=executor), strict=True
    ):
        if key is None:
            regions[name] = RegionTemplates(result)
        elif isinstance(key, Variation):
            regions[name].variations[key] = result
        else:
            regions[name].samples[key] = result
    _warn_of_idle_selections(outline, regions)
    return Templates(regions, outline.document.values, inputs)


def template_name(outline: Outline, region: str, key: Variation | str | None) -> str:
    """Name the data (None), a sample or a variation in a message."""
    if isinstance(key, Variation):
        name = f"systematic {key.systematic!r} ({key.side}) of sample {key.sample!r}"
    else:
        name = "the data" if key is None else f"sample {key!r}"
    return f"{name} in region {region!r}" if outline.analysis.regions else name


def _requests(
    outline: Outline, region: RegionOutline, directory: Path, keeps_events: Callable[[str], bool]
) -> Iterator[tuple[Variation | str | None, Request]]:
    def request(key: Variation | str | None, sample: str, keys: dict[str, Any], **more: Any) -> Request:
        places = {"region": region.name, "sample": sample}
        scale = keys.get("scale")
        return Request(
            _fill_in(keys["source"], places),
            name=template_name(outline, region.name, key),
            directory=directory,
            flow=region.keys.flow,
            region_variable=region.keys.variable,
            region_selection=region.keys.selection,
            friends=_fill_in(keys.get("friends"), places),
            scale=1.0 if scale is None else scale,
            variable=keys.get("variable"),
            selection=keys.get("selection"),
            weight=keys.get("weight"),
            **more,
        )

    data = request(None, "data", region.data.given(), is_data=True, binning=region.keys.binning)
    yield None, data
    for name, sample in region.samples.items():
        columns = () if sample.reweight is None else parse(sample.reweight).event_terms(outline.parameters)
        options = {"exact": sample.exact, "columns": columns, "keep_events": keeps_events(name)}
        yield name, request(name, name, sample.given(), binning=data, **options)
    for effect in region.effects:
        for side, replaced in effect.keys.sides().items():
            for name in effect.samples:
                key = Variation(effect.name, effect.entry, name, side)
                keys = region.samples[name].given() | replaced.given()
                # Only a variation's yields are used, so its histogram needs no Sumw2.
                yield key, request(key, name, keys, binning=data, exact=True, keep_events=False)


def _warn_of_idle_selections(outline: Outline, regions: dict[str, RegionTemplates]) -> None:
    """Warn of a selection that meets only histograms, which it passes by."""
    entries: Counter[object] = Counter()
    for name, region in regions.items():
        reports = [region.data.report, *(sample.report for sample in region.samples.values())]
        entries[outline.regions[name].keys.selection] += sum(report.read for report in reports if report)
    for selection, read in entries.items():
        if selection is not None and not read:
            warn(f"the selection {selection!r} has no effect: it applies to events, and none were read")


def _fill_in(source: Any, places: dict[str, str]) -> Any:
    """Replace {region} and {sample} throughout a source. Other braces are part of a name."""
    if isinstance(source, str):
        return re.sub(r"\{(region|sample)\}", lambda match: places[match[1]], source)
    if isinstance(source, dict):
        return {alias: _fill_in(each, places) for alias, each in source.items()}
    return source and [_fill_in(each, places) for each in source]


def _inputs(requests: list[Request], directory: Path) -> list[dict[str, Any]]:
    """Record each file with the objects named in it and, if it is local, its size and time."""
    objects: dict[str, set[str | None]] = {}
    seen = set()
    for request in requests:
        with named(request.name):
            for source in [request.source, *(friend for _, friend in friend_sources(request.friends))]:
                if repr(source) not in seen:
                    seen.add(repr(source))
                    for path, name in source_names(source, directory):
                        objects.setdefault(path, set()).add(name)
    return [
        _record(path, directory) | {"objects": sorted(filter(None, names))} for path, names in objects.items()
    ]


def _record(path: str, directory: Path) -> dict[str, Any]:
    if is_url(path):
        return {"path": path}
    file = Path(path)
    status = file.stat()
    return {
        "path": str(file.relative_to(directory) if file.is_relative_to(directory) else file),
        "bytes": status.st_size,
        "modified": datetime.fromtimestamp(status.st_mtime, UTC).isoformat(timespec="seconds"),
    }
