"""The `systematics` and `morphing` of a likelihood, as the modifiers of its region and back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._arrays import Floats, as_floats
from ...errors import InputError, unknown_name
from ...histograms.dataset import Dataset
from .modifiers import Modifiers, Morphing, PerBin, Rates, Shape, Shapes, Universes
from .parameters import as_mapping, as_names, as_number, require_known
from .variations import Target, read_shape, read_universes, shape_keys

_COMMON = {"samples", "regions"}
_KEYS = {
    "rate": {*_COMMON, "rate", "interpolation"},
    "shape": {*_COMMON, "up", "down", "blend", "noise"},
    "knots": {*_COMMON, "knots", "noise"},
    "universes": {*_COMMON, "universes"},
    "per_bin": {*_COMMON, "per_bin", "sigma", "names", "unit", "simulation"},
}
_PER_BIN = ("free", "gaussian", "poisson", "additive")


def read_modifiers(
    systematics: object, morphing: object, datasets: Mapping[str, Dataset], region: str
) -> Modifiers:
    """Check the entries, and keep those that act in `region`."""
    sorter = _Sorter(datasets, region)
    for name, given in as_mapping(systematics, "`systematics`").items():
        sorter.read(name, given if isinstance(given, list | tuple) else [given])
    morphings = as_mapping(morphing, "`morphing`")
    require_known(morphings, datasets, "sample", "`morphing`")
    shapes = {
        sample: sorter.shapes_of(sample, _morphing(morphings.get(sample), sample))
        for sample in datasets
        if sorter.shapes[sample] or sample in morphings
    }
    return Modifiers(
        tuple(sorter.parameters),
        tuple(sorter.elsewhere),
        sorter.all_rates(),
        shapes,
        tuple(sorter.per_bin),
        tuple(sorter.universes),
    )


def modifier_keys(modifiers: Modifiers, samples: Sequence[str]) -> dict[str, Any]:
    """Give the `systematics` and the `morphing` from which `read_modifiers` makes the same again."""
    entries: dict[str, list[dict[str, Any]]] = {name: [] for name in modifiers.parameters}
    rates = modifiers.rates
    columns = (rates.samples, rates.down, rates.up, rates.blended)
    for name, row, down, up, blended in zip(rates.parameters, *(x.tolist() for x in columns), strict=True):
        interpolation = "blended" if blended else "polynomial"
        entries[name].append({"samples": [samples[row]], "rate": [down, up], "interpolation": interpolation})
    for sample, shapes in modifiers.shapes.items():
        for shape in shapes:
            entries[shape.parameter].append(shape_keys(shape, sample))
    for name, sample, _, yields in modifiers.universes:
        entries.setdefault(name, []).append({"samples": [sample], "universes": {sample: yields}})
    for each in modifiers.per_bin:
        keys = {"samples": [*each.samples], "per_bin": each.kind, "simulation": each.simulation}
        keys |= {
            "names": each.names and [*each.names],
            "sigma": None if each.sigma is None else each.sigma.tolist(),
        }
        entries.setdefault(each.name, []).append(
            keys | {"unit": None if each.kind == "additive" else each.unit.tolist()}
        )
    morphing = {sample: shapes.morphing._asdict() for sample, shapes in modifiers.shapes.items()}
    return {"systematics": entries, "morphing": morphing}


class _Sorter:
    """Sorts entries by sample. There can be tens of thousands, so their numbers are checked in bulk."""

    def __init__(self, datasets: Mapping[str, Dataset], region: str) -> None:
        self.datasets, self.region = datasets, region
        self.parameters: list[str] = []
        self.elsewhere: list[str] = []
        self.per_bin: list[PerBin] = []
        self.universes: list[Universes] = []
        self.rates: dict[str, list[tuple[str, float, float, str | None]]] = {name: [] for name in datasets}
        self.shapes: dict[str, list[Shape]] = {name: [] for name in datasets}

    def read(self, name: str, entries: Sequence[object]) -> None:
        where, kinds, acts = f"systematic {name!r}", set(), False
        for entry in entries:
            keys = entry if type(entry) is dict else as_mapping(entry, where)
            kinds.add(kind := _kind(keys, where))
            if keys.get("regions") is not None and self.region not in as_names(keys["regions"], where):
                continue
            samples = list(self.datasets) if keys.get("samples") is None else as_names(keys["samples"], where)
            require_known(samples, self.datasets, "sample", where)
            readers = {"rate": self._rate, "per_bin": self._per_bin, "universes": self._universes}
            readers.get(kind, self._shape)(name, keys, samples, where)
            acts = True
        if not kinds or kinds - {"per_bin", "universes"}:
            self.parameters.append(name)
        if not acts:
            self.elsewhere.append(name)

    def _rate(self, name: str, keys: Mapping[str, Any], samples: list[str], where: str) -> None:
        given, what = keys["rate"], f"the rate of {where}"
        pair = isinstance(given, list | tuple) and len(given) == 2
        factors = [as_number(factor, what) for factor in (given if pair else [given])]
        if min(factors) <= 0:
            raise InputError(f"{what} must be above 0, not {given}; for a yield that can vanish, use a shape")
        if (interpolation := keys.get("interpolation")) not in (None, "polynomial", "blended"):
            raise unknown_name("interpolation", interpolation, ("polynomial", "blended"), where)
        for sample in samples:
            self.rates[sample].append(
                (name, factors[0] if pair else 1 / factors[0], factors[-1], interpolation)
            )

    def all_rates(self) -> Rates:
        entries = [entry for entries in self.rates.values() for entry in entries]
        names, down, up, interpolations = zip(*entries, strict=True) if entries else [()] * 4
        rates = Rates(
            names,
            np.repeat(np.arange(len(self.rates)), [len(entries) for entries in self.rates.values()]),
            np.array(down),
            np.array(up),
            np.array([interpolation == "blended" for interpolation in interpolations], dtype=bool),
        )
        for i in np.flatnonzero(rates.dip_below_zero()) if entries else ():
            if interpolations[i] is None:
                raise InputError(
                    f"the rate of systematic {names[i]!r}, [{down[i]:g}, {up[i]:g}], is so large that its "
                    "interpolation goes below 0 between -1 and 1; set `interpolation` to 'blended', or to "
                    "'polynomial' to stop the sample at 0 there"
                )
        return rates

    def _shape(self, name: str, keys: Mapping[str, Any], samples: list[str], where: str) -> None:
        for sample in samples:
            self.shapes[sample].append(
                read_shape(name, keys, Target(sample, self.datasets[sample], samples, where))
            )

    def _universes(self, name: str, keys: Mapping[str, Any], samples: list[str], where: str) -> None:
        self.universes += (
            read_universes(name, keys["universes"], Target(sample, self.datasets[sample], samples, where))
            for sample in samples
        )

    def shapes_of(self, sample: str, morphing: Morphing) -> Shapes:
        nominal = self.datasets[sample].sumw.ravel()
        shapes = Shapes.of(nominal, self.shapes[sample], morphing)
        for row, place in np.argwhere(~np.isfinite(shapes.yields))[:1]:
            name = shapes.parameters[np.searchsorted(shapes.starts, row, "right") - 1]
            raise InputError(
                f"a variation of {sample!r} in systematic {name!r} is not finite in bin {shapes.cells[place]}"
            )
        if morphing.normalise and nominal.sum() <= 0:
            raise InputError(f"`morphing` cannot normalise sample {sample!r}, whose sum is {nominal.sum():g}")
        return shapes

    def _per_bin(self, name: str, keys: Mapping[str, Any], samples: list[str], where: str) -> None:
        kind, names = keys["per_bin"], keys.get("names")
        if not isinstance(kind, str) or kind not in _PER_BIN:
            raise unknown_name("value", kind, _PER_BIN, f"`per_bin` of {where}")
        size = next(iter(self.datasets.values())).sumw.size
        if names is not None and not (
            isinstance(names, list | tuple)
            and len(names) == size
            and all(isinstance(x, str | None) for x in names)
        ):
            raise InputError(f"`names` of {where} needs a name or None for each of the {size} bins")
        for key in {"free": ["sigma"], "additive": ["sigma", "unit"]}.get(kind, []):
            if keys.get(key) is not None:
                raise InputError(f"{where} is {kind}, and takes no `{key}`")
        sigma = (
            None if keys.get("sigma") is None else _for_each_bin(keys["sigma"], size, f"`sigma` of {where}")
        )
        unit = _for_each_bin(1.0 if keys.get("unit") is None else keys["unit"], size, f"`unit` of {where}")
        if any(x == 0 and (names is None or names[i] is not None) for i, x in enumerate(unit.tolist())):
            raise InputError(f"`unit` of {where} must be above 0")
        if not isinstance(simulation := keys.get("simulation", False), bool | np.bool_):
            raise InputError(f"`simulation` of {where} must be true or false, not {simulation!r:.60}")
        given = None if names is None else tuple(names)
        self.per_bin.append(PerBin(name, kind, tuple(samples), given, sigma, unit, bool(simulation)))


def _kind(keys: Mapping[str, Any], where: str) -> str:
    for kind, allowed in _KEYS.items():
        if keys.keys() <= allowed and (kind in keys or "up" in keys or "down" in keys):
            return kind
    require_known(keys, sorted(set.union(*_KEYS.values())), "key", where)
    raise InputError(
        f"each entry of {where} needs either `rate`, or `up` and `down` (one alone is mirrored), or "
        f"`knots`, `universes` or `per_bin`, with the keys of that kind alone; one has {sorted(keys)}"
    )


def _for_each_bin(given: object, size: int, what: str) -> Floats:
    values = as_floats(given, what).ravel()
    if len(values) not in (1, size) or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{what} needs one number of at least 0, or one for each of the {size} bins")
    return np.resize(values, size)


def _morphing(given: object, sample: str) -> Morphing:
    where = f"the morphing of sample {sample!r}"
    keys = as_mapping(given, where)
    require_known(keys, Morphing._fields, "key", where)
    log, normalise = keys.get("log", False), keys.get("normalise", False)
    floor = as_number(keys.get("floor", 0.0), f"`floor` of {where}")
    if not (isinstance(log, bool | np.bool_) and isinstance(normalise, bool | np.bool_) and floor >= 0):
        raise InputError(
            f"{where} needs true or false for `log` and `normalise`, and a `floor` of at least 0"
        )
    return Morphing(bool(log), bool(normalise), floor)
