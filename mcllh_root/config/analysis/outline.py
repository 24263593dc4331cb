"""An analysis file laid out by region: defaults filled in, and every name checked against the others."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, listing, unknown_name, warn
from ...expressions import parse
from ...histograms.binning import Binning
from ...histograms.mask import read_mask
from ...model.methods import Method, get_method
from .._keys import KeyPath, show_path
from .documents import Document
from .schema import DataKeys, Exclusion, ParameterKeys, RegionKeys, RegularAxis, SampleKeys, Systematic
from .shorthand import named_expressions, with_each_written_out
from .validation import validate

MOST_TEMPLATES = 1_000_000


@dataclass(frozen=True)
class Effect:
    """One entry of a systematic, with those of its samples that are in a region."""

    name: str
    entry: int
    keys: Systematic
    samples: list[str]
    path: KeyPath


@dataclass(frozen=True)
class RegionOutline:
    """All that belongs to one region."""

    name: str
    keys: RegionKeys
    data: DataKeys
    samples: dict[str, SampleKeys] = field(default_factory=dict)
    effects: list[Effect] = field(default_factory=list)


class Outline:
    """The regions and parameters of a document that has passed every check that needs no ROOT file."""

    def __init__(self, document: Document) -> None:
        self.written, self.named = document.values, named_expressions(document)
        self.document = document = with_each_written_out(document)
        self.analysis = analysis = validate(document, self.named)
        self.parameters = {
            name: keys or ParameterKeys() for name, keys in (analysis.parameters or {}).items()
        }
        regions = analysis.regions or {"main": None}
        entries = list(self._systematics())

        for name, sample in analysis.samples.items():
            self._check_names(("samples", name, "regions"), "region", sample.regions, regions)
        for path, _, _, keys in entries:
            self._check_names((*path, "samples"), "sample", keys.samples, analysis.samples)
            self._check_names((*path, "regions"), "region", keys.regions, regions)
        pairs = sum(len(sample.regions or regions) for sample in analysis.samples.values())
        pairs += sum(
            len(k.regions or regions) * len(k.samples or analysis.samples) * len(k.knots or [0])
            for *_, k in entries
        )
        if pairs > MOST_TEMPLATES:
            problem = f"regions, samples and systematics make {pairs:,} combinations, over {MOST_TEMPLATES:,}"
            raise document.error((), problem)

        self.regions = {name: self._region(name, keys) for name, keys in regions.items()}
        self._place_samples()
        for entry in entries:
            self._place_effects(*entry)
        self._check_parameters()
        # Edges come last, because they can take 80 MB for each region.
        places = {name: self.place(name, "binning") for name in regions}
        made = {path: self._binning(path, name) for path, name in {v: k for k, v in places.items()}.items()}
        self.binnings = {name: made[path] for name, path in places.items()}
        self._warn_of_blanks()

    def method_keys(self) -> dict[str, Any]:
        """Give the name of the file's method, and its options."""
        given = self.analysis.method
        return {"name": given} if isinstance(given, str) else given.model_dump()

    def method(self) -> Method:
        """Give the file's method."""
        keys = self.method_keys()
        try:
            return get_method(keys.pop("name"), **keys)
        except InputError as error:
            raise self.document.error(("method",), error) from None

    def place(self, region: str, key: str) -> KeyPath:
        """Tell where a region's key is set: in the region, or at the top of the file."""
        own = (self.analysis.regions or {}).get(region)
        return ("regions", region, key) if own and key in own.model_fields_set else (key,)

    def mask(self, region: str, binning: Binning) -> NDArray[np.bool_]:
        """Give a region's mask in the shape of its binning: true for the bins to keep."""
        given = self.regions[region].keys.mask
        try:
            return read_mask(dict(given) if isinstance(given, Exclusion) else given, binning.shape, binning)
        except InputError as error:
            problem = f"{error} (region {region!r} has {binning})"
            raise self.document.error(self.place(region, "mask"), problem) from None

    def _systematics(self) -> Iterator[tuple[KeyPath, str, int, Systematic]]:
        for name, given in (self.analysis.systematics or {}).items():
            if isinstance(given, list):
                yield from ((("systematics", name, i), name, i, keys) for i, keys in enumerate(given))
            else:
                yield ("systematics", name), name, 0, given

    def _check_names(
        self, path: KeyPath, kind: str, names: list[str | int] | None, known: Collection[str]
    ) -> None:
        seen = set()
        for i, name in enumerate(names or ()):
            if name not in known:
                raise self.document.error((*path, i), unknown_name(kind, name, known))
            if name in seen:
                raise self.document.error((*path, i), f"the {kind} {name!r} is listed twice")
            seen.add(name)

    def _region(self, name: str, own: RegionKeys | None) -> RegionOutline:
        defaults = {key: getattr(self.analysis, key) for key in RegionKeys.model_fields}
        if own and own.variable not in (None, self.analysis.variable) and self.analysis.variable:
            defaults |= {"label": None, "unit": None}  # they describe the other variable
        keys = RegionKeys.model_construct(**defaults | (own.given() if own else {}))
        if keys.data is None:
            path: KeyPath = ("regions", name) if self.analysis.regions else ()
            raise self.document.error(
                path, "the key 'data' is missing; without any, write data: {asimov: {}}"
            )
        data = keys.data if isinstance(keys.data, DataKeys) else DataKeys.model_construct(source=keys.data)
        return RegionOutline(name, keys, data)

    def _place_samples(self) -> None:
        for name, sample in self.analysis.samples.items():
            for region in sample.regions or self.regions:
                self.regions[str(region)].samples[name] = sample
        for name, outline in self.regions.items():
            if not outline.samples:
                raise self.document.error(("regions", name), "no sample is in this region")

    def _place_effects(self, path: KeyPath, name: str, entry: int, keys: Systematic) -> None:
        acts = False
        for region in (self.regions[str(each)] for each in keys.regions or self.regions):
            if samples := [str(each) for each in keys.samples or region.samples if each in region.samples]:
                region.effects.append(Effect(name, entry, keys, samples, path))
                acts = True
        if not acts:
            raise self.document.error(path, "none of its samples is in any of its regions")

    def _check_parameters(self) -> None:
        """Refuse a name that nothing uses, wherever one is given."""
        analysis = self.analysis
        maybe = dict.fromkeys(
            name for sample in analysis.samples.values() for name in _names(sample.reweight)
        )
        used = {name for sample in analysis.samples.values() for name in _names(sample.norm)}
        used |= maybe.keys() & self.parameters.keys()
        used |= {name for name, entries in (analysis.systematics or {}).items() if entries == []}
        numbered = set()  # how many of NAME[i] there are is known only once the histograms are read
        for _, name, _, keys in self._systematics():
            if keys.universes is not None:
                used.add(name)
                numbered.add(name)
            elif keys.per_bin is None:
                used.add(name)
            elif keys.names is None:
                numbered.add(name)
            else:
                used.update(filter(None, keys.names))

        def is_used(name: str) -> bool:
            return name in used or name.rpartition("[")[0] in numbered

        for joint in analysis.constraints or ():  # a prior may have more parameters than the model
            if any(map(is_used, names := [*map(str, joint.parameters)])):
                used.update(names)
        for path, name in self._named_parameters():
            if not is_used(name):
                where = "any norm, reweight or systematic"
                error = unknown_name("parameter", name, [*sorted(used), *maybe], where)
                hint = "; a parameter of a reweight needs an entry in `parameters`"
                raise self.document.error(path, f"{name!r} is not declared{hint}" if name in maybe else error)

    def _named_parameters(self) -> Iterator[tuple[KeyPath, str]]:
        analysis = self.analysis
        yield from ((("parameters", name), name) for name in self.parameters)
        if isinstance(analysis.poi, list):
            yield from ((("poi", i), name) for i, name in enumerate(analysis.poi))
        elif analysis.poi is not None:
            yield ("poi",), analysis.poi
        for i, penalty in enumerate(analysis.penalties or ()):
            yield from ((("penalties", i, "expression"), name) for name in _names(penalty.expression))
        for group, names in (analysis.groups or {}).items():
            yield from ((("groups", group, i), str(name)) for i, name in enumerate(names))
        for j, joint in enumerate(analysis.constraints or ()):
            yield from ((("constraints", j, "parameters", i), str(x)) for i, x in enumerate(joint.parameters))
        for path, data in {
            self.place(name, "data"): each.data for name, each in self.regions.items()
        }.items():
            yield from (((*path, "asimov", name), name) for name in data.asimov or ())

    def _binning(self, path: KeyPath, region: str) -> Binning | None:
        spec = self.regions[region].keys.binning
        if spec is None:
            return None
        axes = spec if isinstance(spec, list) else [spec]
        try:
            return Binning.of([axis.given() if isinstance(axis, RegularAxis) else axis for axis in axes])
        except InputError as error:
            raise self.document.error(path, error) from None

    def _warn_of_blanks(self) -> None:
        """Warn of a forgotten value. In a region or a variation, a blank has a use: it clears a key."""
        places: dict[KeyPath, RegionKeys | SampleKeys] = {(): self.analysis}
        places |= {("samples", name): sample for name, sample in self.analysis.samples.items()}
        blanks = [
            show_path((*path, key))
            for path, keys in places.items()
            for key, value in keys.given().items()
            if value is None and key in ("selection", "select", "weight", "scale", "norm", "reweight", "mask")
        ]
        if blanks:
            warn(f"{self.document.name}: these keys have no value, and so no effect: {listing(blanks)}")


def _names(formula: str | float | None) -> tuple[str, ...]:
    return parse(formula).names if isinstance(formula, str) else ()
