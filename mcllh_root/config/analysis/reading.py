"""Read all the templates of an outline from its files: in one pass, and another for universes."""

from __future__ import annotations

import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ..._arrays import Floats
from ...errors import InputError, named, warn
from ...expressions import parse
from ...histograms.binning import Binning
from ...histograms.counts import Data
from ...io.matrices import read_numbers
from ...io.one_pass import read_all
from ...io.request import Request, SourceResolver
from ...io.sources import Part, friend_sources
from ...io.variations import Varied
from ...model.description.modifiers import Noise
from ..drafts import file_record, no_data
from ..saved.format import AnalysisTemplates, RegionTemplates, Variation
from .outline import Outline, RegionOutline
from .slips import large_changes

_log = logging.getLogger(__name__)
# An entry with a thousand universes is as large as a thousand others.
_UNIVERSES_CHUNK_SIZE = 2**11


def read_templates(
    outline: Outline, directory: Path, *, keep_events: bool, blind: bool, executor: Executor | None
) -> AnalysisTemplates:
    """Read every region. Reweighted samples keep their events in any case.

    If `blind`, the data serve at most for their binning, and need not exist.
    """
    requests = {
        (region.name, key): request
        for region in outline.regions.values()
        for key, request in _requests(outline, region, directory, keep_events, blind)
    }
    numbers, parts = _numbers(outline, directory)
    inputs = _inputs(list(requests.values()), parts, directory)
    universes = {key: requests.pop(key) for key, x in list(requests.items()) if x.universes is not None}
    _log.info("reading %d templates from %d files", len(requests), len(inputs))
    regions: dict[str, RegionTemplates] = {}
    results = dict(zip(requests.values(), read_all(list(requests.values()), executor=executor), strict=True))
    for (name, key), request in requests.items():
        result = results[request]
        if name not in regions:
            regions[name] = RegionTemplates(result if isinstance(result, Data) else no_data(result.binning))
        if isinstance(key, Variation):
            regions[name].variations[key] = result.dataset
            if request.sides is not None:
                regions[name].noises[key] = _noise([results[side] for side in (*request.sides, request)])
        elif key is not None:
            regions[name].samples[key] = result
    binned = [
        replace(request, binning=regions[name].data.binning) for (name, _), request in universes.items()
    ]
    found = read_all(binned, executor=executor, chunk_size=_UNIVERSES_CHUNK_SIZE) if binned else []
    for (name, key), yields in zip(universes, found, strict=True):
        if isinstance(key, Variation) and yields is not None:
            regions[name].universes[key] = yields
    _warn_of_idle_selections(outline, regions)
    notes = list(large_changes(outline, regions))
    for note in notes:
        warn(note)
    return AnalysisTemplates(regions, inputs, numbers, notes)


def _noise(sides: list[Varied]) -> Noise:
    """Tell what is known of the noise of a shape with these sides."""
    if all(side.dataset.exact for side in sides):
        return Noise("none")
    if sides[-1].noise is not None:
        return Noise("paired", odd=sides[-1].noise[0], even=sides[-1].noise[1])
    return Noise("independent" if all(side.is_independent for side in sides) else "auto")


def _numbers(outline: Outline, directory: Path) -> tuple[dict[str, Floats], list[Part]]:
    """Read the means and covariances that are in files."""
    numbers, parts = {}, []
    for i, joint in enumerate(outline.analysis.constraints or ()):
        size = len(joint.parameters)
        for key, shape in (("mean", (size,)), ("covariance", (size, size))):
            if not isinstance(source := getattr(joint, key), str):
                continue
            try:
                values, part = read_numbers(source, directory)
                if np.squeeze(values).shape != np.squeeze(np.broadcast_to(0, shape)).shape:
                    raise InputError(f"{part} has the shape {values.shape}, but there are {size} parameters")
            except InputError as error:
                raise outline.document.error(("constraints", i, key), error) from None
            numbers[source] = values.reshape(shape)
            parts.append(part)
    return numbers, parts


def template_name(outline: Outline, region: str, key: Variation | str | None) -> str:
    """Name the data (None), a sample or a variation in a message."""
    if isinstance(key, Variation):
        name = f"systematic {key.systematic!r} ({key.side}) of sample {key.sample!r}"
    else:
        name = "the data" if key is None else f"sample {key!r}"
    return f"{name} in region {region!r}" if outline.analysis.regions else name


def _requests(
    outline: Outline, region: RegionOutline, directory: Path, keep_events: bool, blind: bool
) -> Iterator[tuple[Variation | str | None, Request]]:
    """Give what to read. The key None is for the data, or for a histogram that sets the binning instead."""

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
            select=_selection(keys.get("select"), places),
            scale=1.0 if scale is None else scale,
            variable=keys.get("variable"),
            selection=keys.get("selection"),
            weight=keys.get("weight"),
            factor=keys.get("factor"),
            **more,
        )

    binning: Binning | Request | None = outline.binnings[region.name]
    data = None
    if region.data.source is not None:
        data = request(None, "data", region.data.given(), is_data=True, binning=binning)
    if data is not None and not blind:
        yield None, (binning := data)
    elif binning is None:
        samples = (request(n, n, s.given(), exact=True, keep_events=False) for n, s in region.samples.items())
        yield None, (binning := _first_histogram(data, samples))
    nominals = {}
    for name, sample in region.samples.items():
        columns = () if sample.reweight is None else parse(sample.reweight).event_terms(outline.parameters)
        options = {
            "exact": sample.exact,
            "columns": columns,
            "keep_events": keep_events or bool(sample.reweight),
        }
        nominals[name] = request(name, name, sample.given(), binning=binning, **options)
        yield name, nominals[name]
    given = {name: sample.given() for name, sample in region.samples.items()}
    for effect in region.effects:
        sides = {side: keys.given() for side, keys in effect.keys.sides().items()}
        # The noise of a shape is summed with its last side.
        last = None if effect.keys.knots else next(reversed(sides), None)
        for name in effect.samples:
            nominal = nominals[name]
            earlier: list[Request] = []
            if isinstance(effect.keys.universes, str):
                key = Variation(effect.name, effect.entry, name, "universes")
                yield key, request(key, name, given[name], keep_events=False, universes=effect.keys.universes)
            for side, changes in sides.items():
                key, keys = Variation(effect.name, effect.entry, name, side), given[name] | changes
                if changes.get("select"):
                    keys["select"] = (region.samples[name].select or {}) | changes["select"]
                options = {
                    "exact": keys.get("exact", False),
                    "columns": nominal.columns,
                    "keep_events": bool(nominal.columns),
                    "sides": tuple(earlier) if side == last else None,
                }
                earlier.append(request(key, name, keys, binning=binning, nominal=nominal, **options))
                yield key, earlier[-1]


def _first_histogram(data: Request | None, samples: Iterable[Request]) -> Request:
    """Find what can give a region its binning: the data histogram if it is there, or else a sample's."""
    errors = []
    for request in chain([data] if data else [], samples):
        try:
            read_all([request])  # with no binning, a tree is refused before any of its events is read
        except InputError as error:
            errors += [error] * (request is not data)
        else:
            return request
    raise errors[0]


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
    """Replace {region} and {sample} throughout a source or labels. Other braces are part of a name."""
    if isinstance(source, str):
        return re.sub(r"\{(region|sample)\}", lambda match: places[match[1]], source)
    if isinstance(source, dict):
        return {alias: _fill_in(each, places) for alias, each in source.items()}
    return [_fill_in(each, places) for each in source] if isinstance(source, list) else source


def _selection(select: dict[str, Any] | None, places: dict[str, str]) -> dict[str | int, Any] | None:
    """Fill in the labels. A file's keys are all text, so digits stand for the position of an axis."""
    if select is None:
        return None
    return {
        int(x) if re.fullmatch("[0-9]{1,2}", x) else x: _fill_in(labels, places)
        for x, labels in select.items()
    }


def _inputs(requests: list[Request], others: list[Part], directory: Path) -> list[dict[str, Any]]:
    """Record each file with the objects named in it and, if it is local, its size and time."""
    objects: dict[str, set[str | None]] = {}
    resolver = SourceResolver()
    for request in requests:
        with named(request.name):
            for source in [request.source, *(friend for _, friend in friend_sources(request.friends))]:
                for part in resolver.parts(source, directory):
                    objects.setdefault(str(part.path), set()).add(part.object_name)
    for part in others:
        objects.setdefault(str(part.path), set()).add(part.object_name)
    return [file_record(path, directory, filter(None, names)) for path, names in objects.items()]
