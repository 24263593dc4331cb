"""A model as a HistFactory workspace in pyhf's JSON."""

from __future__ import annotations

import re
from collections import defaultdict

import numpy as np

from ..._arrays import Floats
from ...errors import InputError
from ...model.core import Core
from ...model.description.constraints import Constraint, PoissonConstraint, auxiliary_datum
from ...model.description.keys import Keys
from ...model.description.modifiers import PerBin
from ..workspaces.parameters import DEFAULTS
from .names import Names
from .parts import Changes, WrittenRegion, WrittenSample, channels_of, finite_limits, plain_name

_TYPES = {"free": "shapefactor", "gaussian": "staterror", "poisson": "shapesys"}
_LUMI = "lumi"  # pyhf allows the modifier of this type no other name


def workspace_of(core: Core, changes: Changes) -> Keys:
    """Give the values of the JSON file, and note the `changes`."""
    for penalty in core.description.penalties:
        raise InputError(f"it has no penalties, such as {penalty.expression!r:.100}; a datacard has")
    changes.notes["a workspace has no groups"] += core.groups
    return _Workspace(core, channels_of(core, changes), changes).values()


class _Workspace:
    def __init__(self, core: Core, channels: list[WrittenRegion], changes: Changes) -> None:
        self._core, self._channels, self._changes = core, channels, changes
        self._types = self._scalar_types()
        lumi = [name for name, kind in self._types.items() if kind == _LUMI]
        if lumi[1:]:
            raise InputError(
                f"it has only one factor with a Gaussian constraint, but there are {lumi[0]!r} and "
                f"{lumi[1]!r}; give them as rates instead"
            )
        # Blanks part the parameters of interest.
        spelt = {name: re.sub(r"\s", "_", name) for name in core.pois} if core.pois[1:] else {}
        others = (name for name in self._types if name not in lumi)
        self._names = Names(others, lambda name: spelt.get(name, name) or "_", [_LUMI] * len(lumi))
        self._names.update(dict.fromkeys(lumi, _LUMI))
        self._modifiers: dict[tuple[str, str], list[Keys]] = defaultdict(list)
        # The type of each per-bin modifier, and our parameter in each of its bins; and its name by ours.
        self._per_bin: dict[str, tuple[str, list[str | None]]] = {}
        self._shared: dict[object, str] = {}
        self._held: set[str] = set()

    def values(self) -> Keys:
        for channel in sorted(self._channels, key=lambda x: x.region.name):  # as pyhf numbers shared bins
            self._add_per_bin(channel)
        first = self._channels[0]
        for name, parameter in self._core.parameters.items():
            is_idle = name not in self._types and name not in self._names
            if is_idle and name in self._systematics() and parameter.constraint == Constraint(0.0, 1.0):
                self._types[name], self._names[name] = "normsys", self._names.fresh(name)
                modifier = _modifier(self._names[name], "normsys", {"lo": 1.0, "hi": 1.0})
                self._modifiers[first.region.name, first.samples[0].name].append(modifier)
        self._changes.renamed["parameter"] = self._names.changed
        settings = [self._settings(self._names[name], kind, [name]) for name, kind in self._types.items()]
        settings += [self._settings(name, *each) for name, each in self._per_bin.items()]
        pois = [self._names[name] for name in self._core.pois if name in self._names]
        # pyhf takes one parameter of interest, from the first measurement.
        measurements = {"measurement": "".join(pois[:1])} | ({"all": " ".join(pois)} if pois[1:] else {})
        return {
            "channels": [
                {"name": x.region.name, "samples": [self._sample(x, sample) for sample in x.samples]}
                for x in self._channels
            ],
            "observations": [{"name": x.region.name, "data": x.counts.tolist()} for x in self._channels],
            "measurements": [
                {"name": name, "config": {"poi": poi, "parameters": [x for x in settings if len(x) > 1]}}
                for name, poi in measurements.items()
            ],
            "version": "1.0.0",
        }

    def _systematics(self) -> set[str]:
        return {name for x in self._core.regions for name in x.description.modifiers.parameters}

    def _scalar_types(self) -> dict[str, str]:
        """Give the type of modifier that each parameter of a norm, a rate or a shape has."""
        types: dict[str, str] = {}
        for channel, sample in ((x, sample) for x in self._channels for sample in x.samples):
            label, names = channel.region.description.label(sample.name), [*map(plain_name, sample.factors)]
            if None in names or len(set(names)) < len(names) or sample.constant < 0:
                raise InputError(
                    f"its norms are products of different parameters, but that of {label} is "
                    f"{channel.region.description.norms[sample.name]!r:.100}; a datacard has formulas"
                )
            uses = [(name, "normsys") for name in (*sample.rates, *(x.parameter for x in sample.shapes))]
            for name in filter(None, names):
                parameter = self._core.parameters[name]
                is_measured = parameter.constraint is not None and not parameter.fixed
                uses.append(
                    (
                        name,
                        _LUMI
                        if is_measured or (name == _LUMI and isinstance(parameter.constraint, Constraint))
                        else "normfactor",
                    )
                )
            for name, kind in uses:
                if types.setdefault(name, kind) != kind:
                    raise InputError(f"a parameter cannot be both in a norm and a systematic, as {name!r} is")
        for name, kind in types.items():
            constraint = (parameter := self._core.parameters[name]).constraint
            fits = isinstance(constraint, Constraint) and (kind == _LUMI or constraint.sigma == 1)
            if kind != "normfactor" and not fits and not parameter.fixed:
                what = (
                    "a factor a Gaussian or none"
                    if kind == _LUMI
                    else "a rate or a shape a Gaussian of width 1"
                )
                raise InputError(
                    f"it gives {what}, but the constraint of {name!r} is {constraint or 'missing'}"
                )
        return types

    def _sample(self, channel: WrittenRegion, sample: WrittenSample) -> Keys:
        names, forms = self._names, self._changes.forms
        factors = [x.names[0] for x in sample.factors]
        modifiers = [_modifier(names[x], self._types[x], None) for x in factors]
        for name, (down, up) in sample.rates.items():
            modifiers.append(_modifier(names[name], "normsys", {"lo": float(down), "hi": float(up)}))
        forms["interpolation: rates follow HistFactory's polynomial between ±1"] += sample.blended
        sides: dict[str, Floats] = {}
        for shape in sample.shapes:
            assert sample.morphing is not None
            yields = np.array(shape.yields)
            if sample.morphing.log:
                yields *= sample.yields.sum() / yields.sum(axis=1, keepdims=True)
                forms["interpolation: shapes are linear, not logarithmic"].append(shape.parameter)
            elif shape.blend != 1:
                forms["interpolation: shapes are rounded off between ±1"].append(shape.parameter)
            if shape.parameter in sides:
                yields += sides[shape.parameter] - sample.yields
            sides[shape.parameter] = yields
        if sample.morphing is not None and (sample.morphing.floor or sample.morphing.normalise):
            forms["yields stop at 0, with no floor, and their sum is not restored"].append(sample.name)
        if any(x.min() < 0 for x in (sample.yields, *sides.values())):
            self._changes.notes["pyhf needs clip_sample_data=0 to stop these at 0"].append(sample.name)
        for name, yields in sides.items():
            down, up = (sample.constant * yields).tolist()
            modifiers.append(_modifier(names[name], "histosys", {"lo_data": down, "hi_data": up}))
        modifiers += self._modifiers[channel.region.name, sample.name]
        return {
            "name": sample.name,
            "data": (sample.constant * sample.yields).tolist(),
            "modifiers": modifiers,
        }

    def _add_per_bin(self, channel: WrittenRegion) -> None:
        region, samples = channel.region, {sample.name: sample for sample in channel.samples}
        entries = [(entry, [names[i] for i in channel.bins]) for entry, names in region.per_bin]
        is_own = region.description.method.has_bin_parameters and all(
            _fits(entry) and None not in (entry.names or ()) for entry, _ in entries if entry.simulation
        )
        variances = {name: (x.constant**2) * x.sumw2 for name, x in samples.items()}
        if not is_own and (simulated := channel.simulated):
            name = self._names.fresh(f"staterror_{region.name}")
            for each in (each for each in samples if each in simulated):
                errors = np.sqrt(variances[each]).tolist()
                self._modifiers[region.name, each].append(_modifier(name, "staterror", errors))
            own = region.description.method
            was = "autoMCStats" if own.has_bin_parameters else own.name
            self._changes.forms[f"the simulation's error: staterror takes the place of {was}"].append(
                region.name
            )
        # What a sample's shapesys leaves of its error is its share of a staterror.
        for entry, names in sorted(entries, key=lambda x: x[0].kind != "poisson"):
            if is_own or not entry.simulation:
                name = self._per_bin_name(entry, names, region.description.place)
                errors = self._errors(entry, names, [samples[x] for x in entry.samples], variances)
                for each, data in zip(entry.samples, errors, strict=True):
                    self._modifiers[region.name, each].append(_modifier(name, _TYPES[entry.kind], data))

    def _per_bin_name(self, entry: PerBin, names: list[str | None], place: str) -> str:
        """Name the modifier of an entry, and each of its parameters."""
        if not _fits(entry) or (entry.kind == "free" and None in names):
            raise InputError(f"it has nothing for the {entry.kind} `per_bin` {entry.name!r}{place}")
        kind = _TYPES[entry.kind]
        # pyhf lets channels share a staterror only if it acts on the same samples in each, and no shapesys.
        key: object = (kind, entry.name, frozenset(entry.samples), place * (kind == "shapesys"))
        key = tuple(names) if kind == "shapefactor" else key
        if key in self._shared and kind == "shapefactor":
            return self._shared[key]
        if key not in self._shared:
            self._shared[key] = self._names.fresh(entry.name)
        members = self._per_bin.setdefault(name := self._shared[key], (kind, []))[1]
        for i, old in enumerate(names, len(members)):
            if old in self._names:
                raise InputError(f"its bins cannot share a parameter as they share {old!r}")
            if old is not None:
                self._names[old] = f"{name}[{i}]"
        members += names
        return name

    def _errors(
        self,
        entry: PerBin,
        names: list[str | None],
        samples: list[WrittenSample],
        variances: dict[str, Floats],
    ) -> list[list[float] | None]:
        """Give each sample's errors, from which pyhf works out the constraints that we have."""
        if entry.kind == "free":
            return [None] * len(samples)
        # A measurement fixes all bins or none, but pyhf holds a bin that has no error at 1.
        parameters = {name: self._core.parameters[name] for name in names if name}
        if not all(x.fixed for x in parameters.values()):
            self._held.update(name for name, x in parameters.items() if x.fixed and x.start == 1)
        total = np.sum([x.constant * x.yields for x in samples], axis=0)
        shares = np.array([np.maximum(variances[x.name], 0.0) for x in samples])
        sigma = np.array([self._relative_error(name) for name in names])
        wanted = np.where(total > 0, (sigma * total) ** 2, shares.sum(axis=0))
        shares = np.where(shares.sum(axis=0) > 0, shares, 1.0)
        parts = wanted * (shares / shares.sum(axis=0))
        if entry.kind == "poisson" and entry.simulation:
            variances[samples[0].name] = variances[samples[0].name] - parts[0]
        return np.sqrt(parts).tolist()  # type: ignore[no-any-return]

    def _relative_error(self, name: str | None) -> float:
        """Give 0 for a bin without a parameter, which pyhf fixes with a width of 1."""
        if (
            name is None
            or name in self._held
            or (constraint := self._core.parameters[name].constraint) is None
        ):
            return 0.0
        sigma = constraint.scale**-0.5 if isinstance(constraint, PoissonConstraint) else constraint.sigma
        return 0.0 if sigma == 1 and self._core.parameters[name].fixed else float(sigma)

    def _settings(self, name: str, kind: str, members: list[str | None]) -> Keys:
        """Give what a measurement must set, beyond pyhf's defaults."""
        core, usual = self._core, DEFAULTS[kind]
        lists: dict[str, list[object]] = defaultdict(list)
        needed = {"inits", "bounds", "auxdata", "sigmas"} if kind == _LUMI else set()
        for member in members:
            parameter = None if member is None else core.parameters[member]
            start, bounds = (usual["start"], usual["limits"])
            if member is not None and parameter is not None:
                start, bounds = parameter.start, self._bounds(member, kind)
            constraint = None if parameter is None else parameter.constraint
            datum = centre = 0.0 if kind == "normsys" else 1.0
            if kind not in ("normfactor", "shapefactor") and constraint is not None:
                datum = auxiliary_datum(constraint)
                centre = constraint.scale if isinstance(constraint, PoissonConstraint) else centre
            for key, value, default in (
                ("inits", start, usual["start"]),
                ("bounds", bounds or usual["limits"], usual["limits"]),
                ("auxdata", datum, centre),
                ("sigmas", constraint.sigma if constraint and kind == _LUMI else None, None),
            ):
                lists[key].append(value)
                needed |= {key} if value != default else set()
            needed |= {"bounds"} if bounds and member in core.pois else set()
        keys: Keys = {"name": name} | {key: values for key, values in lists.items() if key in needed}
        acting = [
            x for x in members if x and (kind not in ("staterror", "shapesys") or self._relative_error(x))
        ]
        if acting and all(core.parameters[x].fixed for x in acting):
            keys["fixed"] = True
        return keys

    def _bounds(self, name: str, kind: str) -> list[float] | None:
        """Give a parameter's bounds, or None where pyhf's own stand in for those that it does not have."""
        core, (low, high) = self._core, DEFAULTS[kind]["limits"]
        parameter = core.parameters[name]
        is_open = parameter.limits == (-np.inf if low < 0 else 0.0, np.inf)
        # Reading a workspace takes the default upper bound from its parameters of interest.
        was_default = name in core.pois and any(
            "measurement" in x for x in core.description.provenance.inputs
        )
        is_wide = was_default or kind not in ("normfactor", "shapefactor")
        if is_open and is_wide and high is not None and low <= parameter.start <= high:
            return None
        return finite_limits(core, name)


def _fits(entry: PerBin) -> bool:
    """Tell whether HistFactory has a modifier for an entry."""
    return (
        entry.kind in _TYPES
        and bool((entry.unit == 1).all())
        and (entry.kind != "poisson" or len(entry.samples) == 1)
    )


def _modifier(name: str, kind: str, data: object) -> Keys:
    return {"name": name, "type": kind, "data": data}
