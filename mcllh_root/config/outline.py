"""An analysis laid out by region: defaults filled in, and every name checked against the others."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, listing, unknown_name, warn
from ..expressions import parse
from ..model.binning import Binning
from ..model.mask import read_mask
from ._keys import KeyPath, show_path
from .documents import Document
from .schema import Data, Exclusion, Parameter, Region, Sample, Systematic
from .validation import validate

MOST_TEMPLATES = 1_000_000


@dataclass(frozen=True)
class Effect:
    """One entry of a systematic, with those of its samples that are in a region."""

    name: str
    entry: int
    keys: Systematic
    samples: list[str]


@dataclass(frozen=True)
class RegionOutline:
    """All that belongs to one region."""

    name: str
    keys: Region
    data: Data
    samples: dict[str, Sample]
    effects: list[Effect]

    def parameter_names(self, declared: Collection[str]) -> list[str]:
        """List the parameters in use. A name in a reweighting is a branch unless it is `declared`."""
        names = [name for sample in self.samples.values() for name in _names(sample.norm)]
        names += [n for sample in self.samples.values() for n in _names(sample.reweight) if n in declared]
        return list(dict.fromkeys([*names, *(effect.name for effect in self.effects)]))


class Outline:
    """The regions and parameters of a document that has passed every check that needs no ROOT file."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.analysis = analysis = validate(document)
        self.parameters = {name: keys or Parameter() for name, keys in (analysis.parameters or {}).items()}
        regions = analysis.regions or {"main": None}
        entries = list(self._systematics())

        for name, sample in analysis.samples.items():
            self._check_names(("samples", name, "regions"), "region", sample.regions, regions)
        for path, _, _, keys in entries:
            self._check_names((*path, "samples"), "sample", keys.samples, analysis.samples)
            self._check_names((*path, "regions"), "region", keys.regions, regions)
        pairs = sum(len(sample.regions or regions) for sample in analysis.samples.values())
        pairs += sum(len(k.regions or regions) * len(k.samples or analysis.samples) for *_, k in entries)
        if pairs > MOST_TEMPLATES:
            problem = f"regions, samples and systematics make {pairs:,} combinations, over {MOST_TEMPLATES:,}"
            raise document.error((), problem)

        self.regions = {name: self._region(name, keys, entries) for name, keys in regions.items()}
        in_use = {
            (effect.name, effect.entry) for region in self.regions.values() for effect in region.effects
        }
        for path, name, entry, _ in entries:
            if (name, entry) not in in_use:
                raise document.error(path, "none of its samples is in any of its regions")
        self._check_parameters()
        self._warn_of_blanks()

    def mask(self, region: str, binning: Binning) -> NDArray[np.bool_]:
        """Give a region's mask in the shape of its binning: true for the bins to keep."""
        given = self.regions[region].keys.mask
        own = (self.analysis.regions or {}).get(region)
        path: KeyPath = ("regions", region, "mask") if own and own.mask is not None else ("mask",)
        try:
            return read_mask(dict(given) if isinstance(given, Exclusion) else given, binning.shape, binning)
        except InputError as error:
            raise self.document.error(path, f"{error} (region {region!r} has {binning})") from None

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

    def _region(
        self, name: str, own: Region | None, entries: list[tuple[KeyPath, str, int, Systematic]]
    ) -> RegionOutline:
        path: KeyPath = ("regions", name) if self.analysis.regions else ()
        defaults = {key: getattr(self.analysis, key) for key in Region.model_fields}
        keys = Region.model_construct(**defaults | (own.given() if own else {}))
        if keys.data is None:
            raise self.document.error(path, "the key 'data' is missing")
        data = keys.data if isinstance(keys.data, Data) else Data.model_construct(source=keys.data)
        samples = {n: s for n, s in self.analysis.samples.items() if s.regions is None or name in s.regions}
        if not samples:
            raise self.document.error(path, "no sample is in this region")
        effects = [
            Effect(systematic, entry, given, [str(s) for s in given.samples or samples if s in samples])
            for _, systematic, entry, given in entries
            if given.regions is None or name in given.regions
        ]
        return RegionOutline(name, keys, data, samples, [effect for effect in effects if effect.samples])

    def _check_parameters(self) -> None:
        used = {name for region in self.regions.values() for name in region.parameter_names(self.parameters)}
        for name in self.parameters:
            if name not in used:
                maybe = [n for sample in self.analysis.samples.values() for n in _names(sample.reweight)]
                error = unknown_name(
                    "parameter", name, [*sorted(used), *maybe], "any norm, reweight or systematic"
                )
                raise self.document.error(("parameters", name), error)

    def _warn_of_blanks(self) -> None:
        """Warn of a forgotten value. In a region or a variation, a blank has a use: it clears a key."""
        places: dict[KeyPath, Region | Sample] = {(): self.analysis}
        places |= {("samples", name): sample for name, sample in self.analysis.samples.items()}
        blanks = [
            show_path((*path, key))
            for path, keys in places.items()
            for key, value in keys.given().items()
            if value is None and key in ("selection", "weight", "scale", "norm", "reweight", "mask")
        ]
        if blanks:
            warn(f"{self.document.name}: these keys have no value, and so no effect: {listing(blanks)}")


def _names(formula: str | float | None) -> tuple[str, ...]:
    return parse(formula).names if isinstance(formula, str) else ()
